"""The snapshots of a problem in time: which frames are shown, and on what scale."""

import numpy as np
import pytest
from matplotlib.contour import ContourSet
from support import shape

from fracopt.base.front import behind
from fracopt.control.result import ControlResult, shown_fields
from fracopt.control.time_series import Series

pytestmark = pytest.mark.ranks


def result_of(domain="square", steps=20, **fields):
    """Each field is a function of x and t, and the frames are at t = 0, 1, ..., steps."""
    nodes = behind(shape(domain, 4)).nodes
    x = nodes.space.tabulate_dof_coordinates()[: nodes.count, 0]

    def frame(t):
        return {name: nodes.function(field(x, t) + 0 * x, name) for name, field in fields.items()}

    series = Series(np.arange(steps + 1.0), frame)
    return ControlResult(summary={"converged": True}, series=series, **frame(steps))


def ranges_in(row):
    return [axes.get_title().split("\n")[1] for axes in row]


@pytest.mark.parametrize(
    ("state", "steps", "times"),
    [
        (lambda x, t: x, 20, [0, 2, 8, 20]),
        (lambda x, t: x * t, 20, [2, 5, 10, 20]),
        (lambda x, t: 300 + x * (t + 1e-9), 20, [2, 5, 10, 20]),
        (lambda x, t: x * (t > 60), 100, [64, 70, 80, 100]),
        (lambda x, t: x * (t == 20), 20, [20]),
        (lambda x, t: x * t, 4, [1, 2, 3, 4]),
        (lambda x, t: x * t, 1, [1]),
        (lambda x, t: t, 20, [0, 2, 8, 20]),
    ],
)
def test_constant_frames_give_way_to_later_ones(state, steps, times):
    assert [panel.t for panel in shown_fields(result_of(steps=steps, state=state))] == times


@pytest.mark.parametrize(("initial", "times"), [(0, [14, 16, 18, 20]), (1, [5, 10, 15, 20])])
def test_a_control_that_waits_is_shown_while_the_state_has_a_shape(initial, times):
    result = result_of(
        state=lambda x, t: x * (initial or t > 12), control=lambda x, t: x * (t > 12)
    )
    assert sorted({panel.t for panel in shown_fields(result)}) == times


def test_each_field_has_one_scale_and_one_bar():
    figure = result_of(state=lambda x, t: 5 * x / t, control=lambda x, t: t * (x - 0.25)).plot()
    assert len(figure.axes) == 8 + 2
    scales = [axes.collections[0].get_clim() for axes in figure.axes[:8]]
    np.testing.assert_allclose(scales, 4 * [(-15, 15)] + 4 * [(0, 1)], atol=1e-12)
    assert ranges_in(figure.axes[4:8]) == ["0 to 1", "0 to 0.5", "0 to 0.333", "0 to 0.25"]


def test_a_constant_field_has_one_colour():
    row = result_of(state=lambda x, t: 2).plot().axes[:4]
    assert {axes.collections[0].get_clim() for axes in row} == {(1.8, 2.2)}
    assert ranges_in(row) == 4 * ["2 everywhere"]


@pytest.mark.parametrize("domain", ["square", "cube"])
def test_a_decayed_state_keeps_its_range_and_shape(domain):
    row = result_of(domain, state=lambda x, t: (1 + x) * 10 ** (-t / 4)).plot().axes[:4]
    assert ranges_in(row)[::3] == ["1 to 2", "1e-05 to 2e-05 (contours)"]
    outlined = [any(isinstance(each, ContourSet) for each in axes.collections) for axes in row]
    assert outlined == [False, False, True, True]


def test_an_offset_does_not_hide_the_variation():
    row = result_of(state=lambda x, t: 300 + 0.5 * x / (1 + t / 20)).plot().axes[:4]
    assert row[3].collections[0].get_clim() == pytest.approx((300, 300.5))
    assert ranges_in(row)[::3] == ["300 to 300.5", "300 to 300.25"]


def test_curves_share_their_axis_and_a_faint_one_is_magnified():
    row = result_of("interval", state=lambda x, t: x * 10 ** (-t / 4)).plot().axes
    ((low, high),) = {axes.get_ylim() for axes in row}
    assert low < 0 < 1 < high < 1.1
    assert [len(axes.lines) for axes in row] == [1, 1, 2, 2]
    assert [line.get_ydata().max() for line in row[3].lines] == pytest.approx([1e-5, 1])
    assert ranges_in(row)[3] == "0 to 1e-05 (dashed: magnified)"
