"""An adaptive run, which writes a checkpoint for each new mesh."""

from collections.abc import Callable
from functools import partial

from fracopt.base.errors import InputError
from fracopt.base.front import behind
from fracopt.base.parallel import warn_once
from fracopt.control.problem import Solution
from fracopt.control.start import Observer, Start
from fracopt.drivers.accuracy.adapt import Adaptation, AdaptSettings, Entry
from fracopt.drivers.accuracy.portable import portable
from fracopt.drivers.model import Model
from fracopt.drivers.runs.run import Run, RunOptions
from fracopt.mesh.grouped import GroupedMesh
from fracopt.output.checkpoints.adaptation import read_adapted, resumed, write_adapted
from fracopt.output.checkpoints.optimization import read_start
from fracopt.output.checkpoints.schedule import CHECKPOINT


class AdaptiveRun(Run):
    """`origin_of` tells first meshes apart, and `report` gets each entry of `adapt_history`."""

    def __init__(
        self,
        model: Model,
        domain: GroupedMesh,
        settings: AdaptSettings,
        options: RunOptions,
        report: Callable[[Entry], None],
        origin_of: Callable[[GroupedMesh], str] = lambda domain: "",
        degree: int | None = None,
    ) -> None:
        """Arrays among the data are at the domain's own nodes, whatever `degree` it is to get."""
        model, domain = portable(model, domain)
        domain = domain.of_degree(degree or domain.cells.degree)
        super().__init__(domain, options)
        self._adaptation, self._start = Adaptation(model, settings, report), Start()
        self._identity = {"origin": origin_of(domain), "problem": options.identity}
        if (folder := options.restart) is None:
            return
        earlier = read_adapted(domain.comm, folder)
        if earlier is None and not model.control:
            raise InputError(
                f"Cannot restart from {folder}: it has no {CHECKPOINT} of an adaptive run. A run "
                "that has converged leaves none, so start anew."
            )
        if earlier and earlier.record["origin"] == self._identity["origin"]:
            self.domain, self._start = resumed(earlier, domain)
            if earlier.record.get("problem") == options.identity:
                self._adaptation.history = earlier.record["history"]
            return
        if earlier:
            warn_once(
                domain.comm,
                "The checkpoint's mesh comes from another mesh or boundary than this case's, so "
                "refinement begins again.",
            )
        if model.control and (earlier is None or earlier.has_control):
            self._start = read_start(domain.nodes, folder)

    def solve(self) -> Solution:
        solution = self._adaptation.solve(self.domain, self._start, self._begin)
        self.domain = behind(solution.result.domain) if solution.result.domain else self.domain
        return solution

    def _begin(self, domain: GroupedMesh, start: Start) -> Observer:
        record = self._identity | {"history": list(self._adaptation.history)}
        store = partial(write_adapted, domain, record)
        self.checkpoints.latest = partial(store, start)
        self.checkpoints.write()
        return self.observer(store)
