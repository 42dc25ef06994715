"""What every kind of run does: it solves a problem, and keeps its files."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from fracopt.control.problem import Solution
from fracopt.control.result import ControlResult
from fracopt.control.start import Callback, Observer, Record, Start, tell
from fracopt.mesh.grouped import GroupedMesh
from fracopt.output.checkpoints.schedule import CHECKPOINT_SECONDS, Checkpoints
from fracopt.output.result_folder import write_result


@dataclass(frozen=True)
class RunOptions:
    """Without a folder nothing is written.

    Attributes:
        identity: A digest of a case's tables, for restarts.
        fitted: For each value in the model that a fit has found, its start and that value.
    """

    folder: Path | None = None
    restart: Path | None = None
    callback: Callback = None
    checkpoint_seconds: float = CHECKPOINT_SECONDS
    identity: str = ""
    fitted: Mapping[str, Sequence[float]] | None = None


class Run(ABC):
    """The constructor of each kind reads the restart. `domain` is the mesh of the solution."""

    def __init__(self, domain: GroupedMesh, options: RunOptions) -> None:
        self.domain, self.options = domain, options
        self.checkpoints = Checkpoints(options.folder, domain.comm, options.checkpoint_seconds)

    @abstractmethod
    def solve(self) -> Solution:
        """Solve, once, and let go of the matrices, to make room for the estimate and the output."""

    def write(self, result: ControlResult, timed: bool = False) -> None:
        """Write the result, and leave a checkpoint only if it has not converged."""
        if self.options.folder is not None:
            write_result(result, self.options.folder, timed)
        self.checkpoints.remove() if result.converged else self.checkpoints.write()

    def observer(self, store: Callable[[Start, Path], None]) -> Observer:
        """Return one that offers each iterate of an optimiser as a checkpoint."""
        checkpoints, comm, callback = self.checkpoints, self.domain.comm, self.options.callback

        def observe(record: Record, snapshot: Callable[[], Start]) -> None:
            checkpoints.offer(lambda path: store(snapshot(), path))
            tell(comm, callback, record)

        return observe
