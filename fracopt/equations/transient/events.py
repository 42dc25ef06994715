"""Finds the times at which data does something that points spread over a step could miss."""

import ast
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads ndimage on first use

from fracopt.base.arrays import Floats, Indices
from fracopt.base.formula import Formula, names_in
from fracopt.base.parallel import shared_errors
from fracopt.fem.fields.field import Field
from fracopt.fem.fields.series import SeriesField
from fracopt.mesh.cells import Cells

# Primes, so that no round frequency has the same phase at all samples.
_FORMULA_SAMPLES, _CALLABLE_SAMPLES = 4099, 1009
# A callable is watched at so many points a rank. So many of its sudden changes are looked into.
_WATCHED_POINTS, _MOST_SUDDEN = 2000, 50
_BISECTIONS = 52
_SWINGS_OF_NO_WAVE = 3
# A front that passes more often follows a wave, which has its own landmarks.
_PASSAGES = 2
LANDMARKS_PER_PERIOD = 4


class Events(NamedTuple):
    """Ascending times. At `breaks` data jumps or has a kink. `landmarks` add peaks and zeros."""

    breaks: Floats
    landmarks: Floats


def joined(events: Iterable[Events]) -> Events:
    breaks, landmarks = zip(Events(np.zeros(0), np.zeros(0)), *events, strict=True)
    return Events(np.unique(np.concatenate(breaks)), np.unique(np.concatenate(breaks + landmarks)))


