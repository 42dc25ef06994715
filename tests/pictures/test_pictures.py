"""A result in a notebook."""

from io import BytesIO

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from support import COMM, PAPER_CASE, cli, shape

from fracopt import ControlProblem, FractionalLaplacian
from fracopt.base.front import behind
from fracopt.pictures.thinning import visible


@pytest.mark.ranks
@pytest.mark.draws
def test_repr_and_plot():
    result = ControlProblem(FractionalLaplacian(shape("square", 6), 0.5), "x", 0.1).solve()
    assert repr(result).startswith(
        f"ControlResult(converged=True, nodes=49, objective={result.objective:.6g}"
    )
    assert len(repr(result)) < 120
    figure = result.plot()
    assert isinstance(figure, Figure)
    assert [axes.get_title() for axes in figure.axes[:3]] == ["target", "control", "state"]
    assert figure.axes[2].collections[0].get_array().max() == result.summary["state_max"]
    assert imread(BytesIO(figure._repr_png_()))[..., :3].std() > 0.02


@pytest.mark.slow
def test_the_picture_is_drawn_whatever_the_backend(folder):
    done = cli(
        "solve", PAPER_CASE, "--set", "mesh.n=4", "-o", folder, env={"MPLBACKEND": "no such thing"}
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert imread(folder / "solution.png")[..., :3].std() > 0.02


@pytest.mark.ranks
def test_a_large_mesh_is_thinned_and_keeps_its_extremes(monkeypatch):
    monkeypatch.setattr("fracopt.pictures.thinning.PIXELS", 12)
    nodes = behind(shape("square", 60)).nodes
    x, y, _ = nodes.space.tabulate_dof_coordinates()[: nodes.count].T
    spike = np.hypot(x - 0.35, y - 0.55) < 1e-9
    seen = COMM.bcast(visible({"state": nodes.function(x + 5 * spike, "")})).stored
    centres = seen.mesh.points[seen.mesh.cells].mean(axis=1)
    assert len(centres) < 250
    assert np.histogram2d(*centres.T, 6, [[0, 1], [0, 1]])[0].min() > 0
    assert seen.node_fields["state"].max() == pytest.approx(5.35)
