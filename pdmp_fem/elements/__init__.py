"""Finite elements: meshes, assembly, eigenpairs and their errors.

Nothing else imports DOLFINx, PETSc, SLEPc or scikit-fem.
"""
