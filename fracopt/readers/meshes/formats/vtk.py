"""VTK's formats, through VTK's own readers, which are imported only when they are needed."""

import html
import locale
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from scipy.spatial import KDTree

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.mesh.connectivity import components
from fracopt.mesh.soundness import require_known_nodes
from fracopt.readers.errors import reject
from fracopt.readers.hdf5 import open_hdf5
from fracopt.readers.meshes.raw import Block, RawFrame, RawMesh, estimate_roundoff
from fracopt.readers.paths import find_file
from fracopt.readers.text import decode, read_bytes

# By kind, VTK's numbers for its types of cell.
_CODES = {
    "vertex": (1, 2),
    "line": (3, 4, 21, 35, 68),
    "triangle": (5, 6, 22, 34, 69),
    "polygon": (7,),
    "pixel": (8,),
    "quad": (9, 23, 28, 30, 70),
    "tetra": (10, 24, 71),
    "voxel": (11,),
    "hexahedron": (12, 25, 29, 33, 72),
    "wedge": (13, 26, 31, 32, 73),
    "pyramid": (14, 27, 37, 74),
    "polyhedron": (15, 16, 41, 42),
}
_KINDS = {number: kind for kind, numbers in _CODES.items() for number in numbers}
# Types that are chains of simple cells, with the nodes of each link.
_CHAINS = {2: 1, 4: 2, 6: 3}
_DATA_SETS = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_GHOSTS, _DUPLICATE_OR_HIDDEN_CELL, _HIDDEN_POINT = "vtkGhostType", 1 | 32, 2
_LISTS = ("Collection", "vtkMultiBlockDataSet", "vtkPartitionedDataSet")
_HEADER_BYTES = 2**16
_MERGE_BLOCKS = "In ParaView, apply Merge Blocks and save the result as VTU."
_FIELDS = re.compile(rb"<(P?(?:Point|Cell)Data)\b[^>]*(?<!/)>(.*?)</\1", re.DOTALL)
_NAME = re.compile(rb"""<P?DataArray\b[^>]*?\sName\s*=\s*(["'])(.*?)\1""")


def read_vtk_xml(path: Path) -> RawMesh:
    raw = _read_xml(path)
    listed = _list_files(path) if _get_type(read_bytes(path, _HEADER_BYTES)) == "Collection" else {}
    last, loaded = max(listed, default=0), [name for table in raw.list_tables() for name in table]

    def list_fields(t: float) -> list[str]:
        return loaded if t == last and len(listed[t]) == 1 else _list_fields(path, listed[t])

    def read_frame(t: float, name: str) -> RawMesh:
        files = (f for f in listed[t] if len(listed[t]) == 1 or name in _list_fields(path, [f]))
        return _join_pieces(_merge_copies(path, files, name, t))

    raw.frames = lambda: [
        RawFrame(t, partial(list_fields, t), partial(read_frame, t)) for t in listed
    ]
    return raw


def _list_files(path: Path) -> dict[float, list[str]]:
    """Return the files of a collection by their time."""
    listed: dict[float, list[str]] = {}
    for element in ElementTree.parse(path).iter("DataSet"):
        if file := element.get("file"):
            listed.setdefault(float(element.get("timestep") or 0), []).append(file)
    return listed


def _list_fields(path: Path, files: list[str]) -> list[str]:
    """Return the fields of files that `path` lists, from their markup alone."""
    names = []
    for file in (find_file(path, name) for name in files):
        data = read_bytes(file, _HEADER_BYTES)
        if _get_type(data) in _LISTS:
            names += _list_fields(file, list(chain(*_list_files(file).values())))
            continue
        data = data if b"<AppendedData" in data else read_bytes(file)
        for _, arrays in _FIELDS.findall(data.split(b"<AppendedData", 1)[0]):
            names += [html.unescape(decode(name)) for _, name in _NAME.findall(arrays)]
    return [name for name in names if name != _GHOSTS]


