"""Checks that every rank runs under mpiexec, started by test_petsc.py."""
