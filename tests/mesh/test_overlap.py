"""Meshes that overlap or touch are refused, and valid meshes that come close to that are not."""

import numpy as np
import pytest
from gmsh_writer import write_gmsh
from scipy.spatial.transform import Rotation
from support import grid, jittered, on_rank_0, sphere, warns

from fracopt import InputError, read_mesh

pytestmark = pytest.mark.ranks
KINDS = ["line", "triangle", "quad", "tetra", "hexahedron"]
ROTATION = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()


def create_box(kind, n=4):
    """Return a mesh of the unit box in 3D coordinates, with Gmsh's order of corners."""
    dimension = {"line": 1, "triangle": 2, "quad": 2}.get(kind, 3)
    points, cells = jittered(n, dimension, kind in ("quad", "hexahedron"))
    if kind in ("quad", "hexahedron"):
        cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: cells.shape[1]]]
        cells[::2, :4] = cells[::2, 3::-1]
        cells[::2, 4:] = cells[::2, :3:-1]
    else:
        cells = np.random.default_rng(0).permuted(cells, axis=1)
    return np.pad(points, ((0, 0), (0, 3 - dimension))), cells


def read_arrays(directory, kind, points, cells):
    order = np.random.default_rng(0).permutation(len(points))
    entities = [(kind, np.argsort(order)[cells], [])]
    on_rank_0(lambda: write_gmsh(directory / "m.msh", points[order], entities, binary=True))
    return read_mesh(directory / "m.msh")


def concatenate(first, second):
    return np.vstack([first[0], second[0]]), np.vstack([first[1], second[1] + len(first[0])])


@pytest.mark.parametrize("kind", KINDS)
def test_thin_cells_narrow_gaps_and_large_coordinates_are_valid(kind, folder):
    points, cells = create_box(kind)
    read_arrays(folder, kind, points * [1, 1e-7, 1], cells)
    read_arrays(folder, kind, points + np.array([5e5, 5e6, 0]), cells)
    neighbour = points + np.array([1 + 1e-5, 0, 0]), cells
    read_arrays(folder, kind, *concatenate((points, cells), neighbour))


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_twisted_mesh_is_valid(kind, folder):
    points, cells = create_box(kind)
    twist = Rotation.from_rotvec(1.5 * points[:, :1] * [1, 0, 0])
    read_arrays(folder, kind, twist.apply(points - 0.5), cells)


def test_closed_and_sharply_creased_surfaces_are_valid(folder):
    points, cells = sphere(2)
    read_arrays(folder, "triangle", points * [1, 1, 0.01], cells)


@pytest.mark.parametrize("kind", KINDS)
def test_a_folded_layer_of_cells_is_refused(kind, folder):
    points, cells = create_box(kind)
    # Each cell stays valid, and the half x > 1/2 is folded onto the other.
    points[:, 0] = np.minimum(points[:, 0], 0.8 - 0.6 * points[:, 0])
    with pytest.raises(InputError, match="tangled near"):
        read_arrays(folder, kind, points, cells)
    if kind in KINDS[1:3]:
        with pytest.raises(InputError, match="tangled near"):
            read_arrays(folder, kind, points @ ROTATION, cells)


@pytest.mark.parametrize("kind", KINDS)
def test_parts_that_overlap_or_touch_are_refused(kind, folder):
    points, cells = create_box(kind)
    is_used = np.ptp(points, axis=0) > 0
    fine_points, fine_cells = create_box(kind, 6)
    for other in [
        (points * [-1, 1, 1], cells),  # with matching nodes
        (fine_points + np.array([1, 0, 0]), fine_cells),  # with hanging nodes
        (0.1 * points + 0.3 * is_used, cells),  # inside
        (points + 0.99 * is_used, cells),  # at a corner
    ]:
        with pytest.raises(InputError, match="overlap or touch near"):
            read_arrays(folder, kind, *concatenate((points, cells), other))


def test_unmerged_surfaces_at_an_angle_are_refused(folder):
    points, cells = create_box("triangle")
    with pytest.raises(InputError, match="overlap or touch near"):
        read_arrays(folder, "triangle", *concatenate((points, cells), (points[:, ::-1], cells)))


def test_hanging_nodes_within_a_mesh_are_refused(folder):
    points, boxes = grid(3, 2)
    a, b, c, d = boxes[4]
    midpoints = [(points[a] + points[b]) / 2, (points[c] + points[d]) / 2]
    boxes = np.vstack([np.delete(boxes, 4, axis=0), [a, 16, c, 17], [16, b, 17, d]])
    with pytest.raises(InputError, match="overlap or touch near"):
        read_arrays(folder, "quad", np.vstack([points, midpoints]), boxes[:, [0, 1, 3, 2]])


@pytest.mark.parametrize(
    ("kind", "facet_count"), [("triangle", 4), ("quad", 4), ("tetra", 32), ("hexahedron", 16)]
)
def test_a_slit_with_a_tip_is_valid(kind, facet_count, folder):
    points, cells = create_box(kind)
    on_slit = (points[:, 0] == 0.5) & (points[:, 1] < 0.499)
    is_right = points[cells, 0].mean(axis=1, keepdims=True) > 0.5
    cells = cells + len(points) * (on_slit[cells] & is_right)
    with warns(rf"slit.*\({facet_count} facets\)"):
        read_arrays(folder, kind, np.vstack([points, points]), cells)
