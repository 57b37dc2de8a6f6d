"""Drawing vectors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gaussjax._src import hardware, inputs, noise
from gaussjax._src.exceptions import ConvergenceWarning, warn
from gaussjax._src.methods.base import Chains, Method, Position, Request, Status
from gaussjax._src.methods.choice import as_method, make_chains
from gaussjax._src.pytree import is_traced
from gaussjax._src.runs.checkpoint import Checkpoint, Saved
from gaussjax._src.runs.driver import Job, chains_as_before, drive
from gaussjax._src.runs.fingerprint import fingerprint
from gaussjax._src.runs.results import Samples
from gaussjax._src.targets.gaussian import Gaussian, model_of

_LEAST_BATCH = 32
_ALIGNMENT = 64


def sample(
    key: Any,
    target: Gaussian,
    num_samples: int = 1,
    *,
    method: Method | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    checkpoint: Any = None,
) -> Samples:
    """Draw independent vectors from `target`. The same key gives the same draws.

    With `Sweep(sweeps=n)`, `Coordinate` or `Cholesky` it also runs under `jit`, `vmap` and `grad`.

    Args:
        key: A JAX random key, from `jax.random.key` or `jax.random.PRNGKey`.
        target: The Gaussian to draw from.
        num_samples: How many vectors. Many are made in batches, in bounded working memory.
        method: `Sweep`, `Coordinate` or `Cholesky`. By default `Cholesky` where it is faster, fits
            in memory and has a factor, and otherwise `Sweep()`.
        devices: Devices to share the work, such as `jax.devices()`.
        progress: Whether a long run shows a progress bar in a terminal or a notebook.
        checkpoint: A file to save the run in now and then. The same call resumes from it.
    """
    seed, model, method = noise.seed_from(key), model_of(target), as_method(method)
    count = inputs.as_count("num_samples", num_samples)
    request = Request(model, seed, count, hardware.as_mesh(devices))
    if is_traced(model, seed):
        if checkpoint is not None:
            raise ValueError("checkpoint cannot be written under jit, vmap or grad. Leave it out.")
        chains = make_chains(method, request, count)
        position = chains.burn_traced()
        values = _with_mean(chains.draws(position), model.mean())
        return Samples(values, chains.error(position), chains.method(position))

    store = None
    if checkpoint is not None:
        call = fingerprint(request, method, function="sample", num_samples=count)
        store = Checkpoint(checkpoint, call)
    saved = store and store.saved
    most = max(_LEAST_BATCH, hardware.batch_entries() // model.prior().dim)
    request = request._replace(
        chains=saved["run"]["batch"] if saved else hardware.even_share(count, most)
    )
    chains = chains_as_before(method, request, count, saved["run"]["method"] if saved else None)
    job = _SampleJob(chains, count)
    return drive(job, job.restore(saved) if saved else job.start(), progress, store)


@jax.jit
def _with_mean(centred: Array, mean: Array) -> Array:
    return centred.T + mean[None]


class _Stage(NamedTuple):
    position: Position
    finished: int
    values: Any  # its first `finished` rows are final


class _SampleJob(Job[_Stage, Samples]):
    def __init__(self, chains: Chains, count: int) -> None:
        self.chains, self.count, self.batch = chains, count, chains.request.chains

    def _empty(self) -> np.ndarray:
        """Room for all the draws, aligned so that JAX on a CPU can adopt it without a copy."""
        model = self.chains.model
        size = self.count * model.dim * model.dtype.itemsize
        raw = np.empty(size + _ALIGNMENT, np.uint8)
        offset = -raw.ctypes.data % _ALIGNMENT
        return raw[offset : offset + size].view(model.dtype).reshape(self.count, model.dim)

    def start(self) -> _Stage:
        return _Stage(self.chains.start(), 0, self._empty())

    def is_done(self, stage: _Stage) -> bool:
        return stage.finished == self.count

    def advance(self, stage: _Stage) -> _Stage:
        position, finished, values = stage
        if not self.chains.is_ready(position):
            return stage._replace(position=self.chains.burn(position))
        batch = _with_mean(self.chains.draws(position), self.chains.model.mean())
        if self.batch == self.count:
            return _Stage(position, self.count, batch)
        reached = min(self.count, finished + self.batch)
        values[finished:reached] = hardware.to_host(batch)[: reached - finished]
        if reached < self.count:
            position = self.chains.start(reached, like=position)
        return _Stage(position, reached, values)

    def status(self, stage: _Stage) -> Status:
        status = self.chains.status(stage.position)
        if self.batch == self.count or not stage.finished:
            return status
        return Status("draws", stage.finished, self.count, status.note)

    def result(self, stage: _Stage) -> Samples | None:
        position, finished, values = stage
        if not finished:
            return None
        if isinstance(values, np.ndarray):
            values = jax.device_put(values[:finished])
        return Samples(values, self.chains.error(position), self.chains.method(position))

    def warn(self, stage: _Stage) -> None:
        if complaint := self.chains.complaint(stage.position):
            warn(complaint, ConvergenceWarning)

    def export(self, stage: _Stage) -> Saved:
        return {
            "run": {"method": self.chains.name, "batch": self.batch},
            "chains": self.chains.export(stage.position),
            "draws": {"values": stage.values[: stage.finished]},
        }

    def restore(self, saved: Saved) -> _Stage:
        values, finished = self._empty(), saved["draws"]["values"]
        values[: len(finished)] = finished
        return _Stage(self.chains.restore(saved["chains"]), len(finished), values)
