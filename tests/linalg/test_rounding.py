"""Operators that strain double precision, against closed forms and an SVD."""

import dolfinx
import numpy as np
import pytest
from oracles import Dense
from scipy.fft import dct, dctn, dstn, idct, idctn
from states import check, left
from support import (
    COMM,
    MULTIGRIDS,
    domain_of,
    grid,
    jittered,
    relative_error,
    shape,
    values_at,
    warns,
)

from fracopt import ConvergenceError, Dirichlet, FractionalLaplacian, Neumann, Robin
from fracopt.base.front import behind
from fracopt.linalg.multigrid.ksp_cycles import KspCycles

pytestmark = pytest.mark.ranks
INSULATED = Neumann("all")
SOLVERS = [*MULTIGRIDS, "cholesky"]


@pytest.mark.parametrize("method", ["rational", "sinc"])
@pytest.mark.parametrize(
    ("name", "n", "reaction"), [("interval", 100_000, 1e-6), ("square", 64, 1e-14)]
)
@pytest.mark.slow
def test_a_constant_between_insulated_walls(name, n, reaction, method):
    operator = FractionalLaplacian(
        shape(name, n), 0.5, reaction=reaction, boundary=INSULATED, method=method
    )
    np.testing.assert_allclose(operator.solve(1).x.array, reaction**-0.5, rtol=1e-12)


@pytest.mark.parametrize("s", [0.3, 1, 1.6])
def test_the_rest_keeps_its_digits_on_a_fine_insulated_interval(s):
    n, reaction = 30_000, 1e-3
    operator = FractionalLaplacian(shape("interval", n), s, reaction=reaction, boundary=INSULATED)
    found = values_at(operator.solve("x - 0.5"), grid(n, 1)[0])
    # Cosines are the eigenvectors, and these are the nodal values of the load over the lumped mass.
    values = np.linspace(-0.5, 0.5, n + 1) + np.r_[1, np.zeros(n - 1), -1] / (3 * n)
    angles = np.pi * np.arange(n + 1) / n
    eigenvalues = (2 * n * np.sin(angles / 2)) ** 2 + reaction * (2 + np.cos(angles)) / 3
    assert relative_error(found, idct(dct(values, 1) * eigenvalues**-s, 1)) < 1e-8


NEAR_NULL = {
    "varying reaction": (
        {"reaction": "1e-9*x^2", "boundary": INSULATED},
        {"reaction": lambda x: 1e-9 * x[0] ** 2, "dirichlet": None},
    ),
    "weak robin": (
        {"boundary": Robin("all", "0.02*y")},
        {"robin": lambda x: 0.02 * x[1], "dirichlet": None},
    ),
    "with a contrast": (
        {"reaction": 1e-8, "boundary": INSULATED, "diffusion": {"all": 1, "x > 0.5": 1e-5}},
        {
            "reaction": lambda x: 1e-8 + 0 * x[0],
            "diffusion": lambda x: np.where(x[0] > 0.5, 1e-5, 1),
            "dirichlet": None,
        },
    ),
    "stiff half": (
        {"diffusion": {"all": 1, "x > 0.5": 1e11}, "boundary": Neumann("x > 1e-9")},
        {"diffusion": lambda x: np.where(x[0] > 0.5, 1e11, 1), "dirichlet": left},
    ),
}


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
@pytest.mark.parametrize("kind", NEAR_NULL)
@pytest.mark.slow
def test_modes_that_are_almost_null(kind, mass):
    (ours, theirs), mesh = NEAR_NULL[kind], jittered(16)
    oracle = Dense(*mesh, lumped=mass == "lumped", **theirs).sharpened()
    for preconditioner in SOLVERS:
        operator = FractionalLaplacian(
            domain_of(*mesh), 1, mass=mass, preconditioner=preconditioner, **ours
        )
        for operator.s in (0.1, 0.97, 1.5):
            check(operator, oracle)


