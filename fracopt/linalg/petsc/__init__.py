"""PETSc's matrices, options and memory, as the solvers use them."""
