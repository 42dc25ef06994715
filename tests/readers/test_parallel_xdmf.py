"""XDMF files that the ranks read by shares give what one rank reads from them."""

import os

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from support import COMM, grid, jittered, on_rank_0, shape, values_at

import fracopt
from fracopt import Dirichlet, FractionalLaplacian, InputError, read_mesh
from fracopt.base.front import behind
from fracopt.base.machine.shared_file import SharedFile
from fracopt.mesh.groups.members import pieces, unpack
from fracopt.readers.meshes.formats.xdmf import XdmfFile

pytestmark = pytest.mark.ranks
MESHES = {
    "triangle": jittered(12),
    "tetra": jittered(4, 3),
    "quad": (grid(12, 2)[0], grid(12, 2)[1][:, [0, 1, 3, 2]]),
}


@pytest.fixture(params=["shared", "seen by rank 0 alone"])
def file_system(request, monkeypatch):
    """If it is shared, no rank of several may read a whole array."""
    if request.param == "shared" and COMM.size > 1:
        monkeypatch.setattr(
            XdmfFile, "_read_array", lambda *_: pytest.fail("a whole array was read")
        )
    elif COMM.rank > 0:
        monkeypatch.setattr("fracopt.base.machine.shared_file.os", _WithoutFiles())


class _WithoutFiles:
    def open(self, *_):
        raise FileNotFoundError


def shuffle_nodes(points, cells):
    """With the nodes in no order, and one that no cell has."""
    order = np.random.default_rng(0).permutation(len(points) + 1)
    return np.vstack([points, points[:1] + 7])[order], np.argsort(order)[cells]


def write(path, kind, points, cells, **data):
    on_rank_0(lambda: meshio.write(path, meshio.Mesh(points, [(kind, cells)], **data)))
    return path


def sum_centres_by_group(domain, kind):
    """Return the sum of the midpoints of each group's members, and their number."""
    mesh, sums = behind(domain), {}
    cells, shapes = mesh.cells, pieces(mesh.cells.name)
    shapes = {"cells": np.ones((1, shapes.shape[1])), "points": shapes}.get(
        kind, shapes[-len(cells.facets) :]
    )
    x = cells.points(cells.owned, shapes @ cells.corners / shapes.sum(axis=1, keepdims=True))
    for number, members in getattr(mesh.groups, kind).members.items():
        selected = x[:, unpack(members, len(shapes))]
        sums[number] = COMM.allreduce(np.append(selected.sum(axis=1), selected.shape[1]))
    return sums


@pytest.mark.parametrize("kind", MESHES)
def test_a_mesh_with_repeated_cells_and_a_file_of_facets(kind, file_system, folder):
    points, cells = shuffle_nodes(*MESHES[kind])
    labels = 3 + 4 * (points[cells].mean(axis=1)[:, 0] > 0.5)
    again = np.r_[: len(cells), :9]
    path = write(folder / "m.xdmf", kind, points, cells[again], cell_data={"tag": [labels[again]]})
    size, facet = (3, "triangle") if kind == "tetra" else (2, "line")
    facets = np.vstack([np.roll(cells, k, 1)[:, :size] for k in range(cells.shape[1])])
    facets = facets[(points[facets][:, :, 1] == 0).all(axis=1)]
    sides = 1 + (points[facets].mean(axis=1)[:, 0] > 0.5)
    tags = write(folder / "f.xdmf", facet, points, facets[:, ::-1], cell_data={"tag": [sides]})

    domain = read_mesh(path, facet_file=tags)
    assert behind(domain).cells.global_count == len(cells)
    assert behind(domain).nodes.global_count == len(points) - 1
    for name, rows, numbers in (("cells", cells, labels), ("facets", facets, sides)):
        actual = sum_centres_by_group(domain, name)
        assert list(actual) == sorted(set(numbers))
        for number, sums in actual.items():
            middles = points[rows[numbers == number]].mean(axis=1)
            assert sums[-1] == len(middles)
            np.testing.assert_allclose(sums[: points.shape[1]], middles.sum(axis=0), atol=1e-9)