def test_several_parts_of_which_some_float():
    points, cells = jittered(6)
    shifts = [np.array([2 * i, 0]) for i in range(4)]
    mesh = np.vstack([points + by for by in shifts]), np.vstack([cells + 49 * i for i in range(4)])

    def reaction(x):
        return np.select([x[0] < 1.5, x[0] < 3.5, x[0] < 5.5], [0, 1e-9, 1e-4 * x[1]], 5)

    operator = FractionalLaplacian(
        domain_of(*mesh), 0.2, reaction=reaction, boundary=Neumann("x > 1e-9")
    )
    check(operator, Dense(*mesh, reaction=reaction, dirichlet=left).sharpened())
    assert behind(operator).inverse.spectrum.modes.count == 2


def test_digits_that_are_lost_are_reported():
    def solve(reaction):
        operator = FractionalLaplacian(shape("square", 8), 1, reaction=reaction, boundary=INSULATED)
        return operator.solve("x - 0.5")

    with warns("mean is almost 0"):
        solve(1e-10)
    with pytest.raises(ConvergenceError, match="mean is almost 0"):
        solve(1e-18)
    settings = {"diffusion": {"all": 1, "x > 0.5": 1e19}, "boundary": Neumann("x > 1e-9")}
    for preconditioner in SOLVERS:
        operator = FractionalLaplacian(
            domain_of(*jittered(16)), 0.5, preconditioner=preconditioner, **settings
        )
        with pytest.raises(ConvergenceError):
            operator.solve(1)


def test_thin_cells_at_the_walls_raise_no_alarm():
    line = np.r_[0, np.geomspace(1e-7, 0.5, 16)]
    line = np.r_[line, 1 - line[-2::-1]]
    points, boxes = grid(32, 2)
    points = line[np.rint(32 * points).astype(int)]
    operator = FractionalLaplacian(
        domain_of(points, boxes[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3)), 0.9
    )
    operator.solve(1)
    inverse = behind(operator).inverse
    assert inverse.pencil.highest / inverse.spectrum.lowest > 1e12
    assert inverse.spectrum.sensitive_below(1e-8) == inverse.setup.usage.rounding == 0


def plate(n, thickness):
    corners = [np.zeros(3), np.array([1, 1, thickness])]
    return dolfinx.mesh.create_box(COMM, corners, [n] * 3, dolfinx.mesh.CellType.hexahedron)


def check_plate(operator, n, thickness):
    """Sines are the eigenvectors of trilinear cells. Return the lowest eigenvalue."""
    cosines = np.meshgrid(*[np.cos(np.pi * np.arange(1, n) / n)] * 3, indexing="ij")
    masses = [(2 + each) / 3 for each in cosines]
    sides = (thickness, 1, 1)
    eigenvalues = np.prod(masses, axis=0) * sum(
        2 * (1 - c) * (n / side) ** 2 / m for c, m, side in zip(cosines, masses, sides, strict=True)
    )
    modes = dstn(np.ones([n - 1] * 3), 1, norm="ortho") * eigenvalues**-operator.s
    found = values_at(operator.solve(1), grid(n, 3)[0] * sides[::-1])
    assert relative_error(found, np.pad(dstn(modes, 1, norm="ortho"), 1).ravel()) < 1e-8
    return eigenvalues.min()


@pytest.mark.parametrize("preconditioner", MULTIGRIDS)
@pytest.mark.parametrize(("n", "thickness"), [(20, 0.01), (32, 0.05)])
@pytest.mark.slow
def test_thin_plates(n, thickness, preconditioner):
    operator = FractionalLaplacian(plate(n, thickness), 0.5, preconditioner=preconditioner)
    lowest = check_plate(operator, n, thickness)
    assert lowest / 4 < behind(operator).inverse.spectrum.lowest < lowest


def create_slab(thickness):
    corners = [np.zeros(3), np.array([1, 1, thickness])]
    return dolfinx.mesh.create_box(COMM, corners, [10, 10, 2], dolfinx.mesh.CellType.hexahedron)


