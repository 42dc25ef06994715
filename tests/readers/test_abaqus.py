"""Decks of Abaqus and CalculiX. Most hold a strip of three unit squares along x."""

import numpy as np
import pytest
from support import COMM, on_rank_0

from fracopt import InputError, read_mesh
from fracopt.base.front import behind
from fracopt.mesh.groups.members import pieces, unpack
from fracopt.mesh.groups.regions import select_cells, select_part
from fracopt.readers.meshes.read import read_mesh_file

# The nodes 1 to 4 have y = 0, and 5 to 8 have y = 1.
NODES = "*Node\n" + "".join(f"{n + 1}, {n % 4}., {n // 4}.\n" for n in range(8))
SQUARES = "1, 1, 2, 6, 5\n2, 2, 3, 7, 6\n3, 3, 4, 8, 7\n"


def strip(element="CPS4"):
    return f"{NODES}*Element, type={element}\n{SQUARES}"


def part(name, cards=""):
    return f"*Part, name={name}\n{strip()}{cards}*End Part\n"


def instance(name, of, placement=""):
    return f"*Instance, name={name}, part={of}\n{placement}*End Instance\n"


@pytest.fixture
def read(folder):
    def read(text):
        (folder / "m.inp").write_text(text)
        return read_mesh_file(folder / "m.inp")

    return read


@pytest.fixture
def domain(folder):
    def domain(text):
        on_rank_0(lambda: (folder / "m.inp").write_text(text))
        return behind(read_mesh(folder / "m.inp"))

    return domain


def compute_midpoints(mesh, kind, name):
    """Return the sorted midpoints of a group's cells or facets, or its nodes."""
    groups, corners = getattr(mesh.groups, kind), mesh.points[mesh.cells]
    members, shapes = groups.members[groups.names[name]], pieces(mesh.cell_type)
    if kind == "cells":
        actual = corners[members > 0].mean(axis=1)
    else:
        sizes = shapes.sum(axis=1)
        shapes = shapes[sizes == (sizes.max() if kind == "facets" else 1)]
        cell, piece = np.nonzero(unpack(members, len(shapes)))
        actual = [corners[c][shapes[p]].mean(axis=0) for c, p in zip(cell, piece, strict=True)]
    return sorted(set(map(tuple, np.round(actual, 9).tolist())))


def select_cells_in(domain, region):
    cells = domain.cells
    x = cells.points(cells.owned[select_cells(domain, region, "region", 1)], cells.centre)
    return sorted(p for own in COMM.allgather(x[:2, :, 0].T.round(9).tolist()) for p in own)


def count_of_facets(domain, region):
    return COMM.allreduce(int(select_part(domain, region, "where", 1).facets.sum()))


@pytest.mark.ranks
def test_names_are_local_to_instances_and_to_the_assembly(domain):
    sets = "*Elset, elset=Set-1\n1\n*Elset, elset=Core\n2\n*Elset, elset=Same\n3\n"
    mesh = domain(
        part("Slab", sets + "*Nset, nset=Rim\n1, 2\n")
        + part("Lid", "*Elset, elset=Twice\n1\n*Surface, name=Rim\n1, S1\n2, S1\n")
        + "*Assembly, name=A\n"
        + instance("Slab-1", "SLAB")
        + instance("Lid-1", "Lid", "0, 2\n")
        + instance("Lid-2", "Lid", "0, 4\n")
        + "*Elset, elset=SET-1, instance=slab-1\n2, 3\n*Elset, elset=Same\nSlab-1.3\n"
        + "*Elset, elset=Mixed\nA.Lid-2.Twice, Slab-1.core\n*End Assembly\n"
    )
    assert select_cells_in(mesh, "Core") == select_cells_in(mesh, "slab-1.core") == [[1.5, 0.5]]
    assert select_cells_in(mesh, "Slab-1.Set-1") == [[0.5, 0.5]]
    assert select_cells_in(mesh, "A.Set-1") == [[1.5, 0.5], [2.5, 0.5]]
    assert select_cells_in(mesh, "Same") == [[2.5, 0.5]]
    assert select_cells_in(mesh, "Lid-2.Twice") == [[0.5, 4.5]]
    assert select_cells_in(mesh, "Mixed") == [[0.5, 4.5], [1.5, 0.5]]
    assert [count_of_facets(mesh, name) for name in ("Slab-1.Rim", "Lid-2.Rim")] == [1, 2]
    assert select_cells_in(mesh, "Twice") == [[0.5, 2.5], [0.5, 4.5]]
    with pytest.raises(InputError, match=r"ambiguous.*'Slab-1.Set-1', 'A.SET-1'"):
        select_cells_in(mesh, "set-1")
    with pytest.raises(InputError, match=r"ambiguous.*'Slab-1.Rim', 'Lid-1.Rim', 'Lid-2.Rim'"):
        count_of_facets(mesh, "Rim")


