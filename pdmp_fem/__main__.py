from pdmp_fem.cli.main import console

console()