def read_vtk_legacy(path: Path) -> RawMesh:
    data = read_bytes(path)
    if declared := re.search(rb"\n(?:POINTS|CELLS|POLYGONS) +(\d{9,})", data):
        _check_count(int(declared[1]), len(data))
    dataset = re.search(rb"\n(?:ASCII|BINARY)\s+(?:DATASET +(\w+)\s|(FIELD) )", data[:1024], re.I)
    if dataset and not re.search(
        rb"GRID|POINTS|POLYDATA", name := (dataset[1] or dataset[2]).upper()
    ):
        raise reject(f"it is a VTK file of the type {name.decode()}", _MERGE_BLOCKS)
    reader = _import_vtk("vtkIOLegacy").vtkDataSetReader()
    for kind in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    if not data[-1:].isspace() and b"\0" not in data:
        # If text stops within a number, VTK leaves the rest of the array unset, and says nothing.
        reader.ReadFromInputStringOn()
        reader.SetInputString(data + b"\n")
    return _read(reader, path)


def read_vtk_hdf(path: Path) -> RawMesh:
    with open_hdf5(path) as file:
        times = np.ravel(file.get("VTKHDF/Steps/Values", ())).tolist()

    reader = _import_vtk("vtkIOHDF").vtkHDFReader()  # it keeps a mesh that the steps share

    def read(step: int, name: str = "") -> RawMesh:
        if times:
            reader.SetStep(step)
        return _read(reader, path)

    raw = read(len(times) - 1)
    names = [name for table in raw.list_tables() for name in table]
    raw.frames = lambda: [RawFrame(t, names.copy, partial(read, i)) for i, t in enumerate(times)]
    return raw


def _get_type(data: bytes) -> str:
    match = re.search(rb"""<VTKFile[^>]*?\stype\s*=\s*["'](\w+)""", data)
    return match[1].decode() if match else ""


def _read_xml(path: Path) -> RawMesh:
    return _join_pieces(_iter_pieces(path, allow_lists=True))


def _iter_pieces(path: Path, allow_lists: bool) -> Iterator[RawMesh]:
    kind = _get_type(data := read_bytes(path))
    if not kind or b"</VTKFile>" not in data[-4096:]:
        raise InputError("it is truncated: it does not end with </VTKFile>.")
    if kind in _LISTS and allow_lists:
        listed = _list_files(path)
        files = listed.get(max(listed, default=0), [])
        if kind == "Collection":
            yield from _merge_copies(path, files)
        else:
            yield from (
                p for file in files for p in _iter_pieces(find_file(path, file), allow_lists=False)
            )
    elif kind in ("PUnstructuredGrid", "PPolyData") and allow_lists:
        for element in ElementTree.parse(path).iter("Piece"):
            yield from _iter_pieces(find_file(path, element.attrib["Source"]), allow_lists=False)
    elif kind in _DATA_SETS or kind[1:] in _DATA_SETS[2:]:
        markup = data.split(b"<AppendedData", 1)[0]
        counts = re.findall(rb"""NumberOf(?:Points|Cells|Polys)\s*=\s*["']\s*(\d+)""", markup)
        # No compressor of VTK's packs a mesh more than a thousandfold.
        _check_count(max(map(int, counts), default=0), 1000 * len(data))
        piece_count = len(re.findall(rb"<Piece\b", markup)) if kind in _DATA_SETS[:2] else 1
        for piece in range(piece_count):
            reader = getattr(_import_vtk("vtkIOXML"), f"vtkXML{kind}Reader")()
            yield _read(reader, path, piece, piece_count)
    else:
        raise reject(f"it is a VTK file of the type {kind}", _MERGE_BLOCKS)


def _check_count(count: int, max_count: int) -> None:
    if count > max_count:
        raise InputError(f"it is damaged: it announces {count} entries, more than it can hold.")


def _import_vtk(name: str) -> Any:
    return import_module(f"vtkmodules.{name}")


