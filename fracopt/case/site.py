"""Builds a case's mesh, and places its sensors and probes on it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from fracopt.base.parallel import Comm
from fracopt.case.tables.loading import Case
from fracopt.case.tables.model import degree_of
from fracopt.control.dynamics.transient import require_memory_in_time
from fracopt.equations.prior import get_columns
from fracopt.fem.observation import require_fitting
from fracopt.fem.probes import Probes
from fracopt.fem.sensors import Sensors
from fracopt.mesh.capacity import require_memory
from fracopt.mesh.curving import bent_onto_boundary
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.periodic.seams import with_seams
from fracopt.mesh.refinement.uniform import Refinement
from fracopt.mesh.shapes import SHAPES
from fracopt.readers.meshes.read import load_mesh
from fracopt.readers.outlines.drawing import PointSet
from fracopt.readers.outlines.read import create_outline_mesh, is_hull
from fracopt.readers.tables.read import SensorTable, read_sensor_table
from fracopt.readers.tables.types import SensorOptions, Space, split_names

_MARGIN_RANGES = 2


class Site(NamedTuple):
    domain: GroupedMesh
    sensors: Sensors | None
    probes: Probes | None


def build_site(comm: Comm, case: Case, later_refinements: int = 0) -> Site:
    """Return it once it is clear that the finest refinement will fit in memory."""
    mesh, end = case.tables["mesh"], case.tables.get("time", {}).get("end")
    refinements, table, degree = mesh["refine"], None, degree_of(case.tables)
    growth = 2.0 ** min(refinements + later_refinements, 100)
    label = f" with {refinements + later_refinements} refinement(s)" if growth > 1 else ""
    label += f" at degree {degree}" * (degree > 1)
    if "shape" in mesh:
        shape, n = SHAPES[mesh["shape"]], mesh["n"]
        count = shape.cells_per_box * (min(n, 1e30) * growth) ** shape.dimension
        simplex = ("interval", "triangle", "tetrahedron")[shape.dimension - 1]
        require_memory(comm, f"mesh.n = {n}{label}", simplex, count, degree)
        if shape.doubling_n_refines:
            n, refinements = n * 2**refinements, 0
        domain = shape.create(comm, n)
        domain = bent_onto_boundary(domain) if degree > 1 else domain
    else:
        if "outline" in mesh:
            table = _read(comm, case, "sensors", Space.plane(mesh.get("crs")))
        domain = _from_outline(comm, case, table) if "outline" in mesh else _from_file(comm, case)
        count = domain.cells.global_count * growth**domain.cells.dimension
        source = "outline" if "outline" in mesh else "file"
        require_memory(comm, f"mesh.{source}{label}", domain.cells.name, count, degree)
    if "file" not in mesh:
        domain = with_seams(domain, mesh.get("periodic", False))
    domain = domain.of_degree(degree)
    if "time" in case.tables and "control" in case.tables:
        steps = (case.tables["time"]["steps"] or 1) * 2**later_refinements
        nodes_a_cell = domain.nodes.global_count / domain.cells.global_count
        require_memory_in_time(comm, steps, count, count * nodes_a_cell)
    # They are checked before refinement hides where the walls are curved.
    sensors = probes = None
    if table := table or _read(comm, case, "sensors", Space.of(domain)):
        require_fitting(domain, sensors := table.placed(comm, domain.crs), end)
    if table := _read(comm, case, "probes", Space.of(domain)):
        probes = Probes.on(domain, table.placed(comm, domain.crs), end)
    for _ in range(refinements):
        domain = Refinement(domain, follow_boundary="adapt" in case.tables).fine
    return Site(domain, sensors, probes)


def _from_file(comm: Comm, case: Case) -> GroupedMesh:
    mesh = case.tables["mesh"]
    facet_file = mesh["facet_file"] and case.path(mesh["facet_file"])
    options = mesh["tags"], mesh.get("crs"), degree_of(case.tables) > 1, mesh.get("periodic")
    return load_mesh(comm, case.path(mesh["file"]), facet_file, *options)


def _from_outline(comm: Comm, case: Case, table: SensorTable | None) -> GroupedMesh:
    mesh = case.tables["mesh"]
    outline = None if is_hull(mesh["outline"]) else case.data_file({"file": mesh["outline"]})
    places = PointSet(table.sensors.points[:, :2], table.declared) if table else None
    # The sensors' hull is no real boundary, and must not distort a prior at the sensors.
    prior_range = case.tables.get("prior", {}).get("range") if outline is None else None
    sizes = mesh.get("size"), mesh.get("margin", _MARGIN_RANGES * (prior_range or 0))
    return create_outline_mesh(comm, outline, *sizes, mesh.get("crs"), places)


def _read(comm: Comm, case: Case, name: str, space: Space) -> SensorTable | None:
    given: Mapping[str, Any] | None = case.tables.get(name)
    if given is None:
        return None
    first, further = split_names(given.get("name"))
    columns = get_columns(case.tables.get("prior", {}).get("trend", []))
    options = SensorOptions(
        given.get("sigma"),
        given.get("transform"),
        given["radius"],
        are_probes=name == "probes",
        further_names=further,
        replicates=given.get("replicates"),
        seeks_replicates=name == "sensors" and "prior" in case.tables,
        covariates=[column.name for column in columns],
    )
    return read_sensor_table(comm, case.data_file({**given, "name": first}), options, space)
