"""MatrixPower against dense eigendecompositions, and what it refuses."""

import gc

from mpi4py import MPI

import numpy as np
import pairs
import pytest
from dolfinx import fem, mesh
from pairs import WORLD, DensePower, dense, joined
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import csgraph

import fracopt
from fracopt import InputError, MatrixPower
from fracopt.linalg.preconditioners import default_amg

ORDERS = (-1.5, -1, -0.5, 0, 0.03, 0.5, 1, 1.3, 2, 2.5)
SOLVERS = ("auto", *sorted({"gamg", default_amg()}))
KINDS = {"surface": pairs.cube_surface, "dg": pairs.interior_penalty, "p2": pairs.elasticity}


def random_load(power):
    return np.random.default_rng(WORLD.rank).uniform(-1, 2, power.inverse.getLocalSize()[0])


def power_of(forms, s=0.5, **options):
    return MatrixPower(forms.stiffness, forms.mass, s, bcs=forms.bcs, **options)


def worst_error(power, oracle, orders=ORDERS):
    load, result = power.inverse.createVecs()
    load.array[:], errors = random_load(power), []
    comm = power.inverse.comm.tompi4py()
    for power.s in orders:
        power.inverse.mult(load, result)
        errors.append(oracle.error(joined(result.array, comm), joined(load.array, comm), power.s))
    return max(errors)


def as_matrix(power):
    """What the preconditioner does, column by column."""
    pc = PETSc.PC().create(power.inverse.comm)
    pc.setOperators(power.inverse)
    pc.setType("python")
    pc.setPythonContext(power)
    unit, image = power.inverse.createVecs()
    rows, columns = np.arange(*unit.getOwnershipRange()), []
    for number in range(unit.getSize()):
        unit.array[:] = rows == number
        pc.apply(unit, image)
        columns.append(joined(image.array))
    return np.array(columns).T


@pytest.mark.ranks
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_forms_match_their_eigendecomposition(kind, solver):
    forms = KINDS[kind]()
    power = power_of(forms, preconditioner=solver, near_nullspace=forms.near_null)
    assert worst_error(power, DensePower.of(forms)) < 1e-8
    assert power.statistics["preconditioner"] == solver.replace("auto", "cholesky")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
def test_a_weighted_graph_from_scipy(solver, tolerance):
    laplacian, degrees = pairs.weighted_graph()
    power = MatrixPower(laplacian, degrees, 1, preconditioner=solver, tolerance=tolerance)
    assert worst_error(power, DensePower(laplacian.toarray(), degrees.toarray())) < tolerance


@pytest.mark.parametrize("units", [(1e-30, 1e20), (1e50, 1e-50), (1e-50, 1e-50)])
def test_units_of_the_matrices_and_of_each_row(units):
    laplacian, degrees = pairs.weighted_graph()
    rows = sparse.diags_array(10 ** np.linspace(-4, 4, degrees.shape[0]))
    both = [unit * rows @ m @ rows for unit, m in zip(units, (laplacian, degrees), strict=True)]
    oracle, load = DensePower(laplacian.toarray(), degrees.toarray()), np.cos(np.arange(400.0))
    for s in (-2.3, -0.5, 0.4, 1.5):
        found = rows @ MatrixPower(*both, s, preconditioner="gamg").solve(rows @ load)
        assert oracle.error(found * units[0] ** s * units[1] ** (1 - s), load, s) < 1e-8


@pytest.mark.ranks
@pytest.mark.parametrize("solver", SOLVERS)
def test_rounding_noise_on_one_side_of_the_diagonal(solver):
    stiffness, mass = map(dense, pairs.elasticity().matrices())
    rows, columns = np.random.default_rng(0).integers(0, len(mass), (2, 200))
    stiffness[rows, columns] += 1e-17 * (stiffness[rows, columns] == 0)
    both = []
    for whole in (stiffness, mass):
        own = sparse.csr_array(np.array_split(whole, WORLD.size)[WORLD.rank])
        csr = own.indptr, own.indices, own.data
        both.append(PETSc.Mat().createAIJ([own.shape] * 2, csr=csr, comm=WORLD))
    power = MatrixPower(*both, 1, preconditioner=solver)
    assert worst_error(power, DensePower(stiffness, mass), (0.4, 1)) < 1e-8


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_singular_speck_beside_a_definite_grid_is_refused(solver):
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60))
    both = sparse.block_diag([sparse.kronsum(line, line), np.array([[1, -1], [-1, 1]])])
    with pytest.raises(InputError, match="A is not positive definite"):
        MatrixPower(both, None, 0.5, preconditioner=solver)


def test_the_sinc_rule_and_no_mass():
    laplacian = pairs.weighted_graph(60)[0]
    power = MatrixPower(laplacian.toarray(), None, 0.5, method="sinc", tolerance=1e-9)
    assert worst_error(power, DensePower(laplacian.toarray(), np.eye(60)), (-0.5, 0.3)) < 1e-7
    with pytest.raises(InputError, match="no fixed linear operator"):
        power.apply(None, *power.inverse.createVecs())


