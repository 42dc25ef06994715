"""The tutorial runs as it is written, and prints what it shows.

A `toml` or `python` block is a file, under the name that the text before it ends with. An `sh`
block holds commands, and a `text` block the output of the last one, with `...` for lines left out.
"""

import math
import re
import shlex
import subprocess
import tomllib

import pytest
from support import PAPER_CASE, ROOT, cli, python, summary_of

PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"(.*?)```(\w+)\n(.*?)```", PAGE, re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")
# The seconds, and the preconditioner that `auto` finds best on this stack.
INCIDENTAL = re.compile(r"[\d.]+ s\b|gamg|hypre|cholesky")


def run(line, folder):
    match shlex.split(line, comments=True):
        case ["fracopt", *words]:
            return cli(*words, cwd=folder)
        case ["mpirun", "-n", ranks, "fracopt", *words]:
            return cli(*words, ranks=int(ranks), cwd=folder)
        case ["python", *words]:
            return python(*words, cwd=folder)
        case words:
            return subprocess.run(words, cwd=folder, capture_output=True, text=True)


def agrees(shown, printed, adapted):
    """The words are the same, and the numbers close. Adapted meshes differ between stacks."""
    shown, printed = (" ".join(INCIDENTAL.sub("", line).split()) for line in (shown, printed))
    if NUMBER.sub("#", shown) != NUMBER.sub("#", printed):
        return False
    if "estimate" in shown or "%" in shown or (adapted and "nodes" in shown):
        tolerance = 0.3 if adapted else 0.05
    else:
        tolerance = 5e-3 if "active_fraction" in shown else 1e-3
    ours, theirs = (
        [float(number.replace(",", "")) for number in NUMBER.findall(line)]
        for line in (shown, printed)
    )
    return theirs == pytest.approx(ours, rel=tolerance)


def shows(shown, printed, adapted=False):
    """Whether the lines `shown` are those `printed`, with `...` for any number of them."""
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(shows(shown[1:], printed[i:], adapted) for i in range(len(printed) + 1))
    return (
        bool(printed)
        and agrees(shown[0], printed[0], adapted)
        and shows(shown[1:], printed[1:], adapted)
    )


def follow(folder):
    """Do what the page says, starting in `folder`, and return the folder that it ends in."""
    for before, language, body in BLOCKS:
        if language in ("toml", "python"):
            (folder / re.search(r"`(\S+)`:\s*$", before)[1]).write_text(body, encoding="utf-8")
        elif language == "sh":
            for line in body.splitlines():
                if line.startswith("cd "):
                    folder /= line.removeprefix("cd ")
                elif not line.startswith(("make ", "source ")):
                    done = run(line, folder)
                    assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
        elif language == "text":
            same = shows(body.splitlines(), done.stdout.splitlines(), adapted="adapt" in line)
            assert same, f"{line}\nThe page shows:\n{body}It printed:\n{done.stdout}"
        else:
            assert language == "c"
    return folder


@pytest.mark.slow
@pytest.mark.launches
def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path):
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    folder = follow(tmp_path)
    for name in re.findall(r"`(results/\S+|orders\.png)`", PAGE):
        assert (folder / name).stat().st_size > 0

    # What the text works out from those figures.
    known, adapted, cheap = (
        summary_of(folder / "results" / name) for name in ("known", "adapted", "cheap")
    )
    assert f"= {known['errors']['state_l2'] / known['state_l2']:.2%}." in PAGE
    assert adapted["error_estimate"]["state"] < 1e-3
    height = 1 / (1 + 1e-3 * 8 * math.pi**2)
    assert f"whose height is {height:.3f}." in PAGE
    assert cheap["state_max"] == pytest.approx(height, rel=2e-3)


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        (["on 1,089 nodes in 9.0 s (hypre)", "state_l2 0.40921"], True),
        (["...", "state_l2 0.4092", "..."], True),
        (["...", "state_l2 0.4192"], False),
        (["...", "state_h1 0.4092"], False),
        (["on 1,189 nodes in 2.5 s (gamg)", "..."], False),
        (["state_l2 0.4092"], False),
    ],
)
def test_a_wrong_figure_would_be_noticed(shown, expected):
    assert shows(shown, ["on 1,089 nodes in 2.5 s (gamg)", "  state_l2   0.4092"]) == expected


def test_what_it_quotes_is_in_the_demos():
    (groups,) = (body for _, language, body in BLOCKS if language == "c")
    assert groups in (ROOT / "demos/bracket.geo").read_text(encoding="utf-8")
    cases = [tomllib.loads(body) for _, language, body in BLOCKS if language == "toml"]
    assert tomllib.loads(PAPER_CASE.read_text(encoding="utf-8")) in cases


@pytest.mark.parametrize("page", ["docs/tutorial.md", "README.md", "CONTRIBUTING.md"])
def test_the_make_targets_exist(page):
    named = re.findall(r"(?:^|`|=1 )make (\w+)", (ROOT / page).read_text(encoding="utf-8"), re.M)
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(encoding="utf-8"), re.M)
    assert named
    assert set(named) <= set(targets)
