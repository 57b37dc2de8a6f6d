"""Drawing vectors."""

import functools
from dataclasses import dataclass, replace
from typing import Generic

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from gaussjax._src.backend import eager, engine, host, meshes, noise, precision
from gaussjax._src.backend.aliases import Devices, FilePath, Key, Numbers, Real, Seed
from gaussjax._src.backend.exceptions import ConvergenceWarning, TooLargeError, public, warn
from gaussjax._src.backend.pytree import is_traced
from gaussjax._src.inputs import parse
from gaussjax._src.linalg.accuracy import Error
from gaussjax._src.methods.base import Method, Position, Report, Sampler, burning, warn_of
from gaussjax._src.methods.choice import as_method, first_choice, make_sampler
from gaussjax._src.methods.request import Request, Status
from gaussjax._src.methods.truncated import sampler_for, unwrapped
from gaussjax._src.runs.checkpoint.file import Checkpoint, Saved, run_fields
from gaussjax._src.runs.driver import Job, drive
from gaussjax._src.runs.results import Samples, blur_of, outcome
from gaussjax._src.targets.gaussian import Gaussian, Truncated
from gaussjax._src.targets.model import Law, Model
from gaussjax._src.targets.spec import Spec
from gaussjax._src.targets.working_precision import model_for, with_model

_MOST_DRAWS = 2**31 - 2**20  # counters are 32 bits wide, and a batch may have spare draws
_LONG_CALL = 1024  # draws, as in a large ensemble


