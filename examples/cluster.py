"""A sweep of ensembles that survives a scheduler:  mpiexec -n 8 python cluster.py

Submit it as often as it takes. Each time it goes on from what was saved, on any number of ranks.
"""

from mpi4py import MPI

from pdmp_fem import Community, Domain, Predators, Prey, Run, Study

model = Community(
    domain=Domain(traits=["rho"], box=[[0, 1]], cells=[150]),
    predators=Predators(mutation="m", competition=100, initial=0.1),
    prey=[
        Prey(name=name, count=25, birth=0.4, competition=row, predation=f"exp(-(rho - {at})^2 / 0.016) / sqrt(0.8)")
        for name, row, at in [("N1", [0.009, 0.005], 0.3), ("N2", [0.005, 0.009], 0.7)]
    ],
)
study = Study(model, Run(until=10, save=1, paths=2000, seed=1), sweep={"m": [0.01, 0.1, 1]})

# Every rank makes this call, and gets the result.
result = study.run("cluster.nc", resume=True, progress=True, comm=MPI.COMM_WORLD)

if MPI.COMM_WORLD.rank == 0:
    print(result.N1.sel(time=10).mean("path").to_series())
