# The conda-forge stack: the FEniCS project's DOLFINx, on a PETSc with Hypre and MUMPS.
# pip installs fracopt and its other dependencies on top.
name: fracopt
channels:
  - conda-forge
dependencies:
  - python=3.14
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  - h5py # PyPI's wheel does not import after this DOLFINx
  - pip
  # Gmsh's wheel links against these, and servers often lack them.
  - libgl
  - libglu
  - xorg-libxcursor
  - xorg-libxft
  - xorg-libxinerama
