"""Solves and readings on the tape of dolfinx-adjoint. No other package imports that."""