def events_of(field: Field, cells: Indices, x: Floats, end: float) -> Events:
    """`x` are points where the field is used, in the given cells. Collective."""
    found = []
    for own, part in (leaf for leaf in field.leaves(cells) if leaf[1].uses_t):
        if part.formula:
            found.append(_on_cells(field.cells, part.formula, part.s, end))
        elif isinstance(part.given, SeriesField):
            found.append(Events(part.given.times, part.given.times))
        else:
            few = np.flatnonzero(np.isin(cells, own))[:: len(own) // _WATCHED_POINTS + 1]
            found.append(_of_callable(part, cells[few], x[:, few], end))
    # Ranks on different processors must not round their way to different times.
    return _within(field.cells.comm.bcast(joined(found)), end)


def events_of_term(cells: Cells, formula: Formula, s: float, end: float) -> Events:
    """For a formula in u too. Collective."""
    found = [_on_cells(cells, formula, s, end)] if formula.uses_t else []
    return _within(cells.comm.bcast(joined(found)), end)


def _on_cells(cells: Cells, formula: Formula, s: float, end: float) -> Events:
    centre = tuple(np.mean(cells.box, axis=0).tolist())
    return _of_formula(ast.unparse(formula.tree), s, end, centre)


def _within(events: Events, end: float) -> Events:
    return Events(*(times[(times > 0) & (times < end)] for times in events))


def _samples(end: float, count: int) -> Floats:
    return end * np.r_[np.geomspace(1e-12, 1 / count, 30, False), np.arange(1, count + 1) / count]


@lru_cache(64)
def _of_formula(text: str, s: float, end: float, centre: tuple[float, ...]) -> Events:
    """Find where each part that depends on t alone changes its sign, from the innermost out.

    The times found join the samples. So the zero of t − c reveals both ends of |t − c| < width,
    however short that is. A front that passes the mesh's `centre` gives a landmark.
    """
    times, found = _samples(end, _FORMULA_SAMPLES), []
    for part, is_break in dict.fromkeys(_switches(Formula(text, "", names_in(text)).tree)):
        # A travelling wave is watched at the origin.
        is_wave = not is_break and part.startswith(("sin(", "cos("))
        if "t" not in (names := names_in(part)):
            continue
        if any(name == "u" or name.startswith("_") for name in names):  # in a nonlinear term
            continue
        is_front = bool(names & {"x", "y", "z"}) and not is_wave
        place = np.array(centre) * is_front
        before, after = _changes(Formula(part, "", ["t"]), s, times, place)
        if is_front and len(after) > _PASSAGES:
            continue
        times = np.unique(np.concatenate([times, before, after]))
        found.append(Events(after[: len(after) * (is_break and not is_front)], after))
    return joined(found)


def _switches(tree: ast.expr) -> Iterator[tuple[str, bool]]:
    """Yield formulas that change only at events, inner ones first, and if those are breaks."""
    for node in reversed([each for each in ast.walk(tree) if isinstance(each, ast.expr)]):
        if isinstance(node, ast.Compare):
            sides = pairwise(map(ast.unparse, [node.left, *node.comparators]))
            yield from ((f"({left}) > ({right})", True) for left, right in sides)
        elif isinstance(node, ast.Call):
            name, arguments = ast.unparse(node.func), [*map(ast.unparse, node.args)]
            if name in ("min", "max", "clip"):
                yield from ((f"({a}) > ({b})", True) for a, b in combinations(arguments, 2))
            elif name in ("floor", "ceil"):
                yield ast.unparse(node), True
            elif name in ("abs", "sign"):
                yield f"({arguments[0]}) > 0", True
            elif name in ("sin", "cos"):
                yield from ((f"{wave}({arguments[0]}) > 0", False) for wave in ("sin", "cos"))
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            yield f"({ast.unparse(node)}) > 0", False


def _changes(formula: Formula, s: float, times: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Return the neighbouring numbers between which a piecewise constant formula changes."""

    def at(t: Any) -> Floats:
        return np.nan_to_num(formula(np.broadcast_to(x[:, None], (3, len(t))), s, t))

    values = at(times)
    changing = np.flatnonzero(np.diff(values))
    before, after = times[changing], times[changing + 1]
    for _ in range(_BISECTIONS if len(changing) else 0):
        middles = (before + after) / 2
        is_later = at(middles) == values[changing]
        before, after = np.where(is_later, middles, before), np.where(is_later, after, middles)
    return before, after


def _of_callable(field: Field, cells: Indices, x: Floats, end: float) -> Events:
    """Find its peaks, and close in on changes that are far larger than those around them."""
    comm, low = field.cells.comm, field.cells.box[0][:, None]
    # The sum alone would not see a source that jumps from one place to another.
    weights = np.vstack([np.ones(len(cells)), (x - low) / field.cells.extent - 0.37])

    def moments(times: Floats) -> Floats:
        with shared_errors(comm):
            own = np.array([weights @ field.at(t).at_points(cells, x) for t in times])
        return comm.allreduce(own.reshape(len(times), len(weights)))

    def size(values: Floats) -> Floats:
        return np.abs(values).max(axis=1)

    values = moments(times := _samples(end, _CALLABLE_SAMPLES))
    changes = size(np.diff(values, axis=0))
    usual = scipy.ndimage.median_filter(changes / np.diff(times), 9, mode="mirror") * np.diff(times)
    is_sudden = changes > np.maximum(3 * usual, 0.01 * np.ptp(values, axis=0).max())
    sudden = np.argsort(-changes * is_sudden, kind="stable")[: min(is_sudden.sum(), _MOST_SUDDEN)]
    before, after, first, last = (
        times[sudden],
        times[sudden + 1],
        values[sudden],
        values[sudden + 1],
    )
    for _ in range(_BISECTIONS if len(sudden) else 0):
        middle = moments(middles := (before + after) / 2)
        is_later = size(last - middle) > size(middle - first)
        before, first[is_later] = np.where(is_later, middles, before), middle[is_later]
        after, last[~is_later] = np.where(is_later, after, middles), middle[~is_later]
    turns = times[_turns(values)]
    return Events(after[size(last - first) > changes[sudden] / 4], np.union1d(after, turns))


def _turns(curves: Floats) -> Indices:
    """If the column that varies most oscillates, return its peaks, troughs and points midway."""
    curve = curves[:, np.ptp(curves, axis=0).argmax()]
    turns = np.r_[0, 1 + np.flatnonzero(np.diff(np.diff(curve) > 0)), len(curve) - 1]
    is_large = np.abs(np.diff(curve[turns])) > max(0.01 * np.ptp(curve), 1e-9 * np.abs(curve).max())
    if is_large.sum() <= _SWINGS_OF_NO_WAVE:
        return turns[:0]
    middles = (turns[:-1] + turns[1:]) // 2
    return np.union1d(turns[1:-1][is_large[:-1] & is_large[1:]], middles[is_large])
