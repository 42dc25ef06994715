"""Reports time steps in plain lines, which reach the user through mpirun and in a batch log."""

import time
from datetime import timedelta
from typing import Any

from fracopt.cli.console import say

# Seconds between lines: at least so many, and at least this share of the run so far.
_LEAST_PAUSE, _PAUSE_SHARE = 1, 0.05


class StepPrinter:
    def __init__(self) -> None:
        self._seen = 0
        self._began, self._latest = 0.0, (0, 0.0)

    def __call__(self, record: dict[str, Any]) -> None:
        step, last, now, left = record["step"], record["steps"], time.monotonic(), ""
        self._seen += 1
        if self._seen == 1:
            self._began = now
            say(f"{'step':>15} {'t':>11} {'state_l2':>13} {'mass':>13} {'time left':>10}")
        elif self._seen > 2:  # the first step pays for the set-up
            steps, pause = step - self._latest[0], now - self._latest[1]
            if step < last and pause < max(_LEAST_PAUSE, _PAUSE_SHARE * (now - self._began)):
                return
            left = str(timedelta(seconds=round(pause / steps * (last - step))))
        figures = f"{record['t']:>11.5g} {record['state_l2']:>13.6e} {record['mass']:>13.6e}"
        say(f"{f'{step}/{last}':>15} {figures} {left:>10}".rstrip())
        self._latest = step, now
