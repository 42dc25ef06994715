"""Assembles a user's two bilinear forms, in any space, into a pair of matrices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dolfinx
import ufl
from dolfinx.fem.petsc import assemble_matrix

from fracopt.base.errors import InputError
from fracopt.fem.jit import compile_form
from fracopt.linalg.pair.given import Pair, pair_from_petsc

FORMS = (ufl.Form, dolfinx.fem.Form)


def pair_from_forms(stiffness: Any, mass: Any, conditions: Sequence[Any]) -> Pair:
    given = {"A": stiffness} | ({} if mass is None else {"M": mass})
    forms = [_compiled(name, form) for name, form in given.items()]
    space, *others = (space for form in forms for space in form.function_spaces)
    if not all(space.contains(other) and other.contains(space) for other in others):
        raise InputError(
            "The spaces are mismatched: the trial and test functions of A and M must all be of "
            "one FunctionSpace."
        )
    for condition in conditions:
        if not isinstance(condition, dolfinx.fem.DirichletBC):
            raise InputError(f"bcs takes DOLFINx's DirichletBC, not {type(condition).__name__}.")
        if not space.contains(condition.function_space):  # DOLFINx would ignore it
            raise InputError("A condition in bcs belongs to another FunctionSpace than the forms.")
    matrices = [assemble_matrix(form, bcs=list(conditions)) for form in forms]
    try:
        pair = pair_from_petsc(matrices[0], matrices[1] if mass is not None else None)
    finally:
        for matrix in matrices:
            matrix.destroy()
    for condition in conditions:
        rows, owned_count = condition.dof_indices()
        pair.held[rows[:owned_count]] = True
    return replace(pair, is_from_forms=True)


def _compiled(name: str, form: Any) -> Any:
    is_symbolic = isinstance(form, ufl.Form)
    if (rank := len(form.arguments()) if is_symbolic else form.rank) != 2:
        raise InputError(f"{name} must be a bilinear form, not one with {rank} arguments.")
    if not is_symbolic:
        return form
    return compile_form(form.arguments()[0].ufl_function_space().mesh.comm, form)
