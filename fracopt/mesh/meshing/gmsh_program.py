"""A program that runs Gmsh on a task from its input. It must not import fracopt, or start MPI."""

import os
import pickle
import sys
from typing import Any

import gmsh
import numpy as np

_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,  # more would make the mesh vary from run to run
    "Geometry.AutoCoherence": 0,
    "Mesh.Algorithm": 6,  # frontal Delaunay
    "Mesh.LcIntegrationPrecision": 1e-4,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
}


def _add_geometry(vertices: Any, edges: Any, faces: Any) -> None:
    geo = gmsh.model.geo
    for x, y in vertices:
        geo.addPoint(x, y, 0)
    for first, second in edges:
        geo.addLine(first + 1, second + 1)
    for rings in faces:
        geo.addPlaneSurface([geo.addCurveLoop(ring) for ring in rings])


def _field(kind: str, **settings: Any) -> int:
    fields = gmsh.model.mesh.field
    tag = fields.add(kind)
    for name, value in settings.items():
        (fields.setNumbers if isinstance(value, list) else fields.setNumber)(tag, name, value)
    return tag


def _add_sizes(seeds: Any, inside: list[int], growth: float, largest: float) -> None:
    tags = [[gmsh.model.geo.addPoint(x, y, 0) for x, y in points] for _, points in seeds]
    gmsh.model.geo.synchronize()
    fields = [_field("Constant", SurfacesList=inside, VIn=1, VOut=largest)]
    for (size, _), points in zip(seeds, tags, strict=True):
        ramp = {"SizeMin": size, "SizeMax": size + growth * largest, "DistMax": largest}
        distance = _field("Distance", PointsList=points)
        fields.append(_field("Threshold", InField=distance, DistMin=0, StopAtDistMax=0, **ramp))
    gmsh.model.mesh.field.setAsBackgroundMesh(_field("Min", FieldsList=fields))


def _mesh(task: dict[str, Any]) -> Any:
    """Return the nodes, the triangles of each face, and the segments of each edge."""
    gmsh.initialize(readConfigFiles=False)
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)
    _add_geometry(task["vertices"], task["edges"], task["faces"])
    _add_sizes(task["seeds"], task["inside"], task["growth"], task["largest"])
    mesh = gmsh.model.mesh
    mesh.generate(2)
    tags, coordinates, _ = mesh.getNodes()
    nodes = np.zeros((int(tags.max()) + 1, 2))
    nodes[tags] = coordinates.reshape(-1, 3)[:, :2]

    def elements(dimension: int, count: int) -> list[Any]:
        # Gmsh's types 1 and 2 are the segment and the triangle.
        found = (mesh.getElementsByType(dimension, tag + 1)[1] for tag in range(count))
        return [np.array(each, np.int64).reshape(-1, dimension + 1) for each in found]

    return nodes, elements(2, len(task["faces"])), elements(1, len(task["edges"]))


if __name__ == "__main__":
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever Gmsh prints stays out of the answer
    with answer:
        pickle.dump(_mesh(pickle.load(sys.stdin.buffer)), answer)
