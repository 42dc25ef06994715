"""Prints the figures of docs/validation.md on sensors, fits and white noise."""

import runpy
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (it must be loaded before DOLFINx)

import numpy as np

HERE = Path(__file__).parent
matern = runpy.run_path(str(HERE / "fem/test_matern.py"))
for s, n in ((0.75, 256), (1.25, 128)):
    print(f"s = {s}: distance from the regression {matern['regression_error'](s, 160):.2%}")
    sigmas, shares = matern["covariance_errors"](s, n, 100)
    print(f"  covariance, in standard errors {sigmas.round(1)}, of the variance {shares.round(3)}")

fits = runpy.run_path(str(HERE / "drivers/test_fit.py"))
found = [fits["fit"](fits["readings"](seed))[0].summary["fit"]["s"] for seed in range(100)]
misses = np.array([abs(each["value"] - 0.4) / each["standard_error"] for each in found])
print(f"Of 100 fits, {(misses <= 2).sum()} have the true s within two standard errors.")