def test_sets_called_all_leave_that_word_its_meaning(domain):
    own = "*Elset, elset=All\n1\n"
    parts = part("P", own) + part("Q", own) + instance("P-1", "P") + instance("Q-1", "Q", ", 2\n")
    assert len(select_cells_in(domain(parts), "all")) == 6


def test_a_surface_and_a_set_of_one_name(domain):
    mesh = domain(
        strip() + "*Nset, nset=Same\n1, 2\n*Surface, name=SAME\n1, S1\n"
        "*Nset, nset=Top\n5, 6, 7\n*Surface, name=Top\n3, S3\n*Elset, elset=Top\n2\n"
    )
    assert [count_of_facets(mesh, n) for n in ("same", "Top.nset", "Top.surface")] == [1, 2, 1]
    assert select_cells_in(mesh, "Top") == [[1.5, 0.5]]
    with pytest.raises(InputError, match=r"ambiguous.*'Top.nset', 'Top.surface'"):
        count_of_facets(mesh, "Top")


def test_letter_case_makes_no_second_group(read):
    mesh = read(strip() + "*Nset, nset=Rim\n1\n*NSET, NSET=RIM\n8\n").mesh
    assert list(mesh.groups.points.names) == ["Rim"]
    assert compute_midpoints(mesh, "points", "Rim") == [(0, 0), (3, 1)]


@pytest.mark.parametrize(
    ("placement", "last_node"),
    [
        (", 3.\n", (3, 4)),
        ("5e5, 5d6,\n", (500003, 5000001)),
        ("1.\n,,,,,1.,90.\n", (-1, 4)),
        (",\n1., 0., 0., 1., 0., 1., 180.\n", (-1, -1)),
        ("\n0., 0., 0., 0., 0., 1., 90.\n", (-1, 3)),
        ("1., 1.\n0., 0., 0., 0., 0., 1.,\n", (4, 2)),
    ],
)
def test_blank_fields_of_a_placement_are_zero(placement, last_node, read):
    points = read(part("P") + instance("I", "P", placement)).mesh.points
    np.testing.assert_allclose(points[-1], last_node, rtol=1e-14)


@pytest.mark.parametrize(
    ("system", "last_node"),
    [
        ("", (3, 1)),
        ("1., 2., 0.\n", (4, 3)),
        ("1., 2., 0., 1., 7., 4.\n", (0, 5)),
        ("0., 0., 0., 0., 2., 0.\n0., 5., 5.\n", (0, 3, 1)),
    ],
)
def test_a_local_system_of_coordinates(system, last_node, read):
    points = read(f"*System\n9., 9., 9.\n*System\n{system}{strip()}").mesh.points
    np.testing.assert_allclose(points[-1], last_node, atol=1e-14)


BASES = "*Surface, name=A\n1, S1\n2, S1\n*Surface, name=B\n2, S1\n3, S2\n*Elset, elset=Left\n1\n"
AROUND_THE_FIRST = [(0, 0.5), (0.5, 0), (0.5, 1)]


