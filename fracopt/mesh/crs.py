"""Coordinate reference systems: brings the points of every file into the mesh's own."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.extras import optional_library

# Longitude and latitude. Here x is always the longitude or the easting, whatever a system declares.
DEGREES = "EPSG:4326"
# The value of `crs` with which all coordinates are used as they are, whatever a file declares.
NO_CRS = "none"
# Up to it, a degree of longitude and a degree of latitude differ in length by less than 1%.
_MAX_ISOTROPIC_LATITUDE = 10


def pyproj() -> Any:
    return optional_library("pyproj", "Projecting coordinates")


def check_crs(name: str, value: Any) -> str:
    """Return "auto", "none" or a code such as "EPSG:32633". The code is looked up on use."""
    text = str(value).strip().lower() if isinstance(value, str | Integral) else ""
    if text in ("auto", NO_CRS):
        return text
    if code := re.fullmatch(r"(?:epsg\s*:?\s*)?0*([1-9][0-9]{3,5})", text):
        return f"EPSG:{code[1]}"
    raise InputError(
        f'{name} must be "auto", "none" or an EPSG code, such as 32633, not {value!r}.'
    )


def crs_argument(value: Any) -> str | None:
    """Check `crs=`, which may also be a definition, as the `crs` of another domain may be."""
    if value is None or (isinstance(value, str) and re.match(r"\+proj=|[A-Z_]+\[", value)):
        return value
    return check_crs("crs", value)


def has_projection(crs: str | None) -> bool:
    """Return whether files are projected to a mesh with this `crs`."""
    return crs not in (None, NO_CRS)


@lru_cache
def system(crs: str) -> Any:
    """Return pyproj's object for the horizontal part of a system."""
    library = pyproj()
    try:
        return library.CRS(crs).to_2d()
    except library.exceptions.CRSError:
        raise InputError(f"{crs[:60]} is not a known coordinate system.") from None


def get_metres_per_unit(crs: str) -> float:
    return system(crs).axis_info[0].unit_conversion_factor


def label(crs: str) -> str:
    """Name a system in a message."""
    if crs.startswith("+proj"):
        return f"'{crs}'"
    return f"{crs} ({system(crs).name})" if len(crs) < 20 else f"'{system(crs).name}'"


def is_geographic(crs: str | None) -> bool:
    return crs is not None and (crs == DEGREES or system(crs).is_geographic)


def normal_form(declared: str | None) -> str | None:
    """Return a file's system by its code, if it has one; or None if it has no place on Earth."""
    if declared is None or declared == DEGREES:
        return declared
    found = system(declared)
    if not (found.is_projected or found.is_geographic) or "undefined" in found.name.lower():
        return None
    code = found.to_epsg()
    return f"EPSG:{code}" if code else declared


def require_projected(crs: str) -> str:
    if crs != NO_CRS and not system(crs).is_projected:
        raise InputError(
            f"crs must be a projected system, whose coordinates are lengths, and {label(crs)} is "
            'not. It names the system of the mesh, not that of the files. Try crs = "auto".'
        )
    return crs


@contextmanager
def _offline() -> Iterator[None]:
    """PROJ would download the grids of datum shifts, if the user's settings allow that."""
    network = pyproj().network
    before = network.is_network_enabled()
    network.set_network_enabled(False)
    try:
        yield
    finally:
        network.set_network_enabled(before)


@lru_cache
def _transformer(source: str, target: str) -> Any:
    library = pyproj()
    try:
        return library.Transformer.from_crs(system(source), system(target), always_xy=True)
    except library.exceptions.ProjError:
        raise InputError(f"{label(source)} cannot be converted to {label(target)}.") from None


def transformed(points: Floats, source: str, target: str) -> Floats:
    """Return rows of x and y in another system. Further columns stay as they are."""
    moved = np.array(points, float)
    with _offline():
        # pyproj takes an array of one number for a scalar, of which NumPy warns.
        x, y = moved[0, :2] if len(moved) == 1 else moved[:, :2].T
        moved[:, :2] = np.column_stack(_transformer(source, target).transform(x, y))
    if not np.isfinite(moved[:, :2]).all():
        raise InputError(f"some of its points have no place in {label(target)}.")
    return moved


def could_be_degrees(points: Floats) -> bool:
    x, y = points[:, :2].T
    slack = 1e-6  # files that end at the antimeridian or a pole often overshoot by a rounding
    return bool(((np.abs(x - 90) <= 270 + slack) & (np.abs(y) <= 90 + slack)).all())


def source_system(points: Floats, declared: str | None) -> str | None:
    """Return the system to project points from, or None if they are lengths in an unknown one."""
    declared = normal_form(declared)
    if is_geographic(declared) and not could_be_degrees(points):
        raise InputError(
            f"its coordinates are said to be degrees, but {ranges(points)}. Check that the "
            'longitude and the latitude are not swapped. If they are lengths, set crs = "none".'
        )
    return declared or (DEGREES if could_be_degrees(points) else None)


def ranges(points: Floats) -> str:
    (x0, y0), (x1, y1) = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
    return f"x is {x0:.8g} to {x1:.8g}, and y is {y0:.8g} to {y1:.8g}"


def in_system(points: Floats, declared: str | None, crs: str | None) -> tuple[Floats, list[str]]:
    """Return a file's points in the mesh's system `crs`, and the warnings.

    `declared` is the system that the file states, or `DEGREES` for columns such as lon and lat.
    """
    if crs == NO_CRS:
        return points, []
    if crs is None:
        return points, check_unprojected_degrees(points) if is_geographic(declared) else []
    source = source_system(points, declared) or crs
    return points if source == crs else transformed(points, source, crs), []


def check_unprojected_degrees(points: Floats) -> list[str]:
    """Accept degrees as a unit of length only where it is the same in x and y. Return warnings."""
    if np.abs(points[:, 1]).max(initial=0) > _MAX_ISOTROPIC_LATITUDE:
        raise InputError(
            "its coordinates are longitudes and latitudes, and the mesh has no crs. Set crs to the "
            'EPSG code of the mesh, to "auto" if the mesh is in degrees too, or to "none" to use '
            "degrees as lengths."
        )
    return ['its longitudes and latitudes are used as lengths. For metres, set crs = "auto".']