def test_the_tags_of_dolfinx_on_cells_inner_facets_and_a_vertex(file_system, folder):
    mesh = dolfinx.mesh.create_unit_square(COMM, 10, 10)
    locators = {
        2: lambda x: x[0] < 0.301,
        1: lambda x: np.isclose(x[1], 0.5),
        0: lambda x: np.isclose(x[0] + x[1], 0),
    }
    with dolfinx.io.XDMFFile(COMM, folder / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dimension, locator in locators.items():
            mesh.topology.create_entities(dimension)
            mesh.topology.create_connectivity(dimension, 2)
            entities = dolfinx.mesh.locate_entities(mesh, dimension, locator)
            tags = dolfinx.mesh.meshtags(mesh, dimension, entities, 5 + dimension)
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, mesh.geometry)
    domain = read_mesh(folder / "m.xdmf")
    np.testing.assert_allclose(sum_centres_by_group(domain, "cells")[7], [9, 30, 0, 60])
    np.testing.assert_allclose(sum_centres_by_group(domain, "facets")[6], [10, 10, 0, 20])
    np.testing.assert_allclose(sum_centres_by_group(domain, "points")[5], [0, 0, 0, 2], atol=1e-12)


def add_fault(points, cells, fault):
    if fault == "share the facet":
        return np.vstack([points, [0.5, 2]]), np.vstack([cells, [*cells[100, :2], len(points)]])
    if fault == "not finite":
        return np.where(np.arange(len(points))[:, None] == cells[-1, 0], np.nan, points), cells
    last = cells[-1, [0, 1, 1]] if fault == "repeated node" else [0, 1, 10**6]
    return points, np.vstack([cells, last])


@pytest.mark.parametrize("fault", ["not finite", "repeated node", "not have", "share the facet"])
def test_a_fault_in_one_share_is_refused_on_all_ranks(fault, file_system, folder):
    path = write(
        folder / "m.xdmf", "triangle", *add_fault(*shuffle_nodes(*MESHES["triangle"]), fault)
    )
    with pytest.raises(InputError, match=f"m.xdmf.*{fault}"):
        read_mesh(path)


