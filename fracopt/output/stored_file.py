"""Reads the HDF5 file behind a result or a checkpoint. Each rank reads its own share."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import basix
import h5py
import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError
from fracopt.base.exchange import share_of
from fracopt.base.machine.shared_file import SharedFile
from fracopt.base.parallel import Comm, ask_root, on_root, shared_errors
from fracopt.mesh.cells import corner_count
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.polynomials import lagrange
from fracopt.mesh.serial import Curvature, MeshWithFields, SerialMesh, distribute
from fracopt.mesh.soundness import refuse_branching_across, require_known_nodes, require_sound
from fracopt.output.field_file import CELL_NODES, NODES, from_vtk_order, rows_a_cell_in
from fracopt.output.xdmf import FORMAT_VERSION, POLYNOMIAL_GROUP
from fracopt.readers.hdf5 import open_hdf5, open_shared, select_rows

# The fields that give a piece's nodes and cells their rows in the file.
ROWS = {"Node": "row of the node", "Cell": "row of the cell"}
_GROUPS = {"Node": "node_fields", "Cell": "cell_fields"}


class StoredFile:
    """It stays open, so a later run into its folder changes nothing here. All is collective.

    Attributes:
        centres: "Node" or "Cell", for each field.
        cell_type, cell_count: Of its mesh.
        degree: That of its nodal fields.
    """

    def __init__(self, comm: Comm, path: Path) -> None:
        self.comm, self.path = comm, path
        with self._damage_refused():
            if not on_root(comm, path.exists):
                raise FileNotFoundError
            self.file = SharedFile(comm, path)
            contents = on_root(comm, self._contents)
        self.centres, self.cell_type, self.cell_count, self.degree, self._rows_a_cell = contents

    def piece(self, *names: str) -> MeshWithFields | None:
        """Return a share of the cells, if this rank has any, with these fields and the `ROWS`.

        Above degree 1 the nodal ones are `polynomials`, at the nodes of the state's element.
        """
        with self._damage_refused():
            with shared_errors(self.comm):
                piece = self._piece(names)
            refuse_branching_across(self.comm, piece.mesh if piece else None, _node_rows(piece))
        return piece

    def domain(self) -> GroupedMesh:
        """Distribute the mesh. Its nodes and cells keep their rows as their input numbers."""
        self.piece()  # which checks it
        with self._damage_refused(), shared_errors(self.comm):
            share = None
            if self.file.descriptor >= 0:
                with open_shared(self.file) as file:
                    points = file["points"][self._share(file["points"])]
                    share = self._mesh(file, points, self._cells(file))
        return distribute(self.comm, share).of_degree(self.degree)

    def values(self, name: str, rows: Indices) -> Floats:
        rows = rows * (self._rows_a_cell if self.centres[name] == "Cell" else 1)
        with self._damage_refused():
            return read_rows(self.file, f"{_GROUPS[self.centres[name]]}/{name}", rows).ravel()

    def read_polynomials(self, cells: Indices) -> dict[str, Floats]:
        """Return the values of the discontinuous fields at these cells' nodes."""

        def list_names() -> list[str]:
            with open_shared(self.file) as file:
                return list(file.get(POLYNOMIAL_GROUP, ()))

        with self._damage_refused():
            names = on_root(self.comm, list_names)
            return {n: read_rows(self.file, f"{POLYNOMIAL_GROUP}/{n}/0", cells) for n in names}

    def nodes_of(self, cells: Indices) -> Indices:
        """Above degree 1, return the rows of these cells' nodes."""
        with self._damage_refused():
            rows = read_rows(self.file, CELL_NODES, cells)
            return rows.reshape(len(cells), lagrange(self.cell_type, self.degree).size)

    def record(self, name: str) -> Any:
        """Return a text of JSON that the file holds beside its fields, or None."""

        def read() -> Any:
            with open_shared(self.file) as file:
                return _record_in(file, name)

        with self._damage_refused():
            return on_root(self.comm, read)

    def _contents(self) -> tuple[dict[str, str], str, int, int, int]:
        with open_shared(self.file) as file:
            require_known_version(self.path, file.attrs["format_version"])
            degree, each, centres = int(file.attrs.get("degree", 1)), rows_a_cell_in(file), {}
            points, cells = file["points" if degree == 1 else NODES], len(file["cells"])
            counts = {"Node": len(points), "Cell": cells * each}
            if not counts["Cell"]:
                raise ValueError("it has no cells")
            for centre, group in _GROUPS.items():
                for name, values in file.get(group, {}).items():
                    if values is None:
                        raise ValueError(f"it has lost {name}")
                    if values.size != counts[centre]:
                        raise ValueError(f"{name} has {values.size} values, not {counts[centre]}")
                    centres[name] = centre
            return centres, str(file.attrs["cell_type"]), cells, degree, each

    def _piece(self, names: tuple[str, ...]) -> MeshWithFields | None:
        if self.file.descriptor < 0:
            return None
        with open_shared(self.file) as file:
            if not len(cells := self._cells(file)):
                return None
            require_known_nodes(cells, len(file["points"]))
            used, renumbered = np.unique(cells, return_inverse=True)
            mesh = self._mesh(
                file, select_rows(file["points"], used), renumbered.reshape(cells.shape)
            )
            rows = {"Node": used, "Cell": self._share(file["cells"]).start + np.arange(len(cells))}
            fields = {centre: {ROWS[centre]: own} for centre, own in rows.items()}
            rows["Cell"], polynomials = rows["Cell"] * self._rows_a_cell, {}
            if self.degree > 1:
                rows["Node"] = polynomials[ROWS["Node"]] = file[CELL_NODES][
                    self._share(file["cells"])
                ]
                require_known_nodes(rows["Node"], len(file[NODES]))
            for name in names:
                wanted = rows[centre := self.centres[name]]
                values = select_rows(file[_GROUPS[centre]][name], wanted.ravel()).reshape(
                    wanted.shape
                )
                (fields[centre] if wanted.ndim == 1 else polynomials)[name] = values
        require_sound(mesh)
        return MeshWithFields(mesh, fields["Node"], fields["Cell"], polynomials)

    def _share(self, dataset: h5py.Dataset) -> slice:
        return share_of(len(dataset), self.comm.size if self.file.is_shared else 1, self.comm.rank)

    def _cells(self, file: h5py.File) -> Indices:
        if "curved_cells" in file:
            return file["curved_cells"][self._share(file["cells"])]
        cells = file["cells"][self._share(file["cells"])]
        return cells[:, from_vtk_order(self.cell_type, cells.shape[1])]

    def _mesh(self, file: h5py.File, points: Floats, cells: Indices) -> SerialMesh:
        corners = corner_count(self.cell_type)
        mesh = SerialMesh(
            self.cell_type, points[:, : file.attrs["coordinates"]], cells[:, :corners]
        )
        if cells.shape[1] > corners:
            variant = int(file.attrs.get("variant", int(basix.LagrangeVariant.gll_warped)))
            mesh.curvature = Curvature(cells, variant)
        return mesh

    @contextmanager
    def _damage_refused(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise InputError(f"Cannot read {self.path}: it is missing.") from None
        except MemoryError, _UnknownVersion:
            raise
        except Exception as error:  # damage shows as every kind of exception
            cause = str(error).rstrip(".")
            raise InputError(
                f"Cannot read {self.path}: it is damaged, or not fracopt's ({cause})."
            ) from None


def _node_rows(piece: MeshWithFields | None) -> Indices:
    return piece.node_fields[ROWS["Node"]] if piece else np.zeros(0, np.int64)


def read_rows(file: SharedFile, dataset: str, rows: Indices) -> Floats:
    """Return the rows that each rank wants of a field. Collective."""

    def read(wanted: Indices) -> Floats:
        with open_shared(file) as opened:
            return select_rows(opened[dataset], wanted)

    if not file.is_shared:
        return ask_root(file.comm, rows, read)
    with shared_errors(file.comm):
        return read(rows)


class _UnknownVersion(InputError):
    pass


def require_known_version(path: Path, version: object) -> None:
    if version != FORMAT_VERSION:
        raise _UnknownVersion(
            f"{path} has format_version {version}, and this fracopt reads version "
            f"{FORMAT_VERSION}. Use the fracopt that wrote it, or a later one."
        )


@contextmanager
def damage_refused(message: str) -> Iterator[None]:
    """Damage shows as every kind of exception. The message gets it in brackets."""
    try:
        yield
    except Exception as error:
        raise InputError(f"{message} ({error}).") from None


def read_record(path: Path, name: str) -> Any:
    """Like `StoredFile.record`, for one rank."""
    with damage_refused(f"Cannot read {path}: it is damaged"), open_hdf5(path) as file:
        return _record_in(file, name)


def _record_in(file: h5py.File, name: str) -> Any:
    return json.loads(file[name][()]) if name in file else None
