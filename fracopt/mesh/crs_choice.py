"""Chooses a mesh's coordinate system, and checks that it keeps lengths at the site."""

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.mesh.crs import (
    DEGREES,
    NO_CRS,
    get_metres_per_unit,
    is_geographic,
    label,
    normal_form,
    pyproj,
    ranges,
    require_projected,
    source_system,
    system,
    transformed,
)

# Relative errors of lengths: what is worth a warning, and what UTM gives a little beyond its zone.
_MUCH, _IN_A_ZONE = 0.01, 0.002


def choose_crs(
    points: Floats, declared: str | None, requested: str | None
) -> tuple[str | None, list[str]]:
    """Return the system for a mesh on a file's points, and the warnings.

    Only a system that is requested by its code may distort lengths by more than 1%.
    """
    if requested == NO_CRS:
        return NO_CRS, []
    declared = normal_form(declared)
    if not requested and not declared:
        return None, []
    notes: list[str] = []
    if requested and requested != "auto":
        crs = require_projected(requested)
    elif requested or is_geographic(declared):
        crs, notes = _automatic(points, declared, None if is_geographic(declared) else declared)
    else:
        assert declared is not None
        crs = declared
        notes = [
            f"its system {label(crs)} has the unit '{_unit(crs)}', and so have all lengths. For "
            'metres, set crs = "auto". To keep the unit, set crs to the code of that system.'
        ] * (not _is_metric(crs))
    error = _distortion(_in_degrees(points, source_system(points, declared) or crs), crs)
    if error <= _MUCH:
        return crs, notes
    distortion = f"{label(crs)} distorts lengths there by up to {error:.1%}."
    if crs == requested:
        return crs, [f"{distortion} Lengths are those of the requested map, not of the ground."]
    remedy = 'Set crs = "auto" for true lengths, or the code of that system to keep it.'
    if requested or crs != declared:
        remedy = (
            "The site is too wide for a plane. Set crs to the EPSG code of a suitable projection, "
            'or to "none" if the coordinates are lengths.'
        )
    raise InputError(f"{distortion} {remedy}")


def _automatic(points: Floats, declared: str | None, own: str | None) -> tuple[str, list[str]]:
    if (source := source_system(points, declared)) is None:
        raise InputError(
            'crs = "auto" needs longitudes and latitudes, or a file that declares its system. Here '
            f"{ranges(points)}, which cannot be degrees. Give the EPSG code of these coordinates, "
            "or leave crs out."
        )
    site = _in_degrees(points, source)
    local = _local_system(site)
    if own is None:
        return local, []
    if _is_metric(own) and _distortion(site, own) <= max(_MUCH, _distortion(site, local)):
        return own, []
    fault = "distorts lengths there" if _is_metric(own) else "is not in metres"
    return local, [
        f"its system {label(own)} {fault}, so the mesh is in {label(local)}. Files that declare no "
        "system must be in that one, or in degrees."
    ]


def _local_system(site: Floats) -> str:
    """Return the site's UTM zone if that fits, or else a conformal projection about its centre."""
    lon, lat = np.radians(site.T)
    directions = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = directions.min(axis=1) + directions.max(axis=1)
    east, north = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    zone = f"EPSG:{(32601 if north >= 0 else 32701) + int((east + 180) // 6) % 60}"
    near = np.abs((site[:, 0] - east + 180) % 360 - 180).max() < 30
    if near and -80 <= north <= 84 and _distortion(site, zone) <= _IN_A_ZONE:
        return zone
    return f"+proj=stere +lat_0={north:.1f} +lon_0={east:.1f} +datum=WGS84 +units=m"


def _in_degrees(points: Floats, source: str) -> Floats:
    """Return a sample of the points that includes the outermost."""
    xy = points[:, :2]
    rows = np.r_[xy.argmin(axis=0), xy.argmax(axis=0), : len(xy) : len(xy) // 200 + 1]
    return xy[rows] if source == DEGREES else transformed(xy[rows], source, DEGREES)


def _distortion(site: Floats, crs: str) -> float:
    """Return the largest relative error of short lengths, in four directions from each point."""
    starts, step = np.repeat(site, 4, axis=0), 100.0
    azimuths = np.tile([0.0, 45, 90, 135], len(site))
    ends = pyproj().Geod(ellps="WGS84").fwd(*starts.T, azimuths, np.full(len(starts), step))
    first, second = (transformed(x, DEGREES, crs) for x in (starts, np.column_stack(ends[:2])))
    metres = np.linalg.norm(second - first, axis=1) * get_metres_per_unit(crs)
    return float(np.abs(metres / step - 1).max())


def _is_metric(crs: str) -> bool:
    return abs(get_metres_per_unit(crs) - 1) < 1e-4


def _unit(crs: str) -> str:
    return system(crs).axis_info[0].unit_name
