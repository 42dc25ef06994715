"""A run in time without a control, with its series and its checkpoints written as it goes."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, on_root
from fracopt.control.forward.progress import Progress
from fracopt.control.forward.transient import EvolutionProblem
from fracopt.control.problem import Solution
from fracopt.control.result import ControlResult
from fracopt.control.start import tell
from fracopt.drivers.model import Model
from fracopt.drivers.runs.continuation import about, obstacle
from fracopt.drivers.runs.output_files import list_output_files
from fracopt.drivers.runs.run import Run, RunOptions
from fracopt.mesh.nodes import Nodes
from fracopt.output.backup import back_up_result, remove_backup
from fracopt.output.checkpoints.evolution import StoredRun, read_run, stored_progress
from fracopt.output.checkpoints.schedule import CHECKPOINT, Pace
from fracopt.output.field_file import write_fields
from fracopt.output.manifest import CollisionError, Manifest
from fracopt.output.result_folder import FILES, Written, write_result
from fracopt.output.rows import rows_as_written
from fracopt.output.series_file import SERIES, SeriesWriter
from fracopt.output.staging import prepare_directory, staged

_XDMF_SECONDS = 0.5


class EvolutionRun(Run):
    def __init__(self, model: Model, problem: EvolutionProblem, options: RunOptions) -> None:
        super().__init__(problem.equation.domain, options)
        self._problem, self._pace = problem, Pace(self.domain.comm, _XDMF_SECONDS)
        self._about = about(model, problem) | {"fitted": options.fitted} if options.folder else {}
        self._earlier: StoredRun | None = None
        self._progress: Progress | None = None
        self._writer: SeriesWriter | None = None
        self._written: Written | None = None
        self._backup_name: str | None = None
        if options.folder:
            prepare_directory(self.domain.comm, options.folder, list_output_files(model))
        if options.restart:
            self._earlier = read_run(self.domain.nodes, options.restart)
            if why := obstacle(self._earlier, model, problem, options.identity):
                raise InputError(f"Cannot restart from {options.restart}: {why}")

    def solve(self) -> Solution:
        nodes, earlier = self.domain.nodes, self._earlier.progress if self._earlier else None
        solution = self._problem.run(earlier, self._watch)
        del self._problem
        if solution.failure:
            self.checkpoints.write()
        if self._writer is not None and self._progress is not None:
            self._written = Written(
                self._writer, *stored_progress(nodes, self._progress, self._about)
            )
            series = self._writer.reader().series(nodes, rows_as_written(nodes))
            solution.result = replace(solution.result, series=series)
        return solution

    def write(self, result: ControlResult, timed: bool = False) -> None:
        if (folder := self.options.folder) is not None:
            write_result(result, folder, timed, self._written)
            if result.converged:
                self.checkpoints.remove()
            if result.converged and self._backup_name:
                on_root(self.domain.comm, partial(remove_backup, folder, self._backup_name, FILES))

    def _watch(self, progress: Progress) -> None:
        self._progress, step, grid = progress, progress.step, progress.grid
        if self.options.folder is None and self.options.callback is None:
            return
        state = self.domain.nodes.function(progress.moment.state, "state")
        if (folder := self.options.folder) is not None:
            if self._writer is None:
                self._writer = self._begin(folder, progress)
            elif step == grid.saved[self._writer.count]:
                self._writer.append({"state": state})
                self._pace.now_and_then(
                    partial(_update_xdmf, self.domain.comm, self._writer, folder)
                )
            # A method of this run would form a cycle with it, and so keep its series open.
            self.checkpoints.offer(
                partial(_store, self.domain.nodes, self._writer, progress, self._about)
            )
        record = {"step": step, "steps": grid.steps, **progress.history[-1], "state": state}
        tell(self.domain.comm, self.options.callback, record)

    def _begin(self, folder: Path, progress: Progress) -> SeriesWriter:
        """Put the frames so far, with their checkpoint, in place of what the folder holds."""
        nodes, grid = self.domain.nodes, progress.grid
        frame = {"state": nodes.function(progress.moment.state, "state")}
        earlier, before = (
            self._earlier.series if self._earlier else None,
            grid.frames[grid.saved < progress.step],
        )
        times = earlier.times[: len(before)] if earlier else np.zeros(0)
        if len(times) < len(before) or not np.allclose(times, before, 1e-9, 0):
            raise InputError(f"Cannot restart: {SERIES} lacks frames from before the checkpoint.")

        def back_up(manifest: Manifest) -> None:
            self._backup_name = back_up_result(manifest, FILES)

        with staged(nodes.comm, folder, back_up, stale=FILES, incomplete=[SERIES]) as staging:
            writer = SeriesWriter(staging / SERIES, grid.frames, frame)
            for old in islice(earlier or (), len(before)):
                writer.append(old)
            if progress.step in grid.saved:
                writer.append(frame)
            _store(nodes, writer, progress, self._about, staging / CHECKPOINT)
        self._backup_name = nodes.comm.bcast(self._backup_name)
        return writer


def _update_xdmf(comm: Comm, writer: SeriesWriter, directory: Path) -> None:
    """A collision does not end the run: it is reported when the result is written."""
    with suppress(CollisionError), staged(comm, directory) as staging:
        writer.describe(staging / "solution.xdmf")


def _store(
    nodes: Nodes, writer: SeriesWriter, progress: Progress, about: dict[str, Any], path: Path
) -> None:
    writer.flush()
    writer.describe(path.with_name("solution.xdmf"))
    fields, texts = stored_progress(nodes, progress, about)
    write_fields(path, fields, xdmf=False, texts=texts)
