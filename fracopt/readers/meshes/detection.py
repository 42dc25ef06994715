"""Which reader a file needs. Its contents decide, whatever its extension."""

import codecs
import gzip
import re
from collections.abc import Callable
from pathlib import Path

from fracopt.base.errors import InputError
from fracopt.readers.errors import wrap_read_errors
from fracopt.readers.hdf5 import open_hdf5
from fracopt.readers.meshes.formats.abaqus.read import read_abaqus
from fracopt.readers.meshes.formats.exodus import read_exodus
from fracopt.readers.meshes.formats.fenics_xml import read_fenics_xml
from fracopt.readers.meshes.formats.gmsh import read_gmsh
from fracopt.readers.meshes.formats.med import read_med
from fracopt.readers.meshes.formats.medit import read_medit, read_medit_binary
from fracopt.readers.meshes.formats.ply import read_ply
from fracopt.readers.meshes.formats.stl_obj import is_binary_stl, read_obj, read_stl
from fracopt.readers.meshes.formats.vtk import read_vtk_hdf, read_vtk_legacy, read_vtk_xml
from fracopt.readers.meshes.formats.xdmf import read_xdmf
from fracopt.readers.meshes.raw import RawMesh
from fracopt.readers.text import read_bytes

type Reader = Callable[..., RawMesh]
_COMMENTS = rb"(?:\s*+#[^\n]*+\n)*+\s*+"
_OBJ_PREAMBLE = rb"(?:(?:mtllib|usemtl|[ogs])\b[^\n]*\n" + _COMMENTS + rb")*+"
# A deck may begin with any keyword, and so may the comments above a table.
_MESH_KEYWORD = rb"[ \t]*\*[ \t]*(?:heading|preprint|node|element|part|include)[ \t]*[,\r\n]"
# Patterns in a file's first bytes. The earliest match decides.
_SIGNATURES: dict[bytes, Reader] = {
    rb"\$MeshFormat": read_gmsh,
    rb"# vtk DataFile": read_vtk_legacy,
    rb"<VTKFile": read_vtk_xml,
    rb"<Xdmf": read_xdmf,
    rb"<dolfin": read_fenics_xml,
    rb"\A" + _COMMENTS + rb"MeshVersionFormatted": read_medit,
    rb"\A(?:\x01\0\0\0[\x01-\x04]\0\0\0|\0\0\0\x01\0\0\0[\x01-\x04])": read_medit_binary,
    rb"\A(?s:.*[\r\n])?" + _MESH_KEYWORD: read_abaqus,
    rb"\ACDF[\x01\x02\x05](?s:.*)\0(?:\x0anum_el_blk|[\x08-\x0c]connect\d)": read_exodus,
    rb"\Aply\r?\n": read_ply,
    rb"\A\s*solid\b[^\n]*\n\s*facet\b": read_stl,
    rb"\A" + _COMMENTS + _OBJ_PREAMBLE + rb"v[nt]?\s+[-+.\d]": read_obj,
}
_HDF5_KEYS: dict[str, Reader] = {
    "ENS_MAA": read_med,
    "VTKHDF": read_vtk_hdf,
    r"eb_prop1|connect\d+": read_exodus,
}
_MESH_SUFFIXES = (".xdmf", ".vtu", ".vtk", ".vtp", ".vti", ".pvtu", ".pvd", ".stl", ".med")
_SUPPORTED_FORMATS = (
    "Meshes are read from Gmsh, XDMF, VTK, Abaqus, MED, Medit, Exodus, FEniCS XML, STL, OBJ and "
    "PLY files, and fields also from CSV, XLSX, GeoTIFF, ESRI grids and NetCDF. Convert the file "
    "with Gmsh, meshio or ParaView. A geometry or a script is never run: mesh it with Gmsh first."
)


def _read_header(path: Path) -> bytes:
    return read_bytes(path, 2**16).removeprefix(codecs.BOM_UTF8)


def find_reader(path: Path) -> Reader | None:
    header = b"" if path.is_dir() else _read_header(path)
    if header.startswith(b"\x89HDF"):
        with wrap_read_errors(path), open_hdf5(path) as file:
            readers = (r for key, r in _HDF5_KEYS.items() for n in file if re.fullmatch(key, n))
            return next(readers, None)
    if header.startswith(b"\x1f\x8b"):
        with wrap_read_errors(path), gzip.open(path) as file:
            return read_fenics_xml if b"<dolfin" in file.read(4096) else None
    if is_binary_stl(path, header):
        return read_stl
    # A signature that follows binary data belongs to a member of an archive.
    text = header.partition(b"\0")[0]
    readers_by_offset: dict[int, Reader] = {}
    for signature, reader in _SIGNATURES.items():
        match = re.search(signature, text if reader is read_abaqus else header, re.IGNORECASE)
        if match and match.start() <= min(4096, len(text)):
            readers_by_offset.setdefault(match.start(), reader)
    if readers_by_offset:
        return readers_by_offset[min(readers_by_offset)]
    # A deck's mesh may follow any number of other cards.
    return read_abaqus if path.suffix.lower() == ".inp" and text.lstrip()[:1] == b"*" else None


def is_table(path: Path) -> bool:
    """Return whether a file is text, in any encoding, and in no mesh format."""
    if path.is_dir() or find_reader(path) or path.suffix.lower() in _MESH_SUFFIXES:
        return False
    if b"\0" not in (header := _read_header(path)):
        return True
    from charset_normalizer import is_binary

    return not is_binary(header)


def read_raw(path: Path, mesh: RawMesh | None = None) -> RawMesh:
    """Read a whole file on this rank. If `mesh` is given, the file may hold only tags for it."""
    if (reader := find_reader(path)) is None:
        raise InputError(f"{path} is empty, or its format is not supported. {_SUPPORTED_FORMATS}")
    with wrap_read_errors(path):
        return reader(path, mesh) if reader in (read_xdmf, read_fenics_xml) else reader(path)