@pytest.mark.parametrize(
    ("element", "surface", "kind", "expected"),
    [
        ("CPS4", "\nLeft,\n", "facets", AROUND_THE_FIRST),
        ("CPS4", "\n2\n3, s2\n", "facets", [(1.5, 0), (1.5, 1), (3, 0.5)]),
        ("CPS4", ", combine=union\nA, b\n", "facets", [(0.5, 0), (1.5, 0), (3, 0.5)]),
        ("CPS4", ", combine=intersection\nA, B\n", "facets", [(1.5, 0)]),
        ("CPS4", ", combine=difference\nA, B\n", "facets", [(0.5, 0)]),
        ("CPS4", ", crop\nB\n2.5, 0.5, -1, 9, 1, 1\n", "facets", [(3, 0.5)]),
        ("CPS4", ", type=NODE\n1, 2.\n8, 3\n", "points", [(0, 0), (3, 1)]),
        ("S4", "\n1, S3\n3, S4\n1, S6\n", "facets", [(0, 0.5), (0.5, 0), (3, 0.5)]),
        ("S4R", "\n1, E1\n3, E2\n1, E4\n", "facets", [(0, 0.5), (0.5, 0), (3, 0.5)]),
        ("DS4", "\nLeft, EDGE\n", "facets", AROUND_THE_FIRST),
        ("S4", "\n1, S1\n2, SPOS\n3\n", "cells", [(0.5, 0.5), (1.5, 0.5), (2.5, 0.5)]),
    ],
)
def test_surfaces(element, surface, kind, expected, read):
    actual = read(f"{strip(element)}{BASES}*Surface, name=It{surface}")
    assert (compute_midpoints(actual.mesh, kind, "It"), actual.notes) == (expected, [])


def test_surfaces_of_nodes_combine_and_are_cropped(read):
    mesh = read(
        strip() + "*Nset, nset=Low, generate\n1, 4\n*Surface, name=A, type=node\nLow\n"
        "*Surface, name=B, type=node\n2\n*Surface, name=C, combine=difference\nA, B\n"
        "*Surface, name=D, crop\nC\n0, 0, 0, 2, 0, 0\n"
    ).mesh
    assert compute_midpoints(mesh, "points", "D") == [(0, 0), (2, 0)]


def test_exposed_faces_of_solids_whose_lines_continue(read):
    nodes = "".join(f"{n + 1}, {n % 3}, {n // 3 % 2}, {n // 6}\n" for n in range(12))
    mesh = read(
        f"*Node\n{nodes}*Element, type=C3D8R\n1, 1, 2, 5, 4,\n7, 8, 11, 10\n"
        "2, 2, 3, 6, 5, 8, 9,\n12, 11\n*Surface, name=First\n1,\n*Surface, name=Skin\n,\n"
    ).mesh
    expected = [(0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0), (0.5, 0.5, 1), (0.5, 1, 0.5)]
    assert compute_midpoints(mesh, "facets", "First") == expected
    assert len(compute_midpoints(mesh, "facets", "Skin")) == 10


@pytest.mark.parametrize(
    ("surface", "cause"),
    [
        (", type=SEGMENTS\nSTART, 0., 0.\nLINE, 1., 0.\n", "TYPE=SEGMENTS"),
        ("\n1, S1\n2, INTERIOR\n", "face INTERIOR"),
        ("\n1, S5\n", "face S5"),
        (", crop\nA\n0, 0, 0, 1, 1, 1\n1, 1, 0, 0, 1, 0\n", "box along the axes"),
        (", combine=union\nA, Lost\n", "surface Lost"),
    ],
)
def test_a_surface_that_is_not_understood_is_named(surface, cause, domain):
    mesh = domain(f"{strip()}{BASES}*Surface, name=It{surface}")
    with pytest.raises(InputError, match=f"'It' was left out.*{cause}"):
        count_of_facets(mesh, "it")