@pytest.mark.ranks
def test_petsc_matrices_keep_their_dirichlet_rows_and_may_go_away():
    forms = pairs.elasticity(4)
    stiffness, mass = forms.matrices()
    stiffness.scale(1e9)
    oracle, power = DensePower(dense(stiffness), dense(mass)), MatrixPower(stiffness, mass, 1)
    stiffness.zeroEntries()
    del forms, stiffness, mass
    gc.collect()
    assert power.inverse.getBlockSize() == 2
    assert worst_error(power, oracle, (-0.5, 0.7)) < 1e-8


@pytest.mark.ranks
def test_each_rank_on_its_own_communicator():
    forms = pairs.interior_penalty(3 + WORLD.rank, MPI.COMM_SELF)
    assert worst_error(power_of(forms), DensePower.of(forms), (0.5,)) < 1e-8


def test_diagonal_matrices_need_no_solver():
    found = MatrixPower(np.diag([4.0, 18]), np.diag([1, 2]), 0.5).solve([1, 1])
    assert found == pytest.approx([1 / 2, 1 / 6])


def test_a_mass_that_is_itself_a_stiffness():
    second = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(300, 300))
    stiffness = second + sparse.eye_array(300)
    oracle = DensePower(stiffness.toarray(), second.toarray())
    assert worst_error(MatrixPower(stiffness, second, 1), oracle, (-0.5, 0, 0.5)) < 1e-8


@pytest.mark.ranks
def test_it_is_the_laplacians_own_inverse():
    square = mesh.create_unit_square(WORLD, 20, 20)
    forms = pairs.helmholtz(square, 3.0)
    own = fracopt.FractionalLaplacian(
        forms.space, 0.3, reaction=3, boundary=fracopt.Neumann("all"), mass="consistent"
    )
    load, result = own.inverse.createVecs()
    load.array[:] = random_load(power := power_of(forms, 0.3))
    own.inverse.mult(load, result)
    assert power.solve(load) == pytest.approx(result.array, abs=1e-7 * result.max()[1])


def test_rigid_motions_reach_the_multigrid():
    def iterations(**options):
        power = power_of(forms, 1, preconditioner="gamg", **options)
        cycles = power._shell.power.setup.solver.fused_cycles()
        before = cycles.iterations
        power.solve(random_load(power))
        return cycles.iterations - before

    forms = pairs.elasticity(24)
    assert iterations(near_nullspace=forms.near_null) < 0.8 * iterations()
    assert iterations() < 0.8 * iterations(block_size=1)


@pytest.mark.ranks
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("s", [-1.5, -0.5, 0, 1, 2.5, 1.5, 0.5])
@pytest.mark.slow
def test_the_preconditioner_is_one_symmetric_matrix_near_the_power(s, solver):
    forms = pairs.helmholtz(
        mesh.create_unit_interval(WORLD, 30 if solver == "auto" else 210), 500.0
    )
    power = power_of(forms, s, preconditioner=solver)
    matrix = as_matrix(power)
    assert np.abs(matrix - matrix.T).max() < 1e-9 * np.abs(matrix).max()
    assert np.abs(DensePower.of(forms).eigenvalues_against(matrix, s) - 1).max() < 0.01
    load, image = power.inverse.createVecs()
    load.array[:] = random_load(power)
    power.solve(load)  # an accurate use in between changes nothing
    power.apply(None, load, image)
    expected = matrix @ joined(load.array)
    assert joined(image.array) == pytest.approx(expected, abs=1e-11 * np.abs(expected).max())


def test_the_preconditioner_is_the_identity_on_held_rows():
    forms = pairs.elasticity(2)
    matrix, held = as_matrix(power_of(forms)), forms.held()
    assert np.array_equal(matrix[held], np.eye(len(held))[held])


@pytest.mark.ranks
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("forms", "cause"),
    [
        (lambda: pairs.elasticity(clamped=False), "singular"),
        (lambda: pairs.interior_penalty(penalty=1.8), "negative eigenvalue"),
        (lambda: pairs.helmholtz(mesh.create_unit_square(WORLD, 20, 20), 0.0), "singular"),
        (lambda: pairs.helmholtz(mesh.create_unit_square(WORLD, 20, 20), -1e-3), "negative eigenv"),
    ],
)
def test_a_stiffness_that_is_not_definite_is_refused(forms, cause, solver):
    with pytest.raises(InputError, match=f"A is not positive definite.*({cause}|ill-conditioned)"):
        power_of(forms(), preconditioner=solver)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", [pairs.interior_penalty, pairs.cube_surface])
def test_one_barely_negative_eigenvalue_is_found(kind, solver):
    stiffness, mass = map(dense, kind().matrices())
    lowest = DensePower(stiffness, mass).values[0]
    MatrixPower(stiffness - 0.9999 * lowest * mass, mass, 0.5, preconditioner=solver)
    with pytest.raises(InputError, match="A is not positive definite"):
        MatrixPower(stiffness - 1.0001 * lowest * mass, mass, 0.5, preconditioner=solver)


GOOD = np.array([[2.0, -1], [-1, 2]])