def test_parts_that_touch_without_being_joined(file_system, folder):
    points, cells = MESHES["triangle"]
    both = np.vstack([points, points * [-1, 1]]), np.vstack([cells, cells + len(points)])
    with pytest.raises(InputError, match="overlap or touch near"):
        read_mesh(write(folder / "m.xdmf", "triangle", *shuffle_nodes(*both)))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_tangled_mesh(dimension, file_system, folder):
    points, cells = jittered({1: 90, 2: 12, 3: 4}[dimension], dimension)
    kind, points = (
        ("line", "triangle", "tetra")[dimension - 1],
        np.pad(points, ((0, 0), (0, int(dimension == 1)))),
    )
    cells[::3] = np.roll(cells[::3], 1, axis=1)
    cells[::2, :2] = cells[::2, 1::-1]
    read_mesh(write(folder / "sound.xdmf", kind, *shuffle_nodes(points, cells)))
    points[len(points) // 2, :dimension] += 0.33
    with pytest.raises(InputError, match="it is tangled near"):
        read_mesh(write(folder / "m.xdmf", kind, *shuffle_nodes(points, cells)))


def test_a_fault_in_the_file_of_facets_is_blamed_on_that(file_system, folder):
    points, cells = MESHES["triangle"]
    tags = write(folder / "f.xdmf", "line", points, [[0, 1], [1, 999]], cell_data={"t": [[1, 2]]})
    with pytest.raises(InputError, match=r"f\.xdmf"):
        read_mesh(write(folder / "m.xdmf", "triangle", points, cells), facet_file=tags)


def test_a_field_of_cells_has_the_same_values_at_nodes_on_any_ranks(folder):
    points, cells = MESHES["triangle"]
    values = np.random.default_rng(0).uniform(0, 1, len(cells))
    path = write(folder / "f.xdmf", "triangle", points, cells, cell_data={"f": [values]})
    back = write(
        folder / "b.xdmf",
        "triangle",
        *shuffle_nodes(points, cells[::-1]),
        cell_data={"f": [values[::-1]]},
    )

    def norm(file, comm):
        conditions = [{"where": "all", "type": "dirichlet", "value": {"file": file}}]
        tables = create_case(0, mesh={"file": path}, boundary=conditions)
        return fracopt.solve_case(tables, comm=comm).summary["state_l2"]

    assert norm(path, COMM) == pytest.approx(norm(back, MPI.COMM_SELF), rel=1e-8)


def create_case(source, **tables):
    return {"mesh": {"shape": "square", "n": 9}, "equation": {"s": 0.5, "source": source}} | tables


def test_a_field_on_another_mesh(file_system, folder):
    points, cells = shuffle_nodes(*MESHES["triangle"])
    data = {"f": 1 + points @ [2, -1], "other": points[:, 0]}
    path = write(folder / "f.xdmf", "triangle", points, cells, point_data=data)
    actual, expected = (
        fracopt.solve_case(create_case(source)).summary["state_l2"]
        for source in ({"file": path, "name": "f"}, "1 + 2*x - y")
    )
    assert actual == pytest.approx(expected, rel=1e-8)


def test_the_frames_of_a_field(file_system, folder, monkeypatch):
    points, cells = shuffle_nodes(*MESHES["triangle"])
    monkeypatch.chdir(folder)  # where meshio puts the data

    def write_frames():
        with meshio.xdmf.TimeSeriesWriter(folder / "f.xdmf") as file:
            file.write_points_cells(points, [("triangle", cells)])
            for t in (0.0, 0.4, 1.0):
                file.write_data(t, point_data={"f": 1 + t * points[:, 0]})

    on_rank_0(write_frames)
    actual, expected = (
        fracopt.solve_case(create_case(source, time={"end": 1, "steps": 5})).summary["state_l2"]
        for source in ({"file": folder / "f.xdmf"}, "1 + t*x")
    )
    assert actual == pytest.approx(expected, rel=1e-8)


def test_a_result_and_its_series_go_through_any_file_system(file_system, folder):
    operator, points = FractionalLaplacian(shape("square", 50), 0.5), grid(50, 2)[0]
    whole = operator.evolve("x", fracopt.Time(1, 4), folder / "whole")
    operator.evolve("x", fracopt.Time(0.5, 2), folder / "half")
    operator.evolve("x", fracopt.Time(1, 4), folder / "half", restart=folder / "half")
    expected = values_at(whole.state, points)
    for comm in (COMM, MPI.COMM_SELF)[: 2 if COMM.rank == 0 else 1]:
        stored = fracopt.load_result(folder / "half", comm)
        for state in (stored.state, stored.series[-1]["state"]):
            np.testing.assert_allclose(values_at(state, points), expected, 0, 1e-9)


def test_no_page_of_a_file_is_written_by_two_ranks(folder, monkeypatch):
    rows, pages, write_at = np.arange(3000.0 + 77 * COMM.rank) + 1e4 * COMM.rank, set(), os.pwrite

    def record_write(descriptor, data, offset):
        pages.update(range(offset // 4096, (offset + len(data) - 1) // 4096 + 1))
        return write_at(descriptor, data, offset)

    monkeypatch.setattr(os, "pwrite", record_write)
    on_rank_0((folder / "file").touch)
    SharedFile(COMM, folder / "file", os.O_WRONLY).write_rows(24, rows)
    all_pages = COMM.allgather(pages)
    assert pages and sum(map(len, all_pages)) == len(set().union(*all_pages))
    written = np.fromfile(folder / "file", offset=24)
    np.testing.assert_array_equal(written, np.concatenate(COMM.allgather(rows)))


def test_a_group_with_a_line_that_is_no_facet_is_refused_when_used(folder):
    points, cells = MESHES["triangle"]
    path = write(folder / "m.xdmf", "triangle", points, cells)
    lines, tags = np.array([[0, 1], [0, 168], [5, 5], [1, 2]]), {"tag": [[7, 7, 8, 9]]}
    facet_file = write(folder / "f.xdmf", "line", points, lines, cell_data=tags)
    domain = read_mesh(path, facet_file=facet_file)
    FractionalLaplacian(domain, 1, boundary=Dirichlet(9))
    for group in (7, 8):
        with pytest.raises(InputError, match="no facets, edges or vertices of the mesh"):
            FractionalLaplacian(domain, 1, boundary=Dirichlet(group))
    lines[1, 1] = -1
    with pytest.raises(InputError, match="a node that the file does not have"):
        read_mesh(path, facet_file=write(folder / "g.xdmf", "line", points, lines, cell_data=tags))


def test_a_region_whose_edge_meets_midpoints_is_the_same_on_any_ranks():
    case = {"mesh": {"shape": "square", "n": 20}, "equation": {"s": 1}}
    case["equation"]["source"] = {"all": 0, "x + y < 0.5": 1, "x + y > 0.6": 2}
    alone, together = (fracopt.solve_case(case, comm=comm) for comm in (MPI.COMM_SELF, COMM))
    assert together.summary["state_l2"] == pytest.approx(alone.summary["state_l2"], rel=1e-7)
