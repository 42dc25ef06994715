"""A file's contents decide its reader. Any other file gets the list of supported formats."""

import gzip
import io
import tarfile

import h5py
import meshio
import pytest
from plates import CELLS, SPACE

from fracopt import InputError
from fracopt.readers.meshes.detection import is_table, read_raw


def write_archive(path):
    contents = b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n"
    with tarfile.open(path, "w") as archive:
        (member := tarfile.TarInfo("m.msh")).size = len(contents)
        archive.addfile(member, io.BytesIO(contents))


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["values"] = SPACE


WRITERS = {
    "nastran.bdf": lambda path: meshio.write_points_cells(path, SPACE, [("triangle", CELLS)]),
    "part.step": lambda path: path.write_text("ISO-10303-21;\nHEADER;\n"),
    "empty.vtu": lambda path: path.touch(),
    "table.csv.gz": lambda path: path.write_bytes(gzip.compress(b"x,y\n0,1\n")),
    "archive.tar": write_archive,
    "plain.h5": write_hdf5,
    "directory.bp": lambda path: path.mkdir(),
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_formats_get_the_list_of_supported_ones(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    with pytest.raises(InputError, match=r"not supported.*Gmsh, XDMF, VTK.*meshio"):
        read_raw(path)
    assert is_table(path) == name.endswith((".bdf", ".step"))


@pytest.mark.parametrize(
    ("name", "title", "encoding"),
    [
        ("a.xls", "", "utf-8"),
        ("a.csv", "", "utf-16"),
        ("a.csv", "", "utf-16-le"),
        ("a.csv", "* Part of a survey\n*Logger 7\n", "utf-8"),
        ("a.csv", "Title = wells\n", "cp1252"),
    ],
)
def test_text_in_any_encoding_is_a_table(name, title, encoding, tmp_path):
    (tmp_path / name).write_text(title + "kind,x,y,µ\nGRID,1,2,3\nOFF,4,5,6\n", encoding)
    assert is_table(tmp_path / name)
