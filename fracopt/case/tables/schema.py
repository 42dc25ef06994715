"""The tables of a case. Keys that Python has too are declared in their settings' classes.

Checkpoints hold a digest of the filled-in tables, so the keys' order and defaults must not change,
and a new key is `ABSENT` by default.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from fracopt.base import checks
from fracopt.base.calendar import SECONDS_IN, Calendar, check_date
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, warn_once
from fracopt.base.settings import ABSENT, REQUIRED, Key, at_least, keys_of, one_of
from fracopt.case.tables import values
from fracopt.case.tables.model import CONDITIONS, degree_of, refuse_conflicts
from fracopt.case.tables.parameters import check_formulas, fit_table, parameter_table
from fracopt.case.tables.values import Tables, lower_keys
from fracopt.control.settings import ControlSettings, OptimizerSettings
from fracopt.drivers.accuracy.adapt import AdaptSettings
from fracopt.equations.prior import Prior
from fracopt.equations.settings import (
    Coefficients,
    SolverSettings,
    check_degree_or_auto,
    check_order,
)
from fracopt.equations.timing import Time
from fracopt.fem.walls.conditions import Dirichlet
from fracopt.mesh.crs import check_crs
from fracopt.mesh.periodic.seams import check_periodic
from fracopt.mesh.shapes import SHAPES
from fracopt.output.checkpoints.schedule import CHECKPOINT_SECONDS
from fracopt.output.xdmf import FORMAT_VERSION
from fracopt.readers.data_file import READING_KEYS, check_label, check_source
from fracopt.readers.outlines.read import is_hull
from fracopt.readers.tables.types import TRANSFORMS, check_names, check_sigma

_COEFFICIENTS = Coefficients.table(
    diffusion=values.diffusion, reaction=values.field, guess=values.field
)
_CONTROL = ControlSettings.table(
    target=values.field,
    final_target=values.field,
    lower=partial(values.bounds, unbounded=-math.inf),
    upper=partial(values.bounds, unbounded=math.inf),
    region=values.region,
    observe=values.region,
    state_lower=partial(values.bound, unbounded=-math.inf),
    state_upper=partial(values.bound, unbounded=math.inf),
)
_CONTROL["actuators"] = _CONTROL["actuators"]._replace(check=values.fields)
_CONTROL |= {
    key: _CONTROL[key]._replace(default=ABSENT)
    for key in ("actuators", "state_lower", "state_upper")
}
_RADIUS = Key(
    0,
    checks.non_negative,
    "Each reads the mean over the part of the mesh within this distance. With 0 it reads a point.",
)
# Each source of a mesh, and the further keys that it may have.
MESH_SOURCES = {
    "file": ("facet_file", "tags", "crs"),
    "outline": ("size", "margin", "crs"),
    "shape": ("n",),
}
TABLES: dict[str, dict[str, Key]] = {
    "mesh": {
        "shape": Key(
            None,
            one_of(SHAPES),
            "A built-in mesh: `interval`, `square`, `cube`, `disk` or `lshape`. Give this, "
            "`file` or `outline`.",
        ),
        "n": Key(
            64,
            at_least(1),
            "The cells along a side of the shape. For `disk`, across the diameter, rounded up to "
            "even; for `lshape`, along a unit length.",
        ),
        "file": Key(
            None,
            values.text,
            "A mesh file, instead of `shape` and `n`. `fracopt info FILE` shows its groups.",
        ),
        "facet_file": Key(None, values.text, "A second file, with tags of the boundary."),
        "tags": Key(
            None,
            values.names,
            "The file's array that holds the groups, if there are several; or a list with one for "
            "cells and one for facets.",
        ),
        "outline": Key(
            ABSENT,
            check_source,
            "An area to fill with triangles: GeoJSON, a shapefile, a GeoPackage or a table of "
            "points. `sensors` is their convex hull.",
        ),
        "size": Key(
            ABSENT,
            checks.positive,
            "The length of the edges within the outline. Left out, there are about 6,000 cells.",
        ),
        "margin": Key(
            ABSENT,
            checks.non_negative,
            "How far the mesh goes on beyond the outline, with growing cells. The outline's own "
            "area is the group `inside`. Around `sensors`, the default is twice `prior.range`.",
        ),
        "crs": Key(
            ABSENT,
            check_crs,
            "The EPSG code of the mesh's coordinate system; `auto` for a local one in metres, "
            "which is the default for an outline in degrees; or `none` to use all coordinates as "
            "they are. Every file's longitudes and latitudes are projected to it.",
        ),
        "periodic": Key(
            ABSENT,
            check_periodic,
            'Axes, such as `["x", "y"]`, along which the opposite sides of a box are joined. By '
            "default, the periodic boundaries that a Gmsh file declares are joined: `false` "
            "ignores them, and `true` requires them.",
        ),
        "refine": Key(0, at_least(0), "How often to halve every edge before solving."),
    },
    "parameters": {},  # its keys are the user's, and so are those of "fit"
    "equation": {
        "s": Key(
            REQUIRED,
            check_order,
            "The order of the operator: greater than 0, and at most 50. With 1 it is the ordinary "
            "equation.",
        ),
        "source": Key(0.0, values.field, "A field, or white noise: `{ white_noise = SEED }`."),
        "diffusion": _COEFFICIENTS["diffusion"],
        "reaction": _COEFFICIENTS["reaction"],
        "mean": _COEFFICIENTS["mean"]._replace(default=ABSENT),
        "nonlinear": _COEFFICIENTS["nonlinear"]._replace(default=ABSENT, check=values.term),
        "guess": _COEFFICIENTS["guess"]._replace(default=ABSENT),
    },
    "boundary": {
        "where": Key(
            REQUIRED,
            values.region,
            'A region of the boundary, or `"all"`. For `dirichlet`, also a group of inner facets '
            "or of points.",
        ),
        "type": Key(
            "dirichlet",
            one_of(CONDITIONS),
            "`dirichlet`: u = `value`. `neumann`: insulated, or an `inflow` or a `flux`. `robin`: "
            "an outward flux of `coefficient` times (u - `value`).",
        ),
        "value": Key(
            Dirichlet.value,
            values.field,
            "A field: the state on a `dirichlet` wall, or the ambient value of a `robin` wall.",
        ),
        "coefficient": Key(
            None, values.field, "A field, 0 or more. It is for `robin` only, which requires it."
        ),
        "flux": Key(
            ABSENT,
            values.field,
            "A field, for `neumann` only: K times the outward derivative of u.",
        ),
        "inflow": Key(
            ABSENT,
            values.field,
            "A field, for `neumann` only: a source per unit of area. All of it enters, for any s.",
        ),
        "lifting": Key(
            ABSENT,
            checks.check_boolean,
            "`true` accepts a `flux` in time with s < 1, where the mass that enters is not its "
            "integral.",
        ),
    },
    "time": {
        **keys_of(Time, initial=values.field),
        "start": Key(ABSENT, check_date, "The date of t = 0, which files with dates need."),
        "unit": Key(
            ABSENT,
            one_of(SECONDS_IN),
            "The unit of t: `second`, `minute`, `hour`, `day`, or `year` of 365.25 days.",
        ),
    },
    "sensors": {
        "file": values.FILE_KEYS["file"]._replace(
            meaning="A table with a row for each reading: coordinates, and perhaps a value, "
            "`sigma` and `t`. Without values the sensors only report the state."
        ),
        **READING_KEYS,
        "name": Key(
            None,
            check_names,
            "The column of values, if there are several. A list of them are replicates.",
        ),
        "replicates": Key(
            ABSENT,
            check_label,
            "The column that tells each row's replicate. With `[prior]`, replicates are "
            "independent draws of the field.",
        ),
        "sigma": Key(
            None,
            check_sigma,
            "The standard deviation of the noise: a column; or, for rows that have none, a number "
            'or a share of each value such as `"5%"`. Left out, it is 1 in a control problem, and '
            "a fit estimates it.",
        ),
        "radius": _RADIUS,
        "transform": Key(
            ABSENT,
            one_of(TRANSFORMS),
            "`log` or `log10`: the state is compared with the values' logarithms. A number for "
            "`sigma` is then in those too.",
        ),
    },
    "probes": {
        "file": values.FILE_KEYS["file"]._replace(
            meaning="A table with a row for each place: coordinates, and perhaps a time. Without "
            "times they are read at every saved step."
        ),
        **{name: key for name, key in READING_KEYS.items() if name not in ("name", "non_detects")},
        "radius": _RADIUS,
    },
    "control": _CONTROL,
    "prior": keys_of(Prior, observe=values.region)
    | {"trend": keys_of(Prior)["trend"]._replace(default=[], check=values.trend)},
    "solver": {
        **SolverSettings.table(),
        **OptimizerSettings.table(),
        "degree": Key(
            ABSENT,
            check_degree_or_auto,
            "The degree of the elements, from 1 to 5. Left out, it is 1. Under `[adapt]`, `auto` "
            "chooses it from the tolerance.",
        ),
        "estimate": Key(
            "auto",
            checks.yes_no_or_auto,
            "`true` or `false`: whether to estimate the error that the mesh causes. `auto` does "
            "where that is cheap.",
        ),
        "checkpoint_seconds": Key(
            CHECKPOINT_SECONDS,
            checks.non_negative,
            "The shortest time between checkpoints. With 0, every iteration writes one.",
        ),
    },
    "adapt": AdaptSettings.table(),
    "fit": {},
    "exact": {
        "state": Key(None, values.field, "A field: the exact state."),
        "control": Key(None, values.field, "A field: the exact control."),
    },
}


def complete(comm: Comm, given: Mapping[str, Any]) -> Tables:
    """Check a case's tables, and return them with every default filled in."""
    tables = lower_keys("the case", given)
    if (version := tables.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(f"format_version is {version!r}; this fracopt reads {FORMAT_VERSION}.")
    for name in tables:
        if name not in TABLES:
            raise InputError(
                f"Unknown table [{name}]. {_home_of(name) or checks.suggest(name, TABLES)}"
            )
    case: Tables = {}
    for name in TABLES:
        if name == "boundary":
            entries = tables.get(name) or []
            entries = checks.as_list(entries)
            case[name] = [_boundary(f"boundary[{i}]", each) for i, each in enumerate(entries, 1)]
        elif tables.get(name) is None:
            if name in ("mesh", "equation", "solver"):
                case[name] = _table(name, {}, name)
        elif name == "parameters":
            case[name] = parameter_table(tables[name])
        elif name == "fit":
            case[name] = fit_table(tables[name], case)
        else:
            case[name] = _table(name, tables[name], name)
    for unused in check_formulas(case):
        if unused in case.get("fit", {}):
            raise InputError(f"fit.{unused} cannot be fitted, since no formula uses it.")
        warn_once(comm, f"No formula uses parameters.{unused}.")
    _keep_one_source(case["mesh"], tables.get("mesh") or {})
    if is_hull(case["mesh"].get("outline")) and "sensors" not in case:
        raise InputError('mesh.outline = "sensors" is their hull, and there is no [sensors] table.')
    calendar_of(case)
    SolverSettings.picked_from(case["solver"]).refuse_mismatch(comm, "solver.")
    refuse_conflicts(case)
    _check_prior(case)
    _check_control(case)
    if (
        degree_of(case) > 1
        and case["solver"]["mass"] == "lumped"
        and _is_given(tables.get("solver"), "mass")
    ):
        warn_once(comm, "Only degree 1 can be lumped, so the mass matrix is the consistent one.")
    return case


def calendar_of(case: Tables) -> Calendar:
    time = case.get("time", {})
    return Calendar.checked(time.get("start"), time.get("unit"), "time.")


def _home_of(key: str) -> str:
    homes = [table for table, keys in TABLES.items() if key in keys]
    return f"'{key}' belongs under [{'] or ['.join(homes)}]." if homes else ""


def _table(name: str, given: Any, kind: str) -> Tables:
    return values.table(name, given, TABLES[kind], _home_of)


def _is_given(table: Any, key: str) -> bool:
    return lower_keys("", table).get(key) is not None


def _boundary(name: str, given: Any) -> Tables:
    entry = _table(name, given, "boundary")
    own = keys_of(CONDITIONS[entry["type"]])
    for key in [key for key in entry if key not in (*own, "type")]:
        if _is_given(given, key):
            homes = " or ".join(
                f"'{name}'" for name, kind in CONDITIONS.items() if key in keys_of(kind)
            )
            hint = " A Neumann wall takes flux or inflow." * (entry["type"] == "neumann")
            raise InputError(f"{name}.{key} belongs to type = {homes} only.{hint}")
        del entry[key]
    if entry["type"] == "robin" and not _is_given(given, "value"):
        del entry["value"]
    if entry.get("coefficient", 0) is None:
        raise InputError(f"{name}.coefficient is missing. A Robin condition needs one.")
    return entry


def _keep_one_source(mesh: Tables, given: Any) -> None:
    source = next((key for key in MESH_SOURCES if mesh.get(key) is not None), None)
    if source is None:
        raise InputError(f"[mesh] needs a file, an outline, or a shape: {', '.join(SHAPES)}.")
    for key in [
        key for key in mesh if key not in (source, *MESH_SOURCES[source], "refine", "periodic")
    ]:
        if not _is_given(given, key):
            del mesh[key]
        elif key in (*MESH_SOURCES, "n"):
            other = "mesh.shape and mesh.n" if key in ("shape", "n") else f"mesh.{key}"
            raise InputError(f"mesh.{source} stands instead of {other}. Give one or the other.")
        else:
            homes = " or ".join(f"mesh.{s}" for s, keys in MESH_SOURCES.items() if key in keys)
            raise InputError(f"mesh.{key} belongs to {homes}, not to mesh.{source}.")


def _check_prior(case: Tables) -> None:
    if (prior := case.get("prior")) is None:
        return
    if "sensors" not in case:
        raise InputError(
            "[prior] needs [sensors] with readings. For one random field without any, use "
            "source = { white_noise = SEED }."
        )
    if prior["rank"] and "probes" not in case:
        raise InputError("prior.rank ranks the probes, and there is no [probes] table.")


def _check_control(case: Tables) -> None:
    if (control := case.get("control")) is None:
        if case.get("exact", {}).get("control") is not None:
            raise InputError("exact.control needs a [control] table.")
        return
    ControlSettings.picked_from(control).refuse_mismatch(
        "sensors" in case, "time" in case, "control."
    )
    lower, upper = control["lower"], control["upper"]
    if checks.is_number(lower) and checks.is_number(upper) and lower > upper:
        raise InputError(f"control.lower ({lower}) must not exceed control.upper ({upper}).")
