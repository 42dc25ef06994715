"""The cache of compiled loops and forms."""

import mmap
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

from fracopt import FracoptError
from fracopt.base.machine import cache, compiler, native
from fracopt.fem.jit import compile_form


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    def forget():
        cache.cache_folder.cache_clear()
        cache.private_folder.cache_clear()

    for name in ("home", "tmp", "other"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_RUNTIME_DIR", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setattr(cache, "_TEMPORARY", [str(tmp_path / "other")])
    forget()
    yield
    forget()


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "scale.c"
    path.write_text("void scale(long n, double a, double *x) { while (n--) x[n] *= a * K; }")
    return path


def scaled(source, **macros):
    x = np.ones(1)
    native.Library(MPI.COMM_SELF, source, **macros).scale(1, 0.5, x)
    return x[0]


def integral_of_sine():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4)
    form = ufl.sin(ufl.SpatialCoordinate(mesh)[0]) * ufl.dx(degree=8)
    return dolfinx.fem.assemble_scalar(compile_form(MPI.COMM_SELF, form))


def test_a_damaged_library_is_built_again(source):
    flags = (*native._vector_flags(), "-DK=3", *compiler.identity())
    (damaged := cache.cache_folder() / native._name_of(source, flags)).write_bytes(b"cut short")
    assert scaled(source, K=3) == 1.5
    assert damaged.stat().st_size > 1000


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("CC", "no-such-compiler", "needs a C compiler"),
        ("CFLAGS", "--no-such-flag", "correct .*CFLAGS='--no-such-flag'"),
        ("CFLAGS", "-DA='", "CFLAGS cannot be read"),
    ],
)
def test_a_bad_compiler_is_named_in_spite_of_a_filled_cache(
    variable, value, message, source, monkeypatch
):
    scaled(source, K=3)
    monkeypatch.setenv(variable, value)
    with pytest.raises(FracoptError, match=message):
        scaled(source, K=3)


@pytest.mark.parametrize(("variable", "start"), [("CC", "cc "), ("CFLAGS", "")])
def test_loops_follow_the_compiler_and_its_flags(variable, start, source, monkeypatch):
    for factor in (3, 5):
        monkeypatch.setenv(variable, f"{start}-DK={factor}")
        assert scaled(source) == factor / 2


@pytest.mark.slow
def test_forms_follow_the_flags(tmp_path, monkeypatch):
    assert integral_of_sine() == pytest.approx(1 - np.cos(1))
    (tmp_path / "swap.h").write_text("#include <Python.h>\n#define sin cos\n")
    monkeypatch.setenv("CFLAGS", f"-include {tmp_path / 'swap.h'}")
    assert integral_of_sine() == pytest.approx(np.sin(1))


def test_code_for_the_native_processor_is_kept_apart(monkeypatch):
    def identity_on(*features):
        monkeypatch.setattr(compiler, "cpu_features", lambda: features)
        return compiler.identity()

    monkeypatch.setenv("CFLAGS", "-O3")
    assert identity_on("sse2") == identity_on("sse2", "avx512f")
    monkeypatch.setenv("CFLAGS", "-march=native")
    assert identity_on("sse2") != identity_on("sse2", "avx512f")


def mount_noexec(monkeypatch, *folders):
    real = mmap.mmap

    def mapped(descriptor, *arguments):
        if set(folders) & set(Path(f"/proc/self/fd/{descriptor}").readlink().parents):
            raise PermissionError
        return real(descriptor, *arguments)

    monkeypatch.setattr(mmap, "mmap", mapped)


@pytest.mark.parametrize(("noexec", "used"), [(["home"], "tmp"), (["home", "tmp"], "other")])
def test_code_goes_where_it_can_be_loaded(noexec, used, source, tmp_path, monkeypatch):
    mount_noexec(monkeypatch, *(tmp_path / name for name in noexec))
    assert scaled(source, K=3) == 1.5
    assert [path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("*.so")] == [used]
    assert cache.private_folder().parent == tmp_path / used


def test_noexec_everywhere_is_named(source, tmp_path, monkeypatch):
    mount_noexec(monkeypatch, tmp_path)
    for work in (lambda: scaled(source, K=3), integral_of_sine):
        with pytest.raises(FracoptError, match=r"home/fracopt .*noexec.*Set XDG_CACHE") as caught:
            work()
        assert "gcc" not in str(caught.value)


SOLVE = """
from mpi4py import MPI
import dolfinx, fracopt, ufl
mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 64)
source = ufl.sin(ufl.pi * ufl.SpatialCoordinate(mesh)[0])
print(fracopt.FractionalLaplacian(mesh, 0.5).solve(source).x.array.max())
"""


@pytest.mark.slow
def test_a_real_noexec_mount(tmp_path):
    def mounted(*words):
        script = 'mount -t tmpfs -o noexec none "$XDG_CACHE_HOME" && exec "$@"'
        command = ["unshare", "-rm", "sh", "-c", script, "-", *words]
        variables = os.environ | {"TMPDIR": str(tmp_path / "tmp")}
        return subprocess.run(command, env=variables, capture_output=True, text=True)

    if not shutil.which("unshare") or mounted("true").returncode:
        pytest.skip("this user cannot mount")
    done = mounted(sys.executable, "-c", SOLVE)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(1 / np.pi, rel=1e-3)
    assert list(tmp_path.glob("tmp/fracopt-*/forms*/*.so"))
