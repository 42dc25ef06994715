"""Loads of data that the cells do not resolve, against closed forms."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import COMM, domain_of, grid, jittered, shape, warns

from fracopt import FractionalLaplacian, InputError
from fracopt.base.formula import Formula
from fracopt.base.front import behind
from fracopt.fem.fields.field import Field
from fracopt.fem.quadrature.features import Boxes, Features
from fracopt.fem.quadrature.integrals import Integrator

pytestmark = pytest.mark.ranks
CENTRE = np.array([0.3137, 0.6221, 0.44])
BALL = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}
CELLS = [(1, False), (2, False), (2, True), (3, False), (3, True)]


def integrate(domain, given, t=None):
    inner = behind(domain)
    field = Field(inner, given, "source", 0.5, timed=t is not None).at(t)
    return Integrator(inner.nodes)(field)


def mass_and_centre(domain, given, t=None):
    """The basis reproduces 1 and x, so the load holds the data's first moments."""
    cells, moments = behind(domain).cells, integrate(domain, given, t).moments
    mass = COMM.allreduce(moments.sum())
    first = COMM.allreduce((cells.points(cells.owned, cells.corners) * moments).sum(axis=(1, 2)))
    return mass, first[: cells.dimension] / mass


def offsets(centre):
    return [f"({axis} - {float(at)!r})" for axis, at in zip("xyz", centre, strict=False)]


def squared_distance(centre):
    return "(" + " + ".join(f"{each}^2" for each in offsets(centre)) + ")"


@pytest.mark.parametrize(("dimension", "boxes"), CELLS)
def test_small_balls_and_peaks(dimension, boxes):
    domain, centre = domain_of(*jittered(4, dimension, boxes)), CENTRE[:dimension]
    square, width = squared_distance(centre), 1e-3
    for formula, expected in {
        f"sqrt({square}) < {width}": BALL[dimension] * width**dimension,
        f"exp(-{square}/{width}^2)": (np.pi**0.5 * width) ** dimension,
    }.items():
        mass, found = mass_and_centre(domain, formula)
        assert mass == pytest.approx(expected, rel=1e-4, abs=0)
        assert found == pytest.approx(centre, abs=1e-3 * width)


@pytest.mark.parametrize(("dimension", "boxes"), CELLS)
def test_plane_edges_are_exact(dimension, boxes):
    mesh = grid(4, dimension) if boxes else jittered(4, dimension)
    domain, sides = domain_of(*mesh), [f"abs{each}" for each in offsets(CENTRE[:dimension])]
    for formula, expected in {
        " and ".join(f"{side} < 0.01" for side in sides): 0.02**dimension,
        f"where(max(0, {', '.join(sides)}) > 0.1, 0, x)": CENTRE[0] * 0.2**dimension,
        "x < 0.5": 0.5,
        "floor(7.3*x)": 7 - 28 / 7.3,
    }.items():
        assert mass_and_centre(domain, formula)[0] == pytest.approx(expected, rel=1e-11, abs=0)


def test_other_units_offsets_and_stretched_cells():
    points, cells = jittered(6)
    origin, sides = np.array([5e5, 4e6]), np.array([2000.0, 20.0])
    domain, centre = domain_of(origin + sides * points, cells), origin + sides * CENTRE[:2]
    mass, found = mass_and_centre(domain, f"1e-20*({squared_distance(centre)} < 0.25)")
    assert mass == pytest.approx(1e-20 * np.pi / 4, rel=1e-4, abs=0)
    assert found == pytest.approx(centre, abs=1e-4)


def test_a_peak_on_a_background_by_region_and_in_time():
    peak = "1 + 1e8*exp(-((x - t)^2 + (y - 0.62)^2)/1e-8)"
    mass = mass_and_centre(shape("square", 4), {"all": peak, "x > 0.5": 3}, t=0.31)[0]
    assert mass == pytest.approx(2 + np.pi, rel=1e-5)


