"""XDMF files, with all fields on one grid, which ParaView and meshio both read."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fracopt.readers.meshes.formats.xdmf import POLYNOMIALS

FORMAT_VERSION = 1
# The HDF5 group with the values of discontinuous fields at each cell's nodes.
POLYNOMIAL_GROUP = "Polynomials"


class Table(NamedTuple):
    dataset: str
    rows: int
    columns: int = 1


@dataclass(frozen=True)
class Grid:
    """A mesh in an HDF5 file, and each field's "Node" or "Cell".

    The `discontinuous` fields are polynomials on each cell, which XDMF shows by their means.
    """

    file: str
    topology: str
    points: Table
    cells: Table
    centres: Mapping[str, str]
    discontinuous: Collection[str] = ()

    def rows(self, name: str) -> int:
        return (self.points if self.centres[name] == "Node" else self.cells).rows

    def xml(self, group: str, index: int = 0, t: float | None = None) -> str:
        """Describe the fields whose datasets are /group/name/index."""

        def element(tag: str, attributes: str, dataset: str, rows: int, columns: int = 1) -> str:
            number = "Int" if tag == "Topology" else "Float"
            item = f'Dimensions="{rows} {columns}" Format="HDF" NumberType="{number}" Precision="8"'
            return (
                f"  <{tag} {attributes}><DataItem {item}>{self.file}:{dataset}</DataItem></{tag}>"
            )

        counts = f'NumberOfElements="{self.cells.rows}" NodesPerElement="{self.cells.columns}"'
        lines = [
            '<Grid Name="mesh" GridType="Uniform">',
            *([] if t is None else [f'  <Time Value="{float(t)!r}"/>']),
            element("Topology", f'TopologyType="{self.topology}" {counts}', *self.cells),
            element("Geometry", f'GeometryType="{"XYZ"[: self.points.columns]}"', *self.points),
        ]
        for name, centre in self.centres.items():
            kind = f'Name="{name}" AttributeType="Scalar" Center="{centre}"'
            if name in self.discontinuous:
                kind += f' {POLYNOMIALS}="{self.file}:/{POLYNOMIAL_GROUP}/{name}/{index}"'
            lines.append(element("Attribute", kind, f"/{group}/{name}/{index}", self.rows(name)))
        return "\n".join([*lines, "</Grid>\n"])


def write_xdmf(path: Path, grids: Iterable[str], in_time: bool = False) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.write('<?xml version="1.0" encoding="utf-8"?>\n')
        file.write(f'<Xdmf Version="3.0" FracoptFormatVersion="{FORMAT_VERSION}">\n<Domain>\n')
        file.write(
            '<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n' * in_time
        )
        file.writelines(grids)
        file.write("</Grid>\n" * in_time + "</Domain>\n</Xdmf>\n")
