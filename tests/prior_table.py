"""Prints the coverage of docs/validation.md. The truths are drawn from Matérn's own kernel."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_rectangle
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from fracopt import FractionalLaplacian, Neumann, Prior, Sensors

S, RANGE, SD, SIGMA, READINGS, PROBES = 1.1, 0.4, 1.3, 0.2, 40, 100
NU = 2 * S - 1

mesh = create_rectangle(MPI.COMM_WORLD, [(-0.5, -0.5), (1.5, 1.5)], (128, 128))
prior = Prior(RANGE, SD, trend=["1", "x"], rank=0)
operator, held = FractionalLaplacian(mesh, S, boundary=Neumann("all"), prior=prior), []
for seed in range(200):
    random = np.random.default_rng(seed)
    points = random.uniform(0, 1, (READINGS + PROBES, 2))
    scaled = (8 * NU) ** 0.5 / RANGE * cdist(points, points) + 1e-12
    covariance = SD**2 * 2 ** (1 - NU) / gamma(NU) * scaled**NU * kv(NU, scaled)
    truth = random.multivariate_normal(3 - 2 * points[:, 0], covariance, method="cholesky")
    values = truth[:READINGS] + SIGMA * random.standard_normal(READINGS)
    sensors, probes = Sensors(points[:READINGS], values, SIGMA), Sensors(points[READINGS:])
    found = operator.infer(sensors, probes=probes).probes
    held.append(
        np.mean((found["lower"] <= truth[READINGS:]) & (truth[READINGS:] <= found["upper"]))
    )
print(
    f"The intervals held {np.mean(held):.2%} ± {np.std(held) / len(held) ** 0.5:.2%} of the truths."
)
