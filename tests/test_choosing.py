"""The manual's overview of the features that combine agrees with what fracopt refuses."""

import re
from itertools import combinations

from support import ROOT

from fracopt.base.conflicts import CONFLICTS

PAGE = (ROOT / "docs/choosing.md").read_text(encoding="utf-8")
# The features that each heading of the matrix brings with it.
FEATURES = {
    "`[time]`": {"time"},
    "`[adapt]`": {"adapt", "other meshes"},
    "`fracopt study`": {"study", "other meshes"},
    "`fracopt fit`": {"fit"},
    "`[control]`": {"control"},
    "`[prior]`": {"prior"},
    "`variational`": {"variational", "control"},
    "`spg`, `bqnls`, `blmvm`": {"quasi-Newton", "control"},
    '`stopping = "paper"`': {"paper's stopping", "control"},
    "`sinc`": {"sinc"},
    "s > 1": {"s > 1"},
    "`mean`": {"mean"},
    "`nonlinear`": {"nonlinear"},
    "`guess`": {"guess", "nonlinear"},
    "`actuators`": {"actuators", "control"},
    "Bounds on the state": {"state bounds", "control"},
    "White noise": {"white noise"},
    "`estimate = false`": {"no estimate"},
}
REFUSED = {frozenset(pair) for pair in CONFLICTS}


def matrix():
    lines = re.findall(r"^\|(.*)\|$", PAGE.split("## What combines")[1], re.MULTILINE)
    (_, *columns), _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    return {
        (row, column): cell
        for row, *cells in rows
        for column, cell in zip(columns, cells, strict=True)
    }


def conflicts(row, column):
    return REFUSED & {frozenset(pair) for pair in combinations(FEATURES[row] | FEATURES[column], 2)}


def test_each_entry_says_what_fracopt_does():
    for (row, column), cell in matrix().items():
        expected = "" if row == column else "**no**" if conflicts(row, column) else "yes"
        assert cell == expected, (row, column)


def test_every_refusal_is_shown():
    shown = set().union(*(conflicts(*entry) for entry in matrix()))
    # These are in the text below the matrix.
    assert REFUSED - shown == {
        *(frozenset(("shift", other)) for other in ("s > 1", "sinc", "mean")),
        *(frozenset(("paper's stopping", other)) for other in ("actuators", "state bounds")),
        frozenset(("mean", "prior")),
        *(frozenset(("derivatives", other)) for other in ("sinc", "prior")),
    }
