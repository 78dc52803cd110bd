"""`python -m nova_mpi` is the `nova-mpi` command."""

from nova_mpi.cli.app import main

main()