@contextmanager
def _raise_vtk_errors() -> Iterator[None]:
    """VTK prints its errors, and returns a partial result. Its legacy reader resets the locale."""
    core = _import_vtk("vtkCommonCore")
    window, logger = core.vtkStringOutputWindow(), core.vtkLogger
    with ExitStack() as restore:
        restore.callback(locale.setlocale, locale.LC_ALL, locale.setlocale(locale.LC_ALL))
        restore.callback(window.SetInstance, window.GetInstance())
        restore.callback(window.SetGlobalWarningDisplay, window.GetGlobalWarningDisplay())
        restore.callback(logger.SetStderrVerbosity, logger.GetCurrentVerbosityCutoff())
        window.SetInstance(window)
        window.SetGlobalWarningDisplay(1)
        logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
        yield
    output = window.GetOutput()
    output = output.decode(errors="replace") if isinstance(output, bytes) else output
    for message in re.split(r"^(?:ERROR|Warning|Generic Warning): In .*\n", output, flags=re.M):
        if message.strip() and "file version" not in message.lower():
            cause = re.sub(r"^\w+ \(\w+\): ", "", " ".join(message.split()))
            raise InputError(f"it is truncated or damaged. VTK says: {cause[:160]}")


def _read(reader: Any, path: Path, piece: int = 0, piece_count: int = 1) -> RawMesh:
    with _raise_vtk_errors():
        reader.SetFileName(str(path))
        reader.UpdatePiece(piece, piece_count, 0)
    if (grid := reader.GetOutputDataObject(0)) is None:
        raise InputError("it is truncated, or holds no single mesh. In ParaView, save it as VTU.")
    return _convert_dataset(grid)


def _convert_dataset(grid: Any) -> RawMesh:
    if grid.IsA("vtkPartitionedDataSet"):
        parts = map(grid.GetPartition, range(grid.GetNumberOfPartitions()))
        return _join_pieces([_convert_dataset(part) for part in parts if part])
    if not grid.IsA("vtkDataSet"):
        raise reject(f"it holds a {grid.GetClassName()}", _MERGE_BLOCKS)
    if not grid.GetNumberOfCells():
        return RawMesh(np.zeros((0, 3)), [])
    if not grid.IsA("vtkUnstructuredGrid"):
        with _raise_vtk_errors():
            convert = _import_vtk("vtkFiltersCore").vtkAppendFilter()
            if not grid.IsA("vtkPointSet"):
                convert.SetOutputPointsPrecision(convert.DOUBLE_PRECISION)
            convert.AddInputData(grid)
            convert.Update()
            convert.GetOutput().GetFieldData().PassData(grid.GetFieldData())
            grid = convert.GetOutput()
    return _convert_grid(grid)


def _to_numpy(array: Any) -> Floats:
    return _import_vtk("util.numpy_support").vtk_to_numpy(array).copy()


def _get_arrays(data: Any) -> dict[str, Floats]:
    """Return the arrays of numbers. Those of strings or bits are left out."""
    arrays = (data.GetArray(index) for index in range(data.GetNumberOfArrays()))
    return {a.GetName() or "": _to_numpy(a) for a in arrays if a and not a.IsA("vtkBitArray")}


