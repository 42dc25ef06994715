"""Small random cases that combine features, each with its dense oracle.

A new feature gets a method of `Draw`, which adds it to the case and to the oracle's arguments.
"""

from copy import copy, deepcopy

import numpy as np
import pandas as pd
from combinations.data import START, STEADY, Datum, draw_datum, write_laboratory, write_table
from gaussian import Conditioned
from in_time import SpaceTime, exact_in_time
from oracles import Dense, one
from programs import Equation, Program
from support import COMM, on_rank_0


class Draw:
    """`features` names what was drawn. `case` has the true values of what a fit is to find."""

    def __init__(self, seed, folder):
        self.random, self.folder, self.features = np.random.default_rng(seed), folder, set()
        self.dimension = int(self.random.integers(1, 3))
        mesh = {"shape": "interval", "n": 8} if self.dimension == 1 else {"shape": "square", "n": 4}
        self.s, self.order = round(self.random.uniform(0.2, 1), 2), 1
        self.end = 10 ** self.random.uniform(-1.3, 0)
        self.case = {"mesh": mesh, "equation": {"s": self.s}, "solver": {"estimate": False}}
        self.operator, self.control = {}, {}
        self.initial = self.walls = self.sensors = self.term = self.actuators = None
        for part in ("time", "operator", "walls", "source", "sensors", "control", "drivers"):
            getattr(self, f"_add_{part}")()
        self._add_field_data()
        self._add_prior()
        for part in ("degree", "seam", "flux", "mean", "nonlinear", "actuators", "state_bound"):
            getattr(self, f"_add_{part}")()
        self._add_building()
        self._add_inflow()

    def has(self, feature, chance=0.0):
        if chance and self.random.random() < chance:
            self.features.add(feature)
        return feature in self.features

    def _datum(self, name, in_time=()):
        kinds = ["formula", "table", "raster", *(in_time if self.has("time") else ())]
        datum = draw_datum(self.random, self.folder / name, self.dimension, self.end, kinds)
        signs = {"table": ".csv", "raster": ".asc", "series": ".xdmf", "slug": "<="}
        self.features |= {kind for kind, sign in signs.items() if sign in str(datum.given)}
        return datum

    def _add_time(self):
        if not self.has("time", 0.65):
            return
        self.order = round(self.random.uniform(0.3, 0.95), 2) if self.has("caputo", 0.5) else 1
        self.initial = self._datum("initial")
        time = {"end": self.end, "steps": 2 * int(self.random.integers(1, 4)), "order": self.order}
        self.case["time"] = time | {"initial": self.initial.given}
        if self.has("tolerance", 0.3):
            self.case["time"] |= {"steps": 2, "tolerance": 10 ** self.random.uniform(-4, -2)}

    def _add_operator(self):
        if self.has("s > 1", 0.03 if self.has("time") else 0.15):
            self.s = self.case["equation"]["s"] = self.s + 1
        if self.has("coefficients", 0.5):
            self.case["equation"] |= {"diffusion": {"all": 1, "x > 0.5": 3}, "reaction": "1 + x"}
            self.operator["diffusion"] = lambda x: 1 + 2.0 * (x[0] > 0.5)
            self.operator["reaction"] = lambda x: 1 + x[0]
        if self.has("consistent", 0.3):
            self.case["solver"]["mass"], self.operator["lumped"] = "consistent", False

    def _add_walls(self):
        rest, walls = str(self.random.choice(["dirichlet", "neumann", "robin"])), []
        if rest != "dirichlet":
            self.features.add(rest)
            walls.append({"where": "all", "type": rest, "coefficient": {"robin": 2}.get(rest)})
            self.operator["robin"] = (lambda x: 2 * one(x)) if rest == "robin" else None
            self.operator["dirichlet"] = None
        is_singular = rest == "neumann" and not (self.has("coefficients") or self.has("time"))
        if self.has("wall values", 1 if is_singular else 0.5):
            self.walls, is_whole = self._datum("wall", ["ramp"]), rest == "dirichlet"
            walls.append({"where": "all" if is_whole else "x < 1e-9", "value": self.walls.given})
            self.operator["dirichlet"] = one if is_whole else lambda x: x[0] < 1e-9
        self.case["boundary"] = walls

    def _add_source(self):
        self.source = self._datum("source", ["ramp", "slug", "slug", "series"])
        self.case["equation"]["source"] = self.source.given

    def _add_sensors(self):
        if self.has("sensors", 0.5):
            uniform = self.random.uniform
            points, times = uniform(0.05, 0.95, (8, self.dimension)), 10 ** uniform(-1.5, 0, 8)
            self.sensors = [points, uniform(0, 1, 8), uniform(0.5, 2, 8), self.end * times]
            self.case["sensors"] = {"file": self.folder / "sensors.csv"}

    def _add_control(self):
        if not self.has("control", 0.45):
            return
        table = self.case["control"] = {"mu": 10 ** self.random.uniform(-3, 0)}
        self.control = {"target": None}
        if self.has("tolerance"):
            self.case["time"]["tolerance"] = 0.05  # the oracle is dense in time
        if self.has("target", 0.6 if self.sensors else 1):
            self.control["target"] = self._datum("target", ["ramp", "series"])
            table["target"] = self.control["target"].given
            if self.has("observe", 0.3):
                table["observe"], self.control["observe"] = "x > 0.25", lambda x: x[0] > 0.25
        if self.has("time") and self.has("final target", 0.3):
            final = self._datum("final")
            table |= {"final_target": final.given, "final_weight": 0.5}
            self.control |= {"final_target": final.shape, "final_weight": 0.5}
        if self.has("bounds", 0.6):
            self.control |= {"lower": -0.5, "upper": self._datum("upper", ["ramp", "series"])}
            table |= {"lower": -0.5, "upper": self.control["upper"].given}
        if self.has("region", 0.3):
            table["region"], self.control["region"] = "x < 0.75", lambda x: x[0] < 0.75
        if self.has("sparsity", 0.4):
            table["sparsity"] = self.control["sparsity"] = 10 ** self.random.uniform(-3, -1)
        optimizers = ["auto", "newton", "bqnls", "blmvm", "spg"]
        self.case["solver"]["optimizer"] = str(self.random.choice(optimizers))

    def _add_drivers(self):
        if self.has("adapt", 0.04 if self.has("time") else 0.35):
            self.case["adapt"] = {"tolerance": 0.01 if self.dimension == 1 else 0.08}
            self.case["solver"]["estimate"] = True
        if self.sensors and self.has("fit", 0.05 if self.features & {"control", "adapt"} else 0.5):
            self.case["fit"] = {"s": [0.05, 1 if self.has("time") else 3]}
        if self.features & {"time", "control", "adapt"} and self.has("restart", 0.4):
            self.has("changed", 0.3 * (self.has("time") and not self.features & {"control", "fit"}))

    def _add_field_data(self):
        # The oracle's regions follow the lines of the built-in square.
        needs_square = self.features & {"coefficients", "observe", "region", "bounds", "fit"}
        # An outline's mesh follows the sensors, of which a restart in time adds some.
        needs_square = needs_square or {"sensors", "time", "restart"} <= self.features
        if self.dimension == 2 and not needs_square and self.has("outline", 0.3):
            corners = pd.DataFrame([[0, 0], [1, 0], [1, 1], [0, 1]], columns=["x", "y"])
            self.case["mesh"] = {"outline": corners, "size": 0.3}
        if self.sensors and self.has("workbook", 0.4):
            files = {"file": self.folder / "lab.xlsx", "locations": self.folder / "wells.csv"}
            self.case["sensors"] = files | {"select": {"analyte": "Br"}}
            self.case.get("time", {}).update(start=START, unit="year")
        if self.has("probes", 0.4):
            self.probes = self.random.uniform(0.05, 0.95, (3, self.dimension))
            self.case["probes"] = {
                "file": pd.DataFrame(self.probes, columns=[*"xy"][: self.dimension])
            }

    def _add_prior(self):
        chance = 0.05 if self.features & {"time", "control"} else 0.6
        if not (self.sensors and self.has("prior", chance)):
            return
        self.s = self.case["equation"]["s"] = self.s + 0.5 * (self.s < 0.7)
        self.case["prior"] = {"mu": 10 ** self.random.uniform(-3, 0)}
        # A trend must not change Dirichlet values other than 0.
        if self.has("trend", 0.5) and self.has("wall values"):
            self.features.remove("trend")
        if self.has("trend"):
            self.case["prior"]["trend"] = ["1", "x"]
        if self.has("fit"):
            self.case["fit"] = {"mu": [1e-8, 1e3]}
            self.sensors[2] /= 10

    def _add_degree(self):
        is_too_dense = {"tolerance", "control"} <= self.features
        if not is_too_dense and self.has("degree", 0.35):
            degree = 2 if self.features & {"time", "control"} else int(self.random.integers(2, 5))
            self.case["solver"]["degree"] = self.operator["degree"] = degree

    def _add_seam(self):
        """Dirichlet values and the trend, which are linear, would jump at it."""
        is_free = self.dimension == 2 and not self.features & {"wall values", "outline"}
        if is_free and self.has("periodic", 0.4):
            self.case["mesh"]["periodic"], self.operator["periodic"] = ["y"], [1]

    def _add_flux(self):
        """It follows the Dirichlet values in time, and the oracle's lifting has both."""
        has_outlet = self.features & {"robin", "coefficients", "wall values"}
        if not (self.features & {"neumann", "robin"} and has_outlet and self.has("flux", 0.5)):
            return
        self.walls = self.walls or Datum(0, np.zeros(self.dimension + 1), STEADY)
        ramp = f"*(1 + t/{self.end})" * (self.walls.profile is not STEADY)
        key, factor = ("value", 2) if self.has("robin") else ("flux", 1)
        self.case["boundary"][0][key] = f"(2 - 3*x){ramp}"
        self.operator["inflow"] = lambda x: factor * (2 - 3 * x[0])
        if key == "flux" and self.has("time"):
            self.case["boundary"][0]["lifting"] = True

    def _add_inflow(self):
        """It follows the source in time, and has the shape of the flux, if there is one."""
        is_possible = self.has("neumann") and not self.has("mean")
        if is_possible and (self.has("flux") or not self.walls) and self.has("inflow", 0.7):
            pieces = self.source.profile.pieces
            profile = " + ".join(
                f"(t >= {at})*({jump} + {slope}*(t - {at}))" for at, jump, slope in pieces
            )
            self.case["boundary"][0]["inflow"] = "(2 - 3*x)" + f"*({profile})" * self.has("time")
            self.operator["inflow"] = lambda x: 2 - 3 * x[0]

    def _add_mean(self):
        is_plain = not self.features & {"coefficients", "flux", "time"}
        chance = 0.1 if self.features & {"control", "prior"} else 0.7
        if self.has("neumann") and is_plain and self.has("mean", chance):
            del self.case["boundary"][1:]
            self.walls = self.operator["dirichlet"] = None
            self.source = Datum("x - 0.5", np.array([-0.5, 1, 0])[: self.dimension + 1], STEADY)
            self.case["equation"] |= {"source": self.source.given, "mean": 2}

    def _add_nonlinear(self):
        """Quadrature is exact for it up to degree 2. Chosen steps have only a linear oracle."""
        chance = 0.1 if self.features & {"prior", "mean"} else 0.4
        is_exact = self.operator.get("degree", 1) <= 2 and not self.has("tolerance")
        if is_exact and self.has("nonlinear", chance):
            rate = f" - u*x*t/{self.end}" * self.has("time")
            self.case["equation"]["nonlinear"] = f"2*u^3{rate}"
            self.term = lambda u, x, t: 2 * u**3 - u * x[0] * t / self.end

    def _add_actuators(self):
        if self.has("control") and self.has("actuators", 0.35):
            self.actuators = [one, lambda x: 3 * x[0] ** 2, lambda x: 2.0 * (x[0] < 0.5)]
            self.case["control"]["actuators"] = [1, "3*x^2", {"all": 0, "x < 0.5": 2}]
            if self.has("outline"):  # whose cells do not follow that region
                del self.actuators[2], self.case["control"]["actuators"][2]
            if self.has("bounds"):
                self.control["upper"] = self.case["control"]["upper"] = 0.4

    def _add_state_bound(self):
        """Its level is found from the oracle, on a mesh and on steps that are known beforehand."""
        self.state_upper = np.inf
        if self.has("control") and not self.features & {"adapt", "outline", "tolerance"}:
            self.has("state bound", 0.35)

    def _add_building(self):
        if not self.features & {"time", "control", "prior", "fit", "adapt"}:
            self.has("derivatives", 0.9)
            self.has("matrix power", 0.9 * (not self.has("mean")))

    def bound_state(self, dense, lengths):
        """Put it between the optimum's largest value and that of the least control."""
        program, bounds = self._program(dense, lengths)
        least = np.maximum(bounds[0], -0.5) + 0 * program.weights
        low, high = (
            program.state(z)[program.equation.ends].max()
            for z in (least, program.optimum(*bounds)[0])
        )
        bound = self.state_upper = float(max(low + 0.6 * (high - low), low) + 1e-3)
        if self.has("time"):  # the initial value may exceed it
            bound = f"where(t < {lengths[0]}, 1e30, {bound})"
        self.case["control"]["state_upper"] = bound

    @property
    def conflict(self):
        """Whether the manual says that the case is refused."""
        pairs = [{"time", "s > 1"}, {"time", "adapt"}, {"fit", "control"}, {"fit", "adapt"}]
        pairs += [{"prior", "time"}, {"prior", "control"}, {"mean", "control"}, {"mean", "prior"}]
        pairs += [{"nonlinear", "prior"}, {"nonlinear", "mean"}]
        return any(pair <= self.features for pair in pairs)

    def tables(self, share=1):
        """Return the case, up to a share of its time, and write its sensors."""
        case = deepcopy(self.case)
        if share < 1:
            case["time"] |= {"end": share * self.end, "steps": int(share * case["time"]["steps"])}
        if self.sensors:
            rows, names = np.column_stack(self.sensors), [*"xy"[: self.dimension], "value", "sigma"]
            rows = rows[rows[:, -1] <= share * self.end] if self.has("time") else rows[:, :-1]
            names, keys = names + ["t"] * self.has("time"), self.case["sensors"]
            COMM.barrier()
            if not len(rows):
                del case["sensors"]
            elif self.has("workbook"):
                on_rank_0(lambda: write_laboratory(keys, names, rows))
            else:
                on_rank_0(lambda: write_table(keys["file"], ",".join(names), rows))
        return case

    def oracle(self, points, cells):
        dense = Dense(points, cells, **self.operator)
        dense.eigenvalues[dense.eigenvalues < 1e-9] = 0
        return dense

    def forward(self, dense, lengths):
        """Return the last state and the readings, on these steps or, with None, for exact time."""
        points, *_, times = self.sensors or (np.zeros((0, self.dimension)), [])
        places = dense.reader(points)
        if not self.has("time"):
            state = self._equation(dense, None).solve()[0]
            return state, places @ state
        if lengths is None:
            readings = [row @ self._exact(dense, t) for row, t in zip(places, times, strict=True)]
            return self._exact(dense, self.end), np.array(readings)
        stages, first = self._scheme(dense, lengths).stages(
            self.initial, self._get_source(dense), self.walls
        )
        stages = self._equation(dense, lengths).solve()[0].reshape(stages.shape)
        curves, ends = places @ np.vstack([first, stages[1::2]]).T, np.r_[0, np.cumsum(lengths)]
        readings = [np.interp(t, ends, curve) for t, curve in zip(times, curves, strict=True)]
        return stages[-1], np.array(readings)

    def optimum(self, dense, lengths):
        """Return the control, with a row a step if there is time, and the objective."""
        if self.features & {"nonlinear", "actuators", "state bound"}:
            program, bounds = self._program(dense, lengths)
            z = program.optimum(*bounds, state_upper=self.state_upper)[0]
            rows = z.reshape(len(program.equation.lengths), -1)
            control = np.zeros((len(rows), len(dense.cells)))
            means = (
                self.actuators and np.array([*map(dense.means, self.actuators)])[:, program.acts]
            )
            control[:, program.acts] = rows @ means if self.actuators else rows
            return control, program.objective(z)
        given = self.control | {"source": self._get_source(dense), "mu": self.case["control"]["mu"]}
        if not self.has("time"):
            lifting, sensors = self._lifting(dense), self.sensors and self.sensors[:3]
            return dense.optimum(self.s, lifting=lifting, sensors=sensors, **given)
        given |= {"sensors": self.sensors, "initial": self.initial, "walls": self.walls}
        return self._scheme(dense, lengths).optimum(**given)

    def conditioned(self, dense, mu):
        points, values, sigma, _ = self.sensors
        trend = np.column_stack([one(dense.points.T), dense.points[:, 0]])[
            :, : 2 * self.has("trend")
        ]
        covariance, known = dense.inverse(2 * self.s) / mu, self.forward(dense, None)[0]
        return Conditioned(covariance, [dense.reader(points)], values, sigma, trend, known)

    def _get_source(self, dense):
        """Add, at the oracle's quadrature points, the function whose load is the inflow's."""
        if not self.has("inflow"):
            return self.source
        source, nodal = copy(self.source), np.linalg.solve(dense.mass, dense.wall_load)
        source.shape = lambda x: self.source.shape(x) + (nodal[dense.cells] @ dense.basis.T).ravel()
        return source

    def _equation(self, dense, lengths):
        if not self.has("time"):
            linear = dense.solve(self.s, self._get_source(dense)) + self._lifting(dense)
            return Equation.stationary(dense, self.s, linear, self.term)
        data = {"initial": self.initial, "source": self._get_source(dense), "walls": self.walls}
        return Equation.in_time(self._scheme(dense, lengths), self.term, **data)

    def _program(self, dense, lengths):
        """Return it with the bounds of its unknowns."""
        given, means = dict(self.control), dense.means
        bounds = given.pop("lower", -np.inf), given.pop("upper", np.inf)
        of_control = {key: given.pop(key) for key in ("sparsity", "region") if key in given}
        if self.has("time"):
            scheme = self._scheme(dense, lengths)
            start, means = (
                scheme.stages(self.initial, self._get_source(dense), self.walls)[1],
                scheme.means,
            )
            misfit = scheme.misfit(**given, sensors=self.sensors, start=start)
        else:
            misfit = dense.misfit(**given, sensors=self.sensors and self.sensors[:3])
        mu, equation = self.case["control"]["mu"], self._equation(dense, lengths)
        program = Program(equation, misfit, mu, actuators=self.actuators, **of_control)
        if not self.actuators:
            bounds = [means(bound)[..., program.acts].ravel() for bound in bounds]
        return program, bounds

    def _scheme(self, dense, lengths):
        return SpaceTime(dense, self.s, self.end, lengths, self.order, self.source.profile.breaks)

    def _lifting(self, dense):
        mean = np.full(len(dense.points), 2.0 * self.has("mean"))
        return dense.lifting(self.walls.shape) if self.walls else mean

    def _exact(self, dense, t):
        load, lifting = dense.load(self.initial), self._lifting(dense)
        state = exact_in_time(dense, self.s, self.order, t, load)
        driving = [(self.source.profile, dense.load(self._get_source(dense).shape), 0)]
        if self.walls:
            state += self.walls.profile(t) * lifting
            driving.append((self.walls.profile, -dense.used_mass @ lifting, self.order))
        for profile, shape, power in driving:
            for at, jump, slope in (piece for piece in profile.pieces if piece[0] < t):

                def transform(z, jump=jump, slope=slope, power=power):
                    return z**power * (jump / z + slope / z**2)

                state += exact_in_time(
                    dense, self.s, self.order, t - at, 0 * load, shape, transform
                )
        return state