@public
def sample(
    key: Key,
    target: Gaussian | Truncated,
    num_samples: int = 1,
    *,
    method: Method | None = None,
    first: int = 0,
    devices: Devices | None = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> Samples:
    """Draw independent vectors from `target`. The same key gives the same draws.

    With `Circulant`, `Kronecker`, `Vecchia(neighbors=m)`, `Sweep(sweeps=n)`, `Coordinate` or
    `Cholesky` it also runs under `jit`, `vmap` and `grad`.

    Args:
        key: A JAX random key, from `jax.random.key` or `jax.random.PRNGKey`.
        target: The `Gaussian` or the `Truncated` to draw from.
        num_samples: How many vectors. Many are made in batches, in bounded working memory, and
            stay on the host if the device has no room for them all.
        method: `Circulant`, `Kronecker`, `Vecchia`, `Sweep`, `Coordinate` or `Cholesky`. By default
            the quickest, `Coordinate` aside, that applies, fits in memory and meets its tolerance.
        first: The number of the first draw. They are those of one long call with this key and
            method, to rounding, at the cost of the ones asked for. Name the method, as by an
            earlier result's `method`, since the default's choice hangs on how many there are.
        devices: Devices to share the work, such as `jax.devices()`.
        progress: Whether a long run shows a progress bar in a terminal or a notebook.
        checkpoint: A file to save the run in now and then. The same call resumes from it.
    """
    method, count = as_method(method), parse.as_count("num_samples", num_samples)
    if (first := parse.as_count("first", first, 0)) + count > _MOST_DRAWS:
        raise ValueError(f"first: a key has {_MOST_DRAWS:,} draws. Use another key for more.")
    mesh, has_user_mesh = meshes.as_mesh(devices), meshes.has_user_mesh()
    with unwrapped(key, target) as (key, law, limited):
        seed = noise.seed_from(key)
        if law.is_traced or is_traced(seed):
            if checkpoint is not None:
                raise ValueError(
                    "checkpoint cannot be written under jit, vmap or grad. Leave it out."
                )
            return _traced(law, seed, count, first, method, mesh)
        _require_room(count, law.spec)
        with precision.scope():
            request, store = Request(model_for(law), seed, count, mesh, limited=limited), None
            if checkpoint is not None:
                options = {"function": "sample", "num_samples": count, "first": first or None}
                store = Checkpoint(checkpoint, request, method, **options)
            if store is not None and (saved := store.saved):
                request = replace(store.resumed(request), chains=int(saved["run"]["batch"]))
                sampler = sampler_for(method, request, count, store.method)
                job = _SampleJob(sampler, count, first, has_user_mesh)
                return drive(job, job.restore(saved), progress, store)
            sites = request.model.dim + request.model.observations
            batch = engine.even_share(count, engine.batch_of(sites))
            if first and method is None:
                _warn_if_unsettled(request, count, first)
            sampler = sampler_for(method, replace(request, chains=batch), count)
            job = _SampleJob(sampler, count, first, has_user_mesh)
            return drive(job, job.start(), progress, store)


def _warn_if_unsettled(request: Request, count: int, first: int) -> None:
    totals = count, first + count, max(first + count, _LONG_CALL)
    own, *others = (type(first_choice(request, draws)).__name__ for draws in totals)
    if other := set(others) - {own}:
        warn(
            f"first: the default takes {own} for these {count:,} draws and {min(other)} for a "
            "longer call, so they need not be that call's. Name the method, as with "
            "method=result.method."
        )


def _require_room(count: int, spec: Spec) -> None:
    needed, free = count * spec.source.dim * spec.dtype.itemsize, host.host_memory()
    if needed > free:
        raise TooLargeError(
            f"num_samples: {count:,} draws need {needed / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. Draw fewer at a time, or use estimate, which keeps "
            "none."
        )


def _traced(
    law: Law, seed: Seed, count: int, first: int, method: Method | None, mesh: Mesh | None
) -> Samples:
    def draw(model: Model, seed: Seed) -> tuple[Array, Method, np.int32, Real | None]:
        sampler = make_sampler(method, Request(model, seed, count, mesh), count)
        position = sampler.start_ready(first)
        values = model.spec.blanked(sampler.values(position))
        warn_of(report := sampler.report(position))
        return values, report.method, np.int32(sampler.model.dtype.itemsize), report.traced_size()

    def measure(model: Model, seed: Seed) -> Error:
        sampler = make_sampler(method, Request(model, seed, count, mesh), count)
        return sampler.report(sampler.start_ready()).measure()

    if mesh is not None:  # jit looks for its devices in the program, but not inside `working_in`
        seed = jax.lax.with_sharding_constraint(seed, jax.NamedSharding(mesh, jax.P()))
    on_model = functools.partial(with_model, is_swept=method is not None and method._has_ridge)
    values, used, working_bytes, size = on_model(law, draw, seed)
    model = None if law.is_traced else model_for(law)
    if model and (complaint := blur_of(model).complaint):
        warn(complaint, ConvergenceWarning)
    frozen = law.without_gradient()
    found = Samples(values, functools.partial(on_model, frozen, measure, seed), used, working_bytes)
    found._traced_size, found._blanks = size, law.spec.blanks(count)
    return found


@dataclass(frozen=True)
class _Stage(Generic[Position]):
    position: Position
    finished: int
    # Its first `finished` rows are final. A device with room for them keeps the batches instead.
    values: Float[Numbers, "n d"] | tuple[Float[Array, "k d"], ...]


class _SampleJob(Job[_Stage[Position], Samples]):
    def __init__(
        self, sampler: Sampler[Position], count: int, first: int, has_user_mesh: bool
    ) -> None:
        self.sampler, self.count, self.batch = sampler, count, sampler.request.chains
        self.dtype, self.first, self.has_user_mesh = sampler.model.spec.dtype, first, has_user_mesh

    def _empty(self) -> Float[np.ndarray, "n d"]:
        return engine.host_array((self.count, self.sampler.model.dim), self.dtype)

    def start(self) -> _Stage[Position]:
        needed = 2 * self.count * self.sampler.model.dim * self.dtype.itemsize
        stays = self.sampler.request.mesh is None and engine.has_own_room(2 * needed)
        return _Stage(self.sampler.start(self.first), 0, () if stays else self._empty())

    def is_done(self, stage: _Stage[Position]) -> bool:
        return stage.finished == self.count

    def advance(self, stage: _Stage[Position]) -> _Stage[Position]:
        position, finished = stage.position, stage.finished
        if chains := burning(self.sampler, position):
            return replace(stage, position=chains.burn(position))
        batch = self.sampler.model.spec.blanked(self.sampler.values(position))
        if self.batch == self.count:
            return _Stage(position, self.count, batch.block_until_ready())
        reached = min(self.count, finished + self.batch)
        if isinstance(values := stage.values, tuple):
            values = *values, batch.block_until_ready()
        else:
            values[finished:reached] = meshes.to_host(batch)[: reached - finished]
        if reached < self.count:
            position = self.sampler.start(self.first + reached, like=position)
        return _Stage(position, reached, values)

    def status(self, stage: _Stage[Position]) -> Status:
        if not stage.finished and (chains := burning(self.sampler, stage.position)):
            return chains.status(stage.position)
        return Status("draws", stage.finished, self.count)

    def result(self, stage: _Stage[Position]) -> Samples | None:
        return (
            self._samples(stage, outcome(self.sampler, stage.position)) if stage.finished else None
        )

    def _samples(self, stage: _Stage[Position], report: Report) -> Samples:
        values = stage.values
        if isinstance(values, tuple):
            values = _joined(values, stage.finished)
        elif not isinstance(values, Array):
            values = engine.to_roomy_device(values[: stage.finished])
        elif self.has_user_mesh:  # arrays on a run's own mesh would clash with it
            values = engine.to_roomy_device(meshes.to_host(values))
        size = self.sampler.at(stage.position).model.dtype.itemsize
        found = Samples(values, report.measure, report.method, size, report.change)
        found._blanks, found.mixing = self.sampler.model.spec.blanks(len(values)), report.mixing
        return found

    def finish(self, stage: _Stage[Position]) -> Samples:
        warn_of(report := outcome(self.sampler, stage.position))
        return self._samples(stage, report)

    def export(self, stage: _Stage[Position]) -> Saved:
        if isinstance(values := stage.values, tuple):
            values = np.concatenate([self._empty()[:0], *engine.fetch(values)])
        return {
            "run": {**run_fields(self.sampler, stage.position), "batch": self.batch},
            "chains": self.sampler.export(stage.position),
            "draws": {"values": values[: stage.finished]},
        }

    def restore(self, saved: Saved) -> _Stage[Position]:
        values, finished = self._empty(), np.asarray(saved["draws"]["values"])
        values[: len(finished)] = finished
        return _Stage(self.sampler.restore(saved["chains"]), len(finished), values)


@engine.staged(1)
def _joined(batches: tuple[Float[Array, "k d"], ...], count: int) -> Float[Array, "n d"]:
    return eager.resized(eager.joined(batches), count)