def _convert_grid(grid: Any) -> RawMesh:
    raw = RawMesh(
        _to_numpy(grid.GetPoints().GetData()), [], fields=_get_arrays(grid.GetPointData())
    )
    cells, fields = grid.GetCells(), _get_arrays(grid.GetCellData())
    starts, nodes = _to_numpy(cells.GetOffsetsArray()), _to_numpy(cells.GetConnectivityArray())
    types, widths = _to_numpy(grid.GetCellTypes()), np.diff(starts)
    ghosts = fields.pop(_GHOSTS, 0 * types).astype(int)
    is_visible = (ghosts & _DUPLICATE_OR_HIDDEN_CELL == 0) & (types != 0)
    hidden = np.flatnonzero(raw.fields.pop(_GHOSTS, np.zeros(0)).astype(int) & _HIDDEN_POINT)
    if len(hidden):
        is_visible &= ~np.logical_or.reduceat(np.isin(nodes, hidden), starts[:-1])
    shapes = types.astype(np.int64) << 32 | widths
    for shape in np.unique(shapes[is_visible]):
        rows = np.flatnonzero((shapes == shape) & is_visible)
        number, table = types[rows[0]], nodes[starts[rows, None] + np.arange(widths[rows[0]])]
        if number not in _KINDS:
            hint = "In ParaView, apply Tetrahedralize."
            raise reject(f"it has cells of VTK's type {number}", hint)
        if number in _CHAINS:
            links = np.lib.stride_tricks.sliding_window_view(table, _CHAINS[number], axis=1)
            rows, table = np.repeat(rows, links.shape[1]), links.reshape(-1, _CHAINS[number])
        block_fields = {name: values[rows] for name, values in fields.items()}
        raw.blocks.append(Block(_KINDS[number], table, fields=block_fields))
    for name, entry in _get_arrays(grid.GetFieldData()).items():
        if entry.size == 2 and entry.dtype.kind in "iu":  # a Gmsh group's number and dimension
            raw.names.setdefault(int(entry.flat[1]), {})[name] = int(entry.flat[0])
    return raw


def _merge_copies(
    path: Path, files: Iterable[str], name: str | None = None, t: float = 0
) -> list[RawMesh]:
    """Read a collection's files of the time `t`: pieces, or DOLFINx's copies of one mesh.

    Each copy adds its fields. They override previous ones, except that `name` must not differ.
    """
    pieces: list[RawMesh] = []
    for mesh in (_read_xml(find_file(path, file)) for file in files):
        if (first := next((piece for piece in pieces if piece.has_mesh_of(mesh)), None)) is None:
            pieces.append(mesh)
            continue
        for table, fields in zip(first.list_tables(), mesh.list_tables(), strict=True):
            if name and not np.array_equal(table.get(name, ()), fields.get(name, ())):
                raise InputError(f"it has different frames for t = {t:g}. Write each time once.")
            table.update(fields)
    return pieces


def _join_pieces(all_pieces: Iterable[RawMesh]) -> RawMesh:
    """Merge the nodes that pieces share. Nodes that coincide within one piece stay separate."""
    pieces = [piece for piece in all_pieces if piece.blocks]
    if len(pieces) < 2:
        return pieces[0] if pieces else RawMesh(np.zeros((0, 3)), [])
    sizes = [len(piece.points) for piece in pieces]
    points = np.vstack([piece.points for piece in pieces])
    owners = np.repeat(range(len(sizes)), sizes)
    is_used, blocks_by_layout = np.zeros(len(points), bool), defaultdict(list)
    for piece, offset in zip(pieces, np.cumsum([0, *sizes]), strict=False):
        for block in piece.blocks:
            require_known_nodes(block.nodes, len(piece.points))
            block.nodes = block.nodes + offset
            is_used[block.nodes] = True
            blocks_by_layout[block.kind, block.nodes.shape[1], *block.fields].append(block)

    # Ghost points belong to no remaining cell, and their values may be stale.
    used, tolerance = np.flatnonzero(is_used), max(estimate_roundoff(p.points) for p in pieces)
    pairs = used[KDTree(points[used]).query_pairs(tolerance, output_type="ndarray")]
    pairs = pairs[owners[pairs[:, 0]] != owners[pairs[:, 1]]]
    new_nodes = components(pairs[:, 0], pairs[:, 1], len(points))[1]
    first = np.unique(new_nodes, return_index=True)[1]

    raw = RawMesh(points[first], [], pieces[0].names)
    for name in pieces[0].fields:
        if all(name in piece.fields for piece in pieces):
            raw.fields[name] = np.concatenate([piece.fields[name] for piece in pieces])[first]
    for (kind, _, *names), blocks in blocks_by_layout.items():
        nodes = new_nodes[np.vstack([block.nodes for block in blocks])]
        fields = {name: np.concatenate([block.fields[name] for block in blocks]) for name in names}
        raw.blocks.append(Block(kind, nodes, fields=fields))
    return raw