@pytest.mark.parametrize(
    ("stiffness", "mass", "options", "cause"),
    [
        (np.array([[2, -1], [-1.001, 2]]), GOOD, {}, "A is not symmetric"),
        (np.array([[1.0, 0], [-1, 2]]), GOOD, {}, "zeroRowsColumns"),
        (GOOD, np.array([[1, 2], [2, 1]]), {}, "M is not positive definite.*negative"),
        (GOOD, np.ones((2, 2)), {}, "M is not positive definite.*singular"),
        (GOOD, np.diag([1, 0]), {}, "row 1 has 0 on the diagonal"),
        (-GOOD, GOOD, {}, "A is not positive definite"),
        (GOOD * np.nan, GOOD, {}, "not finite"),
        (GOOD * 1j, GOOD, {}, "real numbers"),
        (GOOD, np.eye(3), {}, "sizes are mismatched"),
        (np.ones((2, 3)), None, {}, "square"),
        (GOOD, "M", {}, "two PETSc matrices"),
        (GOOD, GOOD, {"bcs": [1]}, "bcs belongs to forms"),
        (GOOD, GOOD, {"block_size": 3}, "does not divide"),
        (GOOD, GOOD, {"near_nullspace": np.ones(3)}, "must be 2 real numbers"),
    ],
)
def test_bad_matrices_are_refused_with_the_cause(stiffness, mass, options, cause):
    with pytest.raises(InputError, match=cause):
        MatrixPower(stiffness, mass, 0.5, **options)


@pytest.mark.ranks
def test_mismatched_layouts_and_spaces_are_refused():
    def identity(own):
        matrix = PETSc.Mat().createAIJ([(own, None)] * 2, comm=WORLD)
        matrix.assemble()
        matrix.shift(1.0)
        return matrix

    with pytest.raises(InputError, match="mismatched"):
        MatrixPower(identity(2 + WORLD.rank), identity(3 - WORLD.rank), 0.5)
    forms, other = pairs.elasticity(2), pairs.elasticity(2)
    with pytest.raises(InputError, match="spaces are mismatched"):
        MatrixPower(forms.stiffness, other.mass, 0.5)
    with pytest.raises(InputError, match="another FunctionSpace"):
        MatrixPower(fem.form(forms.stiffness), forms.mass, 0.5, bcs=other.bcs)
    power = power_of(forms)
    with pytest.raises(InputError, match="entries cannot be read"):
        MatrixPower(power.inverse, None, 0.5)
    with pytest.raises(InputError, match="real numbers on this rank"):
        power.solve(random_load(power)[: None if WORLD.rank + 1 < WORLD.size else 1])


def test_rounding_under_a_negative_order_is_reported():
    second = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(2000, 2000))
    smooth = np.sin(np.pi * np.arange(1, 2001) / 2001)
    with pytest.warns(fracopt.FracoptWarning, match="negative s amplifies"):
        MatrixPower(second, None, -1.5).solve(smooth)


@pytest.mark.ranks
def test_dirichlet_rows_in_only_one_matrix_are_refused():
    forms = pairs.elasticity(2)
    (stiffness, mass), forms.bcs = forms.matrices(), []
    free_stiffness, free_mass = forms.matrices()
    stiffness.scale(3.0)
    with pytest.raises(InputError, match=r"of A has only its diagonal.* M couples"):
        MatrixPower(stiffness, free_mass, 0.5)
    with pytest.raises(InputError, match=r"of M has only its diagonal.* A couples"):
        MatrixPower(free_stiffness, mass, -0.5)


def create_singular_oracle(stiffness, mass):
    oracle = DensePower(stiffness, mass)
    oracle.values[oracle.values < 1e-12 * oracle.values[-1]] = 0
    return oracle


@pytest.mark.parametrize(("normed", "solver"), [(False, "auto"), (True, default_amg())])
def test_powers_of_a_graph_laplacian_with_several_components(normed, solver):
    edges = sparse.random(300, 300, 0.003, random_state=3)  # some vertices are isolated
    laplacian = sparse.csr_array(csgraph.laplacian(edges + edges.T, normed=normed))
    power = MatrixPower(laplacian, None, -0.5, preconditioner=solver)
    oracle = create_singular_oracle(laplacian.toarray(), np.eye(300))
    assert worst_error(power, oracle, (0, -0.03, -1.3, -0.5)) < 1e-8
    assert np.abs(power.solve(oracle.vectors[:, 0])).max() < 1e-12
    with pytest.raises(InputError, match="A is singular, so s must be 0 or less"):
        power.s = 0.5
    indefinite = laplacian - 1e-6 * sparse.diags_array(laplacian.diagonal())
    with pytest.raises(InputError, match="negative eigenvalue"):
        MatrixPower(indefinite, None, -0.5, preconditioner=solver)


@pytest.mark.ranks
@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_square_root_of_a_free_elastic_body(solver):
    forms = pairs.elasticity(6, clamped=False)
    power = power_of(forms, -0.5, preconditioner=solver, near_nullspace=forms.near_null)
    oracle = create_singular_oracle(*map(dense, forms.matrices()))
    assert worst_error(power, oracle, (-0.5,)) < 1e-8