def test_the_ways_to_write_a_card(read, folder):
    (folder / "sub").mkdir()
    (folder / "sub/nodes.inp").write_text("*NOD, INP=sub/rows.txt\n")
    (folder / "sub/rows.txt").write_text(NODES.removeprefix("*Node\n"))
    (folder / "ends.txt").write_text("1, , 3\n")
    actual = read(
        "*Material, name=Clay\n*Conductivity\n"
        + "<k>, 20.\n" * 8000
        + '*Part, name="A, part"\n*Include,\n input=sub/nodes.inp\n'
        "*ELEM, TYPE = CPS4 ,\n** a remark\n ELSET = Body,\n1, 1, 2,\n6, 5\n2, 2, 3, 7, 6,\n"
        "3, 3, 4, 8, 7\n*Elset, elset=Odd,\nGEN\n1, 99999999999, 2\n"
        '*Elset, els="The ends", input=ends.txt\n*End Part\n*Assembly, name=Assembly\n'
        '*Instance, name="Slab 1.0", part="A, part"\n*End Instance\n'
        '*Elset, elset=Middle\n"Slab 1.0".2\n*Elset, elset=Again\n"Slab 1.0"."The ends",\n'
        "*Nset, nset=Around, elset=Middle\n"
        '*Nset, nset=Far, instance="Slab 1.0", generate\n4, 8, 4\n'
        '*Element, type=MASS\n1, "Slab 1.0".1\n*End Assembly\n*Step\n*Node Print, nset=Far\nU\n'
    )
    mesh, ends = actual.mesh, [(0.5, 0.5), (2.5, 0.5)]
    assert (len(compute_midpoints(mesh, "cells", "Body")), actual.notes) == (3, [])
    assert [compute_midpoints(mesh, "cells", n) for n in ("Odd", "Slab 1.0.The ends", "Again")] == [
        ends
    ] * 3
    assert compute_midpoints(mesh, "points", "Around") == [(1, 0), (1, 1), (2, 0), (2, 1)]
    assert compute_midpoints(mesh, "points", "Far") == [(3, 0), (3, 1)]


REFUSED = {
    "DCAX4, which are axisymmetric.*Revolve": strip("DCAX4"),
    "CGAX4R, which are axisymmetric": strip("CGAX4R"),
    "type U1.*standard type": strip("U1"),
    r"\*TIE.*Merge the meshes": strip() + "*Tie, name=T\nA, B\n",
    r"\*EQUATION": strip() + "*Equation\n2\n",
    r"\*CONTACT PAIR": strip() + "*Contact Pair, interaction=I\nA, B\n",
    r"\*IMPERFECTION": strip() + "*Imperfection, file=buckle, step=1\n1, 0.1\n",
    r"\*NSET card has the parameter FOO": strip() + "*Nset, nset=A, foo=1\n1\n",
    "SPRINGA.*shared nodes": strip() + "*Element, type=SPRINGA\n9, 1, 8\n",
    "B21 extend beyond": strip() + "*Node\n9, 5., 0.\n*Element, type=B21\n9, 4, 9\n",
    r"\*NGEN": strip() + "*Ngen\n1, 4\n",
    r"\*IMPORT": "*Heading\n*Import, update=no\nBody\n",
    "imports an instance": "*Assembly, name=A\n*Instance, library=old, instance=I\n",
    r"\*PARAMETER": "*Parameter\nw = 3\n" + strip().replace("4, 3.", "4, <w>"),
    "SYSTEM=C": strip().replace("*Node", "*Node, system=C"),
    "node 8 twice": strip() + "*Node\n8, 3., 2.\n",
    "element 3 twice": strip() + "3, 1, 2, 6, 5\n",
    "do not all list 4 nodes": strip() + "4, 1, 2\n5, 6\n6, 1, 2, 3\n7, 1, 2, 3, 4, 5\n",
    "type CIN3D8": "*Node\n1,0,0,0\n2,0,0,1\n*Element, type=CIN3D8\n1, 1, 1, 1, 1, 2, 2, 2, 2\n",
    "the node 77": strip() + "*Nset, nset=A\n1, 77\n",
    "element set Lost": strip() + "*Elset, elset=A\nLost\n",
    "instance J": part("P") + instance("I", "P") + "*Nset, nset=A, instance=J\n1\n",
    "part Q": part("P") + instance("I", "Q"),
    "two instances": part("P") + instance("I", "P") + instance("i", "P"),
    "placement of its instance I": part("P") + instance("I", "P", "1, 2, 3, 4\n"),
    "no TYPE=": NODES + "*Element\n" + SQUARES,
    r"no \*ELEMENT card": "*Material, name=Clay\n*Density\n1.\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_refused(cause, read):
    with pytest.raises(InputError, match=cause) as caught:
        read(REFUSED[cause])
    assert "truncated" not in str(caught.value)
