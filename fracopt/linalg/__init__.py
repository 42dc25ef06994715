"""Solvers for (A + shift·W) x = b, with stiffness A and mass W, and the fractional inverse.

It uses PETSc, without DOLFINx. Vectors are NumPy arrays of a rank's own rows. PETSc borrows them
for each call, so that no PETSc object is made in a loop: under MPI those leak until they are
destroyed collectively.
"""
