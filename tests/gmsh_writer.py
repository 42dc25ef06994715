"""Writes Gmsh files as the format's manual describes them, without meshio."""

import struct

import numpy as np

# Gmsh's number and the dimension of each element type.
TYPES = {
    "point": (15, 0),
    "line": (1, 1),
    "triangle": (2, 2),
    "quad": (3, 2),
    "tetra": (4, 3),
    "hexahedron": (5, 3),
    "wedge": (6, 3),
    "triangle6": (9, 2),
}


def write_gmsh(path, points, entities, names=(), version="4.1", binary=False, tags=None):
    """`entities` are (type, cells, groups), and `names` are (dimension, number, name)."""
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    tags = np.arange(1, len(points) + 1) if tags is None else tags

    def row(layout, *values):
        values = [
            float(v) if kind == "d" else int(v) for kind, v in zip(layout, values, strict=True)
        ]
        return (
            struct.pack(f"<{layout}", *values)
            if binary
            else (" ".join(map(repr, values)) + "\n").encode()
        )

    end = b"\n" * binary
    sections = {"MeshFormat": f"{version} {int(binary)} 8\n".encode() + row("i", 1) * binary + end}
    if names:
        listed = "".join(f'{dimension} {number} "{name}"\n' for dimension, number, name in names)
        sections["PhysicalNames"] = f"{len(names)}\n{listed}".encode()
    body = _version_2 if version == "2.2" else _version_4
    sections |= {
        name: b"".join(rows) + end
        for name, rows in body(row, points, entities, tags, binary).items()
    }
    path.write_bytes(
        b"".join(
            b"$%b\n%b$End%b\n" % (n.encode(), text, n.encode()) for n, text in sections.items()
        )
    )


def _version_2(row, points, entities, tags, binary):
    elements = []
    for entity, (kind, cells, groups) in enumerate(entities, 1):
        for group in groups or [0]:
            for cell in tags[cells]:
                number, code = len(elements) + 1, TYPES[kind][0]
                head = (code, 1, 2, number) if binary else (number, code, 2)
                elements.append(row("i" * (len(head) + 2 + len(cell)), *head, group, entity, *cell))
    nodes = [row("iddd", tag, *x) for tag, x in zip(tags, points, strict=True)]
    return {
        "Nodes": [b"%d\n" % len(nodes), *nodes],
        "Elements": [b"%d\n" % len(elements), *elements],
    }


def _version_4(row, points, entities, tags, _):
    entities = sorted(entities, key=lambda entity: TYPES[entity[0]][1])
    dimensions = [TYPES[kind][1] for kind, _, _ in entities]
    count = sum(len(cells) for _, cells, _ in entities)
    listed, elements = (
        [row("QQQQ", *map(dimensions.count, range(4)))],
        [row("QQQQ", len(entities), count, 1, count)],
    )
    for entity, (kind, cells, groups) in enumerate(entities, 1):
        code, dimension = TYPES[kind]
        box, bounded = [0] * (6 if dimension else 3), [0] * (dimension > 0)
        layout = "i" + "d" * len(box) + "Q" + "i" * len(groups) + "Q" * len(bounded)
        listed.append(row(layout, entity, *box, len(groups), *groups, *bounded))
        elements.append(row("iiiQ", dimension, entity, code, len(cells)))
        elements += [
            row("Q" * (1 + len(cell)), len(elements) + i, *cell)
            for i, cell in enumerate(tags[cells])
        ]
    nodes = [
        row("QQQQ", 1, len(tags), tags.min(), tags.max()),
        row("iiiQ", dimensions[-1], len(entities), 0, len(tags)),
    ]
    nodes += [row("Q", tag) for tag in tags] + [row("ddd", *x) for x in points]
    return {"Entities": listed, "Nodes": nodes, "Elements": elements}
