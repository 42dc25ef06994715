"""Every demo at a small size, on one rank and on two, with the same figures."""

import ast
import json
import re
import runpy
import shutil
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from zipfile import ZipFile

import pytest
from support import ROOT, python

# Its levels, and something that it must print.
DEMOS = {
    "tables_1_2": (1, r"158 \(158/0\), 0 +158 \(158/0\), 0"),
    "table_3": (3, r"81 +1\.\d+e-02 +1\.52"),
    "figure_1": (2, r"variational\n +25 "),
    "control_3d": (1, r"729 "),
    "actuators": (0, r"0\.15 +\d\d?\.\d%"),
    "source_recovery": (1, r"the misfit 1\.00"),
    "fit_order": (1, r"s = 0\.[34]\d+ ± 0\.0"),
    "terrain": (1, r"true coverage \d\d\.\d%"),
    "adaptive_lshape": (1, r"adaptive .*\n +65 +\d"),
    "plume": (1, r"0\.5 +[01]\.\d+ +\d"),
    "steering": (0, r"is 0 on \d\d\.\d%"),
    "order_sweep": (0, r"1\.0 +0\.0"),
    "allen_cahn": (2, r"0\.7 +0\.9\d+ +\d\d%"),
    "fisher_front": (0, r"is 0\.5\d\nWith traps.* is 0\.0\d"),
    "temperature_limit": (0, r"1\.03 +1\.030 "),
    "multiplier": (1, r"32 +2\d +[5-9]\d +1\.3e-03"),
    "diffusion_recovery": (1, r"fell from 1\d to [01]\.\d sigmas"),
}
RUNNABLE = [name for name in DEMOS if name != "diffusion_recovery" or find_spec("dolfinx_adjoint")]


def test_no_demo_is_left_out():
    assert {path.stem for path in ROOT.glob("demos/*.py")} == {*DEMOS, "common", "published"}


@pytest.fixture(scope="module")
def gallery():
    """The generator of the site's gallery. It needs only Pillow, which Matplotlib brings."""
    return runpy.run_path(ROOT / "docs/site/gallery.py")


def test_each_demo_gets_a_card_a_page_and_its_files(gallery, tmp_path):
    gallery["write_gallery"](ROOT, tmp_path)
    cards = re.findall(r"### .*\(gallery/(\w+)\.md\)", (tmp_path / "gallery.md").read_text("utf-8"))
    assert sorted(cards) == sorted(DEMOS)
    assert cards[:4] == ["tables_1_2", "table_3", "figure_1", "control_3d"]
    for name in DEMOS:
        page = (tmp_path / f"gallery/{name}.md").read_text("utf-8")
        assert all(part in page for part in ("$$", f"python demos/{name}.py", "import"))
    for name, needed in (("actuators", "bracket.msh"), ("table_3", "published.py")):
        with ZipFile(tmp_path / f"gallery/{name}.zip") as archive:
            wanted = {f"demos/{each}" for each in (f"{name}.py", "common.py", needed)}
            assert wanted <= set(archive.namelist())


@pytest.mark.parametrize(
    ("path", "text", "message"),
    [
        ("demos/new.py", "", "new: a demo needs"),
        ("demos/plume.py", '"""A plume."""', "docstring of demos/plume.py"),
        ("docs/images/plume.png", None, "has no picture"),
    ],
)
def test_a_demo_without_a_page_or_picture_stops_the_build(gallery, tmp_path, path, text, message):
    for folder in ("demos", "docs/images"):
        (tmp_path / folder).mkdir(parents=True)
    for name in DEMOS:
        shutil.copyfile(ROOT / f"demos/{name}.py", tmp_path / f"demos/{name}.py")
        (tmp_path / f"docs/images/{name}.png").touch()
    shutil.copyfile(ROOT / "docs/gallery.md", tmp_path / "docs/gallery.md")
    if text is None:
        (tmp_path / path).unlink()
    else:
        (tmp_path / path).write_text(text)
    with pytest.raises(SystemExit, match=message):
        gallery["listed_demos"](tmp_path)


@pytest.mark.parametrize(
    ("formula", "typeset"),
    [
        ("e^((1−s)kl) h^(min(2, s))", r"e^{(1-s)kl} h^{\operatorname{min}(2, s)}"),
        ("where λˢ = xᵢ²,     a", r"\text{where }λ^{s} = x_{i}^{2}, \quad a"),
    ],
)
def test_formulas_are_typeset(gallery, formula, typeset):
    assert gallery["latex"](formula) == typeset


def test_help_has_no_marks_of_the_gallery():
    plain = runpy.run_path(ROOT / "demos/common.py")["plain"]
    for name in DEMOS:
        text = plain(ast.get_docstring(ast.parse((ROOT / f"demos/{name}.py").read_text("utf-8"))))
        assert not re.search(r"[$\\\0]|\]\(", text)
        assert f"\n    mpirun -n 2 python demos/{name}.py" in text


# One process runs several demos, since starting it takes as long as a small demo does.
IN_TURN = """
import json, runpy, sys
from contextlib import redirect_stdout
from io import StringIO

from fracopt.base.machine.stack import require_stack

require_stack()
from fracopt.output import result_folder as results

results.draw_pictures = lambda *_: None  # the demos' own pictures are still drawn
demos, folder, *runs = sys.argv[1:]
sys.path.insert(0, demos)
printed = {}
for name, levels in (run.split(":") for run in runs):
    sys.argv = [name, "--levels", levels, "-o", f"{folder}/{name}"]
    with redirect_stdout(StringIO()) as output:
        runpy.run_path(f"{demos}/{name}.py", run_name="__main__")
    printed[name] = output.getvalue()
if any(printed.values()):
    print(json.dumps(printed))
"""


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    """What each demo printed on one rank, and on two."""

    def run(names, ranks=1):
        runs = [f"{name}:{DEMOS[name][0]}" for name in names]
        done = python("-c", IN_TURN, ROOT / "demos", folder / str(ranks), *runs, ranks=ranks)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    folder = tmp_path_factory.mktemp("demos")
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(run, (RUNNABLE[::2], RUNNABLE[1::2]))
    return first | second, run(RUNNABLE, ranks=2)


@pytest.mark.slow
@pytest.mark.launches
@pytest.mark.parametrize("name", RUNNABLE)
def test_demo(name, printed):
    figures = []
    for text in (each[name] for each in printed):
        assert re.search(DEMOS[name][1], text), text
        figures.append([float(word) for word in re.findall(r"\d+\.\d+(?:e-\d+)?", text)])
    assert figures[1] == pytest.approx(figures[0], rel=0.01)