def solve_plane_exactly(load, s, shift):
    """Solve with reaction 1 on an insulated square of bilinear cells, by the cosine transform."""
    n = len(load) - 1
    cosines = np.meshgrid(*[np.cos(np.pi * np.arange(n + 1) / n)] * 2, indexing="ij")
    masses = [(2 + cosine) / 3 for cosine in cosines]
    stiffness = sum(2 * (1 - c) * n**2 / m for c, m in zip(cosines, masses, strict=True))
    return idctn(dctn(load, 1) / ((1 + stiffness) ** s + shift), 1)


@pytest.mark.parametrize("preconditioner", MULTIGRIDS)
@pytest.mark.parametrize(
    ("thickness", "anisotropy", "s", "shift"),
    [(1e-3, 1, 0.7, 3), (1, 1e6, 0.5, 0), (1e-4, 1, 1, 0)],
)
@pytest.mark.slow
def test_multigrid_meets_the_tolerance_under_anisotropy(
    thickness, anisotropy, s, shift, preconditioner
):
    operator = FractionalLaplacian(
        create_slab(thickness),
        s,
        diffusion=np.diag([1, 1, anisotropy]) if anisotropy > 1 else 1,
        reaction=1,
        boundary=INSULATED,
        mass="consistent",
        preconditioner=preconditioner,
    )
    values, source = (
        np.random.default_rng(0).uniform(size=(11, 11)),
        dolfinx.fem.Function(operator.function_space),
    )
    indices = tuple(
        np.rint(10 * operator.function_space.tabulate_dof_coordinates().T[:2]).astype(int)
    )
    source.x.array[:] = values[indices]
    expected = solve_plane_exactly(values, s, shift)[indices]
    assert relative_error(operator.solve(source, shift).x.array, expected) < 1e-8


def test_sinc_meets_the_tolerance_for_dirichlet_values_on_thin_cells():
    slab, boundary = create_slab(1e-3), [INSULATED, Dirichlet("x < 1e-9", "y + 1000*z")]
    actual, expected = (
        FractionalLaplacian(slab, 1, boundary=boundary, **settings).solve(0).x.array
        for settings in ({"method": "sinc"}, {"preconditioner": "cholesky"})
    )
    assert relative_error(actual, expected) < 1e-8


@pytest.mark.parametrize(("broken", "fallback"), [([False], "gamg"), ([False, True], "cholesky")])
def test_a_solver_that_breaks_down_is_replaced(broken, fallback, monkeypatch):
    solver = KspCycles._solver

    def failing(cycles, shift):
        ksp = solver(cycles, shift)
        ksp.setTolerances(max_it=1 if True in broken else 1000)
        return ksp

    monkeypatch.setattr("fracopt.linalg.multigrid.block_cg.MAX_ITERATIONS", 1)
    monkeypatch.setattr(KspCycles, "_solver", failing)
    operator = FractionalLaplacian(plate(12, 0.1), 0.9, preconditioner="gamg")
    check_plate(operator, 12, 0.1)
    assert (operator.statistics["preconditioner"], operator.statistics["amg_setups"]) == (
        fallback,
        2,
    )


@pytest.mark.parametrize("reaction", [0, 1e-9])
def test_an_offset_of_the_walls_costs_the_state_no_digits(reaction):
    mesh = jittered(16)
    oracle = Dense(*mesh, reaction=lambda x: reaction + 0 * x[0])
    walls = Dirichlet("all", "1e5 + x^2")
    found = FractionalLaplacian(domain_of(*mesh), 0.5, reaction=reaction, boundary=walls).solve(1)
    expected = oracle.lifting(lambda x: x[0] ** 2) + oracle.solve(0.5)
    expected -= 1e5 * oracle.inverse(1) @ oracle.absorption
    assert relative_error(values_at(found, mesh[0]) - 1e5, expected) < 1e-8
