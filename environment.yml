# DOLFINx by its official route. From a clone:  conda env create -f environment.yml
name: pdmp-fem
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - mpi4py
  - mpich
  - h5netcdf
  - h5py
  - matplotlib-base
  - meshio
  - numba>=0.62
  - numpy
  - pyamg
  - rich
  - scikit-fem
  - scipy
  - threadpoolctl
  - tomli-w
  - xarray
  - pip
  - pip:
      - .
