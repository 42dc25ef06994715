"""The power of a user's own pair of matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fracopt.api.state import guard_result
from fracopt.base import checks
from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere, shared_errors
from fracopt.equations.settings import HIGHEST_ORDER, SolverSettings
from fracopt.fem.form_pair import FORMS, pair_from_forms
from fracopt.linalg.pair.given import Pair, pair_from_petsc, pair_from_scipy, vectors_of
from fracopt.linalg.pair.power import PairPower
from fracopt.linalg.petsc.options import Options

_PRECONDITIONER_TOLERANCE = 1e-2


class MatrixPower:
    """The operator (M⁻¹A)^(−s) M⁻¹ of two symmetric positive definite matrices.

    It is the inverse of the matrix of the norm that lies between M's, at s = 0, and A's, at 1.
    The constructor copies and checks the matrices, and bounds their spectrum. Every call is
    collective on their communicator.

    The object is also a Python context for a PETSc `PC`, as in `pc.setType("python")` and
    `pc.setPythonContext(power)`. There it is one fixed, symmetric positive definite matrix.

    Args:
        A: A PETSc Mat; a bilinear form; or a SciPy sparse matrix or NumPy array, which each rank
            has whole and for itself.
        M: Another of the same kind and layout, or None for the identity.
        s: The order, from −50 to 50. If it is 0 or less, A may be singular.
        bcs: For forms, DOLFINx's `DirichletBC`s. Their values do not matter. In their rows
            `inverse` gives 0, and the preconditioner is the identity.
        tolerance: The relative error in M's norm, 1e-8 by default. In a preconditioner it is how
            far the eigenvalues against the exact operator are from 1, 0.01 by default.
        method: "rational" (the same as "auto") or "sinc", whose step follows from the tolerance.
        preconditioner: For the shifted systems: "auto", "hypre", "gamg" or "cholesky".
        block_size: How many rows belong to one node. By default it is that of A or its space.
        near_nullspace: For GAMG, such as the rigid motions in elasticity: a PETSc `NullSpace`, or
            a list of Vecs, Functions or arrays. By default it is the one that is set on A.
        petsc_options: Options for the KSP objects, without the prefix.
        petsc_options_prefix: The prefix under which they, and those of PETSc's database, apply.

    Raises:
        InputError: If a matrix is not symmetric or not definite, or the two do not match.
    """

    __slots__ = ("__weakref__", "_inverse", "_shell")

    def __init__(
        self,
        A: Any,
        M: Any,
        s: float,
        *,
        bcs: Sequence[Any] | None = None,
        tolerance: float | None = None,
        method: str = SolverSettings.method,
        preconditioner: str = SolverSettings.preconditioner,
        block_size: int | None = None,
        near_nullspace: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = Options.prefix,
    ) -> None:
        accurate = SolverSettings.tolerance if tolerance is None else tolerance
        settings, order = SolverSettings(method, preconditioner, tolerance=accurate), _order(s)
        pair = _pair(A, M, [] if bcs is None else checks.as_list(bcs))
        settings.refuse_mismatch(pair.comm)
        if block_size is not None:
            pair = _in_blocks(pair, checks.whole("block_size", block_size, 1))
        if near_nullspace is not None:
            pair = replace(pair, near_null=_near_null(pair, near_nullspace))
        options = Options(petsc_options_prefix, dict(petsc_options or {}))
        loose = _PRECONDITIONER_TOLERANCE if tolerance is None else settings.tolerance
        power = PairPower(pair, settings.for_inverse(options), order)
        self._shell = _Shell(power, order, settings.tolerance, loose)
        self._shell.data = {"s": s, "forms": [form for form in (A, M) if isinstance(form, FORMS)]}
        sizes = [pair.stiffness.shape] * 2
        self._inverse = PETSc.Mat().create(pair.comm)
        self._inverse.setSizes(sizes, pair.block_size)
        self._inverse.setType("python")
        self._inverse.setPythonContext(self._shell)
        self._inverse.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._inverse.setUp()

    @property
    def inverse(self) -> PETSc.Mat:
        """The shell Mat of (M⁻¹A)^(−s) M⁻¹, in the layout of A."""
        return self._inverse

    @property
    def s(self) -> float:
        """The order. Setting it keeps the bounds of the spectrum and the multigrid hierarchy."""
        return self._shell.s

    @s.setter
    def s(self, value: float) -> None:
        self._shell.power.validate_order(order := _order(value))
        self._shell.s, self._shell.data["s"] = order, value

    @property
    def statistics(self) -> dict[str, Any]:
        """The solver that "auto" chose, and its work so far, as for `FractionalLaplacian`."""
        return self._shell.power.statistics

    def solve(self, load: Any) -> Floats:
        """Return what `inverse` makes of a load, as an array of this rank's rows.

        Args:
            load: An array of this rank's rows, or a Vec.

        Raises:
            ConvergenceError: If a shifted solve misses its tolerance.
        """
        power = self._shell.power
        with shared_errors(power.comm):
            values = _own_values("The load", load, power.count)
        return self._shell.solve(values, load)

    def setUp(self, pc: PETSc.PC) -> None:
        """Called by PETSc. It refuses a system of another layout.

        Args:
            pc: The preconditioner whose context this is.
        """
        shell, (own, size) = self._shell, pc.getOperators()[0].getSizes()[0]
        with shared_errors(shell.power.comm):
            if (own, size) != (expected := self._inverse.getSizes()[0]):
                raise InputError(
                    f"The layouts are mismatched: this rank owns {own} of the system's {size} "
                    f"rows, and {expected[0]} of MatrixPower's {expected[1]}."
                )
        shell.power.prepare(shell.s, shell.loose)

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        """Called by PETSc, to apply the preconditioner.

        Args:
            pc: The preconditioner whose context this is.
            load: What it is applied to.
            result: Where that is written.
        """
        shell = self._shell
        result.array[:] = shell.power.precondition(load.array_r, shell.s, shell.loose)

    applyTranspose = apply


class _Shell:
    """The shell Mat's context, which that may keep alive."""

    def __init__(self, power: PairPower, s: float, tolerance: float, loose: float) -> None:
        self.power, self.s, self.tolerance, self.loose = power, s, tolerance, loose
        self.data: dict[str, Any] = {}  # the arguments that may be on a tape

    def solve(self, values: Floats, load: Any = None) -> Floats:
        result = self.power.solve(values, self.s, self.tolerance)
        return guard_result("MatrixPower", self.power.comm, [self.data, load], result)

    def mult(self, _: PETSc.Mat, load: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self.solve(load.array_r)

    multTranspose = mult


def _order(value: object) -> float:
    return checks.between("s", value, -HIGHEST_ORDER, HIGHEST_ORDER)


def _pair(stiffness: Any, mass: Any, conditions: list[Any]) -> Pair:
    def are_both(kind: Any) -> bool:
        return isinstance(stiffness, kind) and (mass is None or isinstance(mass, kind))

    if are_both(FORMS):
        return pair_from_forms(stiffness, mass, conditions)
    if conditions:
        raise InputError("bcs belongs to forms. Apply the conditions to both matrices instead.")
    if are_both(PETSc.Mat):
        return pair_from_petsc(stiffness, mass)
    if are_both((sparse.sparray, sparse.spmatrix, np.ndarray)):
        return pair_from_scipy(stiffness, mass)
    raise InputError(
        "A and M must be two PETSc matrices, two bilinear forms, or two SciPy or NumPy matrices, "
        f"not {type(stiffness).__name__} and {type(mass).__name__}."
    )


def _in_blocks(pair: Pair, size: int) -> Pair:
    if anywhere(pair.comm, pair.count % size):
        raise InputError(f"block_size is {size}, which does not divide the rows of every rank.")
    return replace(pair, block_size=size)


def _near_null(pair: Pair, given: Any) -> Floats:
    if isinstance(given, PETSc.NullSpace):
        given = list(vectors_of(given, pair.count))
    name = "A vector of near_nullspace"
    with shared_errors(pair.comm):
        vectors = np.array([_own_values(name, each, pair.count) for each in checks.as_list(given)])
        if not np.isfinite(vectors).all():
            raise InputError(f"{name} has entries that are not finite.")
    if not anywhere(pair.comm, vectors):
        raise InputError("near_nullspace has no vector other than 0.")
    return vectors


def _own_values(name: str, given: Any, count: int) -> Floats:
    if hasattr(given, "function_space"):  # a Function, whose ghosts come last
        given = given.x.array[: given.x.index_map.size_local * given.x.block_size]
    values = np.asarray(given.array_r if isinstance(given, PETSc.Vec) else given)
    if values.shape != (count,) or values.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be {count} real numbers on this rank, not an array of {values.dtype} "
            f"with the shape {values.shape}."
        )
    return values.astype(float)
