"""Terrain from 300 heights.

Fits a random field to a few real elevations, predicts the rest, and counts how often it is right.

Nobody knows the source of a landscape. So take it for white noise $w$, and the height for

    u = β + (κ² − Δ)^(−s) w,

with an unknown level $β$. That is a Whittle-Matérn field. Maximum likelihood finds the order $s$,
which is the terrain's smoothness; its range, which sets $κ$; and its standard deviation. The
posterior then gives each other point a height and a 95% interval, and the full elevation model
tells how many of those hold.

The heights are those of the Jacksboro fault in Tennessee: the digital elevation model
`jacksboro_fault_dem.npz`, which the Matplotlib Development Team ships with its sample data.

The picture shows the true heights of a square of about 10 km, the posterior mean from the marked
points alone, and its standard deviation, all in metres.

    mpirun -n 2 python demos/terrain.py

[Uncertainty](docs/uncertainty.md) does the same from a table and a case file.
"""

import numpy as np
from common import COMM, options, say
from dolfinx import mesh
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure

import fracopt

arguments = options(__file__, __doc__, levels=3, solvers=False)
folder, n = arguments.output, 24 * 2**arguments.levels

model = get_sample_data("jacksboro_fault_dem.npz")
heights = model["elevation"][200:308, 40:174][::-1].astype(float)
degree = 111.2  # km
pixel = degree * np.array([model["dx"] * np.cos(np.radians(model["ymin"])), model["dy"]])
points = (np.indices(heights.shape)[::-1].reshape(2, -1).T + 0.5) * pixel
sides, truth = pixel * heights.shape[::-1], heights.ravel()
is_known = np.random.default_rng(0).permutation(len(points)) < 300

margin = 3.0  # about one range, so that the walls do not matter
site = mesh.create_rectangle(COMM, [(-margin, -margin), sides + margin], (n, n))
prior = fracopt.Prior(range=2, sd=100, trend=["1"])
operator = fracopt.FractionalLaplacian(site, 1.0, boundary=fracopt.Neumann("all"), prior=prior)
sensors = fracopt.Sensors(points[is_known], truth[is_known], sigma=1)
ranges = {"s": (0.6, 2), "range": (0.5, 10), "sd": (20, 1000)}
result = operator.fit(0, sensors, ranges, probes=fracopt.Sensors(points))
fracopt.save_result(result, folder)
for name, fitted in result.summary["fit"].items():
    say(f"{name} = {fitted['value']:.2f} ± {fitted['standard_error']:.2f}")

mean, sd = (np.array(result.probes[name]) for name in ("model", "sd"))
holds = (result.probes["lower"] <= truth) & (truth <= result.probes["upper"])
errors, left_out = (mean - truth)[~is_known], result.summary["cross_validation"]
say(f"Leaving each out: errors of {left_out['rmse']:.1f} m, coverage {left_out['coverage']:.1%}")
say(
    f"At the other {len(errors):,} points: errors of {np.mean(errors**2) ** 0.5:.1f} m, "
    f"true coverage {holds[~is_known].mean():.1%}"
)

if COMM.rank == 0:
    figure = Figure(figsize=(12, 3.5), layout="constrained")
    relief = {"cmap": "gist_earth", "vmin": truth.min(), "vmax": truth.max()}
    panels = {"true height": truth, "posterior mean": mean, "its standard deviation": sd}
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        style = {"cmap": "magma"} if values is sd else relief
        frame = {"origin": "lower", "extent": (0, sides[0], 0, sides[1])}
        figure.colorbar(axes.imshow(values.reshape(heights.shape), **frame, **style))
        axes.set(title=title, xlabel="km")
        if values is mean:
            axes.plot(*points[is_known].T, "k.", markersize=2)
    figure.savefig(folder / "terrain.png")
say(f"The picture is {folder / 'terrain.png'}")
