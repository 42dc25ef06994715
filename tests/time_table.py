"""Prints the rates in time of docs/validation.md."""

import runpy
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (it must be loaded before DOLFINx)

tests = runpy.run_path(str(Path(__file__).parent / "equations/test_evolution.py"))
ORDERS = (1, 0.8, 0.5, 0.2)
DATA = {
    "A discontinuous start": (tests["jump"],),
    "A source that fades": (tests["bump"], "9*exp(-4*t)*x^2*(1 + y)", lambda z: 9 / (z + 4)),
}
print(f"| s = 0.5 | {' | '.join(f'`order` = {order}' for order in ORDERS)} |\n{'|---' * 5}|")
for name, data in DATA.items():
    runs = (tests["errors_in_time"](0.5, order, *data) for order in ORDERS)
    entries = (f"{errors[-1]:.1e}, {tests['rates'](errors)[-1]:.2f}" for errors in runs)
    print(f"| {name} | {' | '.join(entries)} |")
