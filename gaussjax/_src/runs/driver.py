"""The host loop that gives every run its progress bar, Ctrl-C and checkpoints."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from gaussjax._src.backend import meshes, precision, reporting
from gaussjax._src.methods.request import Status
from gaussjax._src.runs.checkpoint.file import Checkpoint, Saved
from gaussjax._src.runs.progress import Progress

Stage = TypeVar("Stage")
Result = TypeVar("Result")


class Interrupted(KeyboardInterrupt):
    """Raised when Ctrl-C stops `sample`, `estimate` or `probability`. It holds the work done.

    If you did not catch it, it is `sys.last_value` in a notebook or at a prompt.

    Attributes:
        partial: The `Estimate` or the `Probability` so far, or the `Samples` of the finished
            batches; None if there is nothing yet.
    """

    def __init__(self, partial: Any, resume: Callable[[], Any]) -> None:
        super().__init__("The work so far is kept: see this exception's partial and resume().")
        self.partial, self._resume = partial, resume

    def resume(self) -> Any:
        """Finish the run, and return the very result that it would have given."""
        return self._resume()


class Job(abc.ABC, Generic[Stage, Result]):
    """A run cut into short pieces. Stages never change, so any interruption leaves one whole."""

    @abc.abstractmethod
    def is_done(self, stage: Stage) -> bool: ...

    @abc.abstractmethod
    def advance(self, stage: Stage) -> Stage: ...

    @abc.abstractmethod
    def status(self, stage: Stage) -> Status: ...

    @abc.abstractmethod
    def result(self, stage: Stage) -> Result | None:
        """What there is so far."""

    @abc.abstractmethod
    def finish(self, stage: Stage) -> Result:
        """A finished run's result, with a warning of whatever it fell short of."""

    @abc.abstractmethod
    def export(self, stage: Stage) -> Saved: ...


def drive(
    job: Job[Stage, Result], stage: Stage, progress: bool, checkpoint: Checkpoint | None
) -> Result:
    with precision.scope(), meshes.outside_user_mesh():
        return _drive(job, stage, progress, checkpoint)


def _drive(
    job: Job[Stage, Result], stage: Stage, progress: bool, checkpoint: Checkpoint | None
) -> Result:
    bar, began_at = Progress(progress), stage
    try:
        while not job.is_done(stage):
            if checkpoint is not None:
                checkpoint.save_if_due(functools.partial(job.export, stage))
            with reporting.heard_by(lambda *status: bar.show(lambda: Status(*status))):
                stage = job.advance(stage)
            bar.show(functools.partial(job.status, stage))
        if checkpoint is not None and stage is not began_at:
            checkpoint.save(functools.partial(job.export, stage))
    except KeyboardInterrupt:
        if checkpoint is not None:
            checkpoint.save(functools.partial(job.export, stage))
        resume = functools.partial(drive, job, stage, progress, checkpoint)
        raise Interrupted(job.result(stage), resume) from None
    finally:
        bar.close()
    return job.finish(stage)
