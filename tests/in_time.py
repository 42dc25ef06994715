"""Problems in time on a dense eigendecomposition. They use nothing of fracopt's."""

import numpy as np
from oracles import one, sparse_optimum
from scipy.linalg import fractional_matrix_power

G = 1 - 0.5**0.5


def from_laplace(transform, t, count=24):
    """Invert a Laplace transform on Weideman and Trefethen's parabola."""
    v = np.arange(-count, count + 1) * 3 / count
    scale = np.pi * count / (12 * t)
    z = scale * (1 + 1j * v) ** 2
    terms = (
        np.exp(each * t) * transform(each) * (1 + 1j * w) for each, w in zip(z, v, strict=True)
    )
    return (3 * scale / (np.pi * count) * sum(terms)).real


def exact_in_time(oracle, s, order, t, initial_load, load=0, transform=lambda z: 1 / z):
    """The source is `load` times the function of time that has this transform."""
    powers = np.maximum(oracle.eigenvalues, 0) ** s
    first, source = initial_load @ oracle.modes, (load + 0 * initial_load) @ oracle.modes
    return oracle.modes @ from_laplace(
        lambda z: (z ** (order - 1) * first + transform(z) * source) / (z**order + powers), t
    )


class SpaceTime:
    """The SDIRK2 convolution quadrature as one matrix, whose fractional power SciPy takes."""

    def __init__(self, oracle, s, end, steps, order=1, breaks=()):
        """`steps` is their number, or their lengths. At `breaks` the source is not smooth."""
        self.lengths = np.full(steps, end / steps) if np.isscalar(steps) else steps
        self.oracle, self.steps, self.breaks = oracle, len(self.lengths), breaks
        steps = self.steps
        earlier = np.kron(np.tri(steps, k=-1), [[1 - G, G]] * 2)
        integral = (earlier + np.kron(np.eye(steps), [[G, 0], [1 - G, G]])) * self.lengths.repeat(2)
        self.derivative = fractional_matrix_power(integral, -order).real
        self.times = integral.sum(axis=1)
        self.weights = integral[-1]
        powers = np.maximum(oracle.eigenvalues, 0) ** s
        inverses = np.linalg.inv(self.derivative + powers[:, None, None] * np.eye(2 * steps))
        self.solver = np.einsum(
            "im,mab,jm->aibj", oracle.modes, inverses, oracle.modes, optimize=True
        )

    def stages(self, initial=None, source=None, walls=None):
        """Functions take (x, t). A row is a stage."""
        oracle, mass = self.oracle, self.oracle.used_mass
        zero = np.zeros(len(oracle.points))
        first, *lifted = (self._lifting(walls, t) if walls else zero for t in (0, *self.times))
        start = (
            oracle.modes
            @ oracle.modes.T
            @ ((oracle.load(initial) if initial else 0) - mass @ first)
        )
        loads = self.derivative @ (first + start - lifted) @ mass
        if source:
            loads += [load for step in range(self.steps) for load in self._of_step(source, step)]
        return lifted + np.tensordot(self.solver, loads), first + start

    def _lifting(self, walls, t):
        """The oracle's own inflow follows the `profile` of the walls, if they have one."""
        strength = walls.profile(t) if hasattr(walls, "profile") else 1
        return self.oracle.lifting(lambda x: walls(x, t), strength)

    def _of_step(self, source, step):
        """The second stage has the source at the step's end, and both together its mean."""
        nodes, weights = np.polynomial.legendre.leggauss(6)
        end, length = self.times[2 * step + 1], self.lengths[step]
        edges = np.unique(np.clip([0, *self.breaks, end], end - length, end))
        halves = np.diff(edges)[:, None] / 2
        times = [end - 1e-9 * length, *(edges[:-1, None] + halves * (1 + nodes)).ravel()]
        last, *inner = (self.oracle.load(lambda x, t=t: source(x, t)) for t in times)
        return ((halves * weights).ravel() @ inner / length - G * last) / (1 - G), last

    def optimum(
        self,
        mu,
        target=None,
        lower=-np.inf,
        upper=np.inf,
        sparsity=0,
        region=one,
        observe=one,
        final_target=None,
        final_weight=0,
        sensors=None,
        **data,
    ):
        """Return the control, with a row a step, and the objective."""
        oracle, size = self.oracle, len(self.oracle.points)
        acts = region(oracle.midpoints.T).astype(bool)
        response = self.solver @ oracle.cell_loads()[:, acts]
        response = (
            response.reshape(-1, self.steps, 2, acts.sum())
            .sum(axis=2)
            .reshape(2 * self.steps * size, -1)
        )
        offset, start = self.stages(**data)

        given = target, observe, final_target, final_weight, sensors
        mass, pull, constant = self.misfit(*given, start)

        volumes, offset = np.outer(self.lengths, oracle.volumes[acts]).ravel(), offset.ravel()
        slope = response.T @ (mass @ offset - pull)
        bounds = (self.means(bound)[:, acts].ravel() for bound in (lower, upper))
        z = sparse_optimum(response.T @ mass @ response, slope, volumes, mu, sparsity, *bounds)
        state, control = offset + response @ z, np.zeros((self.steps, len(acts)))
        control[:, acts] = z.reshape(self.steps, -1)
        cost = volumes @ (mu / 2 * z**2 + sparsity * np.abs(z))
        return control, state @ mass @ state / 2 - state @ pull + constant + cost

    def misfit(
        self, target=None, observe=one, final_target=None, final_weight=0, sensors=None, start=None
    ):
        """Return its matrix, its pull and its constant. `start` is the state at t = 0."""
        oracle, seen = self.oracle, observe(self.oracle.midpoints.T).astype(bool)
        terms = [
            (row, w, lambda x, t=t: target(x, t))
            for row, (w, t) in enumerate(zip(self.weights, self.times, strict=True))
            if target
        ]
        terms += [(2 * self.steps - 1, final_weight, final_target)] if final_weight else []
        weights, pulls, constant = (
            np.zeros(2 * self.steps),
            np.zeros((2 * self.steps, len(oracle.points))),
            0,
        )
        for row, weight, wanted in terms:
            weights[row] += weight
            pulls[row] += weight * oracle.load(wanted, seen[:, None])
            constant += weight * (oracle.sample(wanted) ** 2 * oracle.weights)[seen].sum() / 2
        mass, pull = np.kron(np.diag(weights), oracle.weighted_mass(seen[:, None])), pulls.ravel()
        if sensors:
            points, values, sigma, times = sensors
            shares = np.array(
                [
                    np.interp(times, np.r_[0, self.times[1::2]], hat)
                    for hat in np.eye(self.steps + 1)
                ]
            ).T
            places = oracle.reader(points) / np.reshape(sigma, (-1, 1))
            rows = np.einsum("pa,pi->pai", np.kron(shares[:, 1:], [0, 1]), places).reshape(
                len(points), -1
            )
            values = values / sigma - shares[:, 0] * (places @ start)
            mass, pull, constant = (
                mass + rows.T @ rows,
                pull + values @ rows,
                constant + values @ values / 2,
            )
        return mass, pull, constant

    def means(self, bound):
        """Return them on each step and cell."""
        at = [
            self.oracle.means((lambda x, t=t: bound(x, t)) if callable(bound) else bound)
            for t in self.times
        ]
        return (1 - G) * np.array(at[::2]) + G * np.array(at[1::2])
