"""Fields that are given in UFL, as Functions, or as arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from fracopt.base.arrays import Floats, Indices, digest
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere
from fracopt.fem.jit import compile_expression
from fracopt.mesh.cells import Cells
from fracopt.mesh.nodes import Function, Nodes


class Expression:
    """A scalar UFL expression on the cells."""

    def __init__(self, cells: Cells, given: Any, name: str, non_negative: bool = False) -> None:
        if given.ufl_shape != () or ufl.algorithms.extract_arguments(given):
            raise InputError(f"{name} must be a scalar, without test or trial functions.")
        if any(other != cells.mesh.ufl_domain() for other in ufl.domain.extract_domains(given)):
            raise InputError(
                f"{name} lives on another mesh. Interpolate it onto this one, or save it "
                "and use fracopt.read_field."
            )
        self._cells, self._given, self._name, self._non_negative = cells, given, name, non_negative

    def bind(self, reference: Floats) -> Callable[[Indices], Floats]:
        """Return a function from cells to the values at the reference points. Collective."""
        expression, mesh = self._given, self._cells.mesh
        for function in ufl.algorithms.extract_coefficients(expression):
            function.x.scatter_forward()
            if getattr(function.ufl_element(), "is_quadrature", False):
                fitted = _fitted(self._cells, function, self._non_negative)
                expression = ufl.replace(expression, {function: fitted})
        is_function = isinstance(expression, dolfinx.fem.Function)
        family = is_function and getattr(expression.ufl_element(), "element_family", None)
        if family is basix.ElementFamily.P:  # no compilation needed
            space = expression.function_space
            table = space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
            return lambda cells: expression.x.array[space.dofmap.list[cells]] @ table.T
        # Beside a coordinate, even an expression that simplifies to a number has a mesh.
        paired = ufl.as_vector([expression, ufl.SpatialCoordinate(mesh)[0]])
        compiled = compile_expression(mesh.comm, paired, reference, self._name)
        return lambda cells: compiled.eval(mesh, cells.astype(np.int32)).reshape(-1, 2)[:, 0]


def _fitted(cells: Cells, function: Function, non_negative: bool) -> Function:
    """A quadrature Function has values only at its points. Keep their moments, up to the second."""
    space, shape = function.function_space, function.ufl_shape
    points, weights = function.ufl_element().custom_quadrature()
    for degree in (2, 1, 0):
        fitted = Function(dolfinx.fem.functionspace(cells.mesh, ("DG", degree, shape)))
        element = fitted.function_space.element.basix_element
        table = element.tabulate(0, points)[0, :, :, 0]
        if np.linalg.matrix_rank(table) == element.dim:
            break
    size = int(np.prod(shape))
    values = function.x.array.reshape(-1, size)[space.dofmap.list]
    coefficients = np.linalg.solve(table.T * weights @ table, table.T * weights) @ values
    if non_negative and not shape:
        # Where the fit undershoots, it is drawn towards its mean.
        used = element.tabulate(0, np.vstack([cells.corners, cells.rule[0]]))[0, :, :, 0]
        mean, least = weights / weights.sum() @ values, (used @ coefficients).min(axis=1)
        undershoots = (least <= 0) & (mean > 0)
        share = np.divide(0.9 * mean, mean - least, np.ones_like(mean), where=undershoots)
        coefficients = mean[:, None] + share[:, None] * (coefficients - mean[:, None])
    fitted.x.array.reshape(-1, size)[fitted.function_space.dofmap.list] = coefficients
    return fitted


def function_of(nodes: Nodes, values: Floats, name: str) -> Function:
    """Take a rank's values at the state's nodes, or at its cells, perhaps with ghosts."""
    comm, shape, cells = nodes.comm, values.shape, len(nodes.cells.owned)
    at_nodes = not anywhere(comm, shape not in ((nodes.count,), (nodes.with_ghosts_count,)))
    at_cells = not anywhere(comm, shape not in ((cells,), (len(nodes.space.dofmap.list),)))
    if at_nodes and at_cells:
        raise InputError(f"{name} may hold values at the nodes or at the cells. Give a Function.")
    if at_nodes:
        return nodes.function(values[: nodes.count], name)
    if at_cells:
        return nodes.cell_function(values[:cells], name)
    raise InputError(
        f"{name} must have a value for each of this rank's {nodes.count} nodes, in the order "
        f"of the state's space, or for each of its {cells} cells, but has the shape {shape}."
    )


def contents(given: Any) -> list[bytes]:
    """Return digests of this rank's values of every Function, Constant and array in something."""
    if isinstance(given, np.ndarray) and given.dtype != object:
        return [digest(given)]
    if isinstance(given, ufl.core.expr.Expr):
        arrays = [each.value for each in ufl.algorithms.analysis.extract_constants(given)]
        for function in ufl.algorithms.extract_coefficients(given):
            owned = function.x.index_map.size_local * function.x.block_size
            arrays.append(function.x.array[:owned])
        return [digest(array) for array in arrays]
    parts = given.values() if isinstance(given, Mapping) else given
    has_parts = isinstance(given, Mapping | list | tuple | np.ndarray)
    return [each for part in parts for each in contents(part)] if has_parts else []
