"""Reuses earlier solutions for right-hand sides in the span of earlier ones.

In time stepping they differ little from step to step. If the source is constant, or a sum of a few
separable terms f(t)·g(x), some dozens of vectors span them all.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.machine.memory import free_bytes
from fracopt.base.parallel import dot
from fracopt.linalg.pencil import Pencil

# Up to this size the span may grow to the whole space, which is then the fastest solver.
DENSE_SIZE = 600
# Responses whose sum is this many times smaller than they are have too few digits.
_CANCELLATION = 30
# With fewer calls than this for each solve, the cache is passed by for `_REST` times as many.
_FEW_HITS, _REST = 1.2, 8


class LoadCache:
    """A linear `solve` of a norm up to `gain`. It keeps `most` loads with their responses."""

    def __init__(
        self,
        pencil: Pencil,
        solve: Callable[[Floats], Floats],
        gain: float,
        tolerance: float,
        most: int,
    ) -> None:
        self._pencil, self._solve, self._gain, self.tolerance = pencil, solve, gain, tolerance
        self._scaling = pencil.lumped**-0.5
        affordable = int(free_bytes(pencil.comm) / 4 / (16 * pencil.size))
        most = pencil.size + 1 if pencil.size <= DENSE_SIZE else max(min(most, affordable), 2)
        # Filled, so that the memory is taken now and not in the course of the run.
        self._loads, self._responses = np.full((2, most, len(pencil.lumped)), 0.0)
        self._norms, self._count = np.zeros(most), 0
        self._calls = self._kept = self._resting = 0
        self._recent: deque[Floats] = deque(maxlen=min(most // 2, 32))

    def __call__(self, load: Floats) -> Floats:
        if self._resting:
            self._resting -= 1
            return self._solve(load)
        pencil, shares = self._pencil, np.zeros(len(self._norms))
        self._calls += 1
        own_size = np.abs(load).max(initial=0) if np.isfinite(load).all() else np.inf
        size = pencil.comm.allreduce(own_size)
        if not 0 < size < np.inf:
            return self._solve(load) if size else np.zeros_like(load)
        if self._count == len(shares):
            self._keep_recent()
        rest, left = self._project(load * self._scaling / size, shares)
        state = shares[: self._count] @ self._responses[: self._count]
        allowed = self.tolerance * pencil.norm(state) / (self._gain * pencil.lumping_ratio**0.5)
        if left > max(allowed, 30 * ROUNDOFF * float(np.linalg.norm(shares))):
            rest, left = self._project(rest, shares)
            new = self._count
            self._responses[new] = self._solve(rest / left / self._scaling)
            self._loads[new], shares[new] = rest / left, left
            self._norms[new], self._count = pencil.norm(self._responses[new]), new + 1
            state += left * self._responses[new]
        self._recent.append(shares)
        if np.linalg.norm(shares * self._norms) > _CANCELLATION * pencil.norm(state):
            return self._solve(load)
        return size * state

    def _project(self, scaled: Floats, shares: Floats) -> tuple[Floats, float]:
        comm, loads = self._pencil.comm, self._loads[: self._count]
        found = comm.allreduce(loads @ scaled)
        shares[: self._count] += found
        rest = scaled - found @ loads
        return rest, dot(comm, rest, rest) ** 0.5

    def _keep_recent(self) -> None:
        if self._calls < _FEW_HITS * (self._count - self._kept) and self._kept:
            self._resting = _REST * self._calls
        self._calls, self._kept = 0, len(self._recent)
        # Ranks on different processors must not round their way to different bases.
        basis, shares = self._pencil.comm.bcast(np.linalg.qr(np.transpose(self._recent)))
        self._count = count = len(self._recent)
        for kept in (self._loads, self._responses):
            kept[:count] = basis.T @ kept
        self._norms[:count] = np.linalg.norm(basis.T * self._norms, axis=1)
        self._recent.extend(np.pad(shares.T, ((0, 0), (0, len(basis) - count))))