def disk(kind, domain, a, radius):
    if kind == "formula":
        return f"hypot(x - {a}, y - 0.55) < {radius}"
    if kind == "callable":
        return lambda x: np.hypot(x[0] - a, x[1] - 0.55) < radius
    gap = ufl.SpatialCoordinate(domain.mesh) - dolfinx.fem.Constant(domain.mesh, (a, 0.55))
    inside = dolfinx.fem.Function(behind(domain).nodes.space) if kind == "function" else 1
    if kind == "function":
        inside.x.array[:] = 1
    return ufl.conditional(ufl.lt(ufl.dot(gap, gap), radius**2), inside, 0)


@pytest.mark.parametrize("kind", ["function", "callable", "ufl", "formula"])
def test_the_load_follows_a_disk_smoothly(kind):
    domain, places = shape("square", 12), 0.4 + 1e-4 * np.arange(3)
    found = [mass_and_centre(domain, disk(kind, domain, a, 0.15)) for a in places]
    assert [mass for mass, _ in found] == pytest.approx([np.pi * 0.15**2] * 3, rel=2e-5)
    assert np.diff([centre[0] for _, centre in found]) == pytest.approx(1e-4, rel=0.02)


def test_a_callable_that_no_quadrature_point_hits():
    domain = shape("square", 2)
    mass = mass_and_centre(domain, disk("callable", domain, 0.31, 0.01))[0]
    assert mass == pytest.approx(np.pi * 1e-4, rel=1e-3)


@pytest.mark.parametrize(
    "given",
    [
        "x^3*(1 - y)",
        "sin(2*pi*x)*sin(2*pi*y)/(1 + x)",
        "exp(-50*((x - 0.3)^2 + (y - 0.6)^2))",
        "(x < 0.5)*y",
        lambda x: np.sin(2 * np.pi * x[0]) * np.exp(x[1]),
        lambda x: x[0] < 0.5,
    ],
)
def test_resolved_data_keeps_the_fixed_rule(given):
    assert not len(integrate(shape("square", 16), given).rough)


@pytest.mark.parametrize(
    "formula", ["hypot(x - 31, y - 62) < 2", "x == 0.3", "exp(-1e60*(x - 0.3)^2)"]
)
def test_a_formula_that_comes_to_nothing_is_reported(formula):
    with warns("source is 0 wherever it was evaluated"):
        FractionalLaplacian(shape("square", 4), 0.5).solve(formula)


def test_a_rightful_zero_is_not_reported():
    domain = shape("square", 4)
    for given in ("0*x", "x - x", "(s > 1)*exp(x)", "where(1 > 2, x, 0)", lambda x: 0 * x[0]):
        assert not integrate(domain, given).moments.any()
    for given in ("(t > 1)*x", "hypot(x - 5 + t, y) < 0.1"):
        assert not integrate(domain, given, t=0.5).moments.any()


@pytest.mark.parametrize("formula", ["1/sin(pi*x)", "log(1 - x*49/49)", "x/x", "sqrt(x - 1e-9)"])
def test_a_pole_at_a_vertex_is_still_refused(formula):
    with pytest.raises(InputError, match="must be finite"):
        integrate(shape("square", 4), formula)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(3*x - y)" for name in ("sin", "cos", "tan", "cosh", "sinh", "tanh", "erf")),
        *(f"{name}(x*y)" for name in ("arcsin", "acos", "atan", "asinh", "acosh", "atanh", "ln")),
        *(f"{name}(x + y)" for name in ("abs", "sign", "floor", "ceil", "sqrt", "exp", "log10")),
        *(f"{name}(x, y)" for name in ("atan2", "hypot", "min", "max", "pow")),
        *(f"x^{power}" for power in (0, 2, 3, 11, -1, -2, -0.5)),
        "x/y - x*x + 2^-y",
        "clip(x, y/-3, 1)",
        "where(-1 < x <= y or not y > 0, x, -y) + (x != y)",
    ],
)
def test_enclosures_hold(text):
    random, formula = np.random.default_rng(0), Formula(text, "")
    low, widths = random.uniform(-2, 2, (3, 300)), 10 ** random.uniform(-2, 0.5, (3, 300))
    bounds = Features(formula).on(Boxes(low, low + widths, 0.5, 0)).bounds
    values = formula(low[:, None] + widths[:, None] * random.random((3, 50, 300)), 0.5)
    assert not ((values < bounds.low - 1e-12) | (values > bounds.high + 1e-12)).any()
    assert np.isfinite(bounds.width).sum() > 20
