"""Has Gmsh fill a layout with triangles, and puts them in groups."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from fracopt.base.arrays import Indices
from fracopt.base.errors import InputError
from fracopt.base.extras import optional_library
from fracopt.mesh.groups.members import Groups, MeshGroups, pack
from fracopt.mesh.meshing.layout import BETWEEN, OUTER_WALL, Layout
from fracopt.mesh.meshing.sizes import GROWTH, Seeds
from fracopt.mesh.serial import SerialMesh, on_used_points
from fracopt.mesh.soundness import facets_of

# Each group takes a byte a cell, so only this many holes get one of their own.
_NAMED_HOLES = 100
_NO_WALL = -2
# By these a Gmsh that is linked with MPI would try to join the job.
_LAUNCHER = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "SLURM_")


def triangulate(layout: Layout, seeds: list[Seeds]) -> SerialMesh:
    task = {
        "vertices": layout.vertices.tolist(),
        "edges": layout.edges.tolist(),
        "faces": [[ring.tolist() for ring in rings] for rings in layout.faces],
        "inside": (np.flatnonzero(layout.inside) + 1).tolist(),
        "seeds": [(each.size, each.points.tolist()) for each in seeds],
        "growth": GROWTH,
        "largest": 2 * float(np.ptp(layout.vertices, axis=0).max()) + 1,
    }
    nodes, triangles, segments = _run_gmsh(task)
    cells = np.concatenate(triangles)
    mesh = on_used_points("triangle", nodes, cells)
    inside = np.repeat(layout.inside, [len(each) for each in triangles])
    walls = np.repeat(layout.walls, [len(each) for each in segments])
    of_facets = _look_up(facets_of("triangle", cells), np.concatenate(segments), walls)
    mesh.groups = MeshGroups(
        _groups({"inside": (1, inside[:, None]), "margin": (2, ~inside[:, None])}),
        _facet_groups(of_facets.reshape(-1, 3)),
    )
    return mesh


def _run_gmsh(task: dict[str, Any]) -> Any:
    """Gmsh gets a process of its own.

    It has one session and one set of options a process, which may be the user's. It also replaces
    signal handlers, and some builds finalise MPI.
    """
    optional_library("gmsh", "Meshing an outline")
    environment = {key: text for key, text in os.environ.items() if not key.startswith(_LAUNCHER)}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, sys.path))
    run = subprocess.run(
        [sys.executable, "-P", Path(__file__).with_name("gmsh_program.py")],
        input=pickle.dumps(task),
        capture_output=True,
        env=environment,
    )
    if run.returncode:
        said = run.stderr.decode(errors="replace").strip().splitlines()
        cause = said[-1] if said else f"it ended with the status {run.returncode}"
        raise InputError(f"Gmsh could not mesh it ({cause}). Try another size.")
    return pickle.loads(run.stdout)


def _look_up(facets: Indices, segments: Indices, walls: Indices) -> Indices:
    """Return the wall that each facet lies on."""
    wanted, known = (np.sort(pairs, axis=1) @ [2**31, 1] for pairs in (facets, segments))
    order = np.argsort(known)
    rows = order[np.searchsorted(known, wanted, sorter=order) % len(known)]
    return np.where(known[rows] == wanted, walls[rows], _NO_WALL)


def _facet_groups(walls: Indices) -> Groups:
    flags = {"outer": (1, walls == OUTER_WALL), "holes": (2, walls > 0)}
    flags["outline"] = (3, walls == BETWEEN)
    if (holes := int(walls.max())) <= _NAMED_HOLES:
        flags |= {f"hole_{n}": (100 + n, walls == n) for n in range(1, holes + 1)}
    return _groups(flags)


def _groups(flags: dict[str, tuple[int, Any]]) -> Groups:
    groups = Groups()
    for name, (number, members) in flags.items():
        if members.any():
            groups.members[number], groups.names[name] = pack(members), number
    return groups
