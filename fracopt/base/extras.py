"""Imports the libraries that only some users need, or says which extra installs them."""

from importlib import import_module
from typing import Any

from fracopt.base.errors import InputError

_EXTRA_OF = {
    "openpyxl": "tables",
    "gmsh": "outlines",
    "pyogrio": "outlines",
    "shapely": "outlines",
    "pyproj": "projections",
    "h5netcdf": "rasters",
    "rasterio": "rasters",
    "rioxarray": "rasters",
    "xarray": "rasters",
}
# Gmsh's wheel is built with its windows, and does not bring their libraries.
_REMEDY_OF = {
    "gmsh": " It needs system libraries. On Debian or Ubuntu, run: apt-get install libglu1-mesa "
    "libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"
}


def optional_library(module: str, purpose: str) -> Any:
    """`purpose` begins a sentence, as in "Reading a workbook"."""
    library = module.partition(".")[0]
    try:
        return import_module(module)
    except ModuleNotFoundError:
        raise InputError(
            f"{purpose} needs {library}, which is not installed. In fracopt's folder, run: pip "
            f'install ".[{_EXTRA_OF[library]}]"'
        ) from None
    except (ImportError, OSError) as error:
        raise InputError(
            f"{purpose} needs {library}, which does not load: {str(error).rstrip('.')}."
            f"{_REMEDY_OF.get(library, '')}"
        ) from None
