"""Measuring `Coordinate`'s error, by sending probes through the first chain's steps."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from gaussjax._src import hardware, primitives
from gaussjax._src.accuracy import Error, rounding_floor
from gaussjax._src.aliases import Columns, Count
from gaussjax._src.linalg.sweeper import BLOCK_SIZE
from gaussjax._src.methods import probes
from gaussjax._src.methods.coordinate.steps import EPOCH, REPLAY_BLOCK, Stretch, replay_steps
from gaussjax._src.methods.readings import Readings
from gaussjax._src.methods.request import Request
from gaussjax._src.pytree import has_tracer, is_traced

_ERROR_READINGS = 8


class Gauge:
    def __init__(self, request: Request, order: np.ndarray | None) -> None:
        self.request, self.model, self.order = replace(request, mesh=None), request.model, order
        self.prior = request.model.prior()

    def error(self, steps: int) -> Error:
        if 4 * steps < self.prior.dim > 2**14:
            # A pilot would cost far more than so short a chain, and all that it lacks is at most V.
            total = self.model.covariance.variance().sum()[None]
            whole = jnp.ones_like(total)
            return Readings(whole, whole, total, total, whole).to_error(
                self.model.given.dtype, np.array([steps])
            )
        count = 1 if self.request.is_traced else _ERROR_READINGS
        lengths = sorted({-(-steps * n // count) for n in range(1, count + 1)})
        found = functools.reduce(Readings.then, (reading for *_, reading in self._probe(lengths)))
        return jax.lax.stop_gradient(found).to_error(self.model.given.dtype, np.array(lengths))

    def shortest_unbiased(self, lengths: list[int]) -> tuple[int, float]:
        """The first burn-in whose bias in `h` is within the limit, or the last; and that bias."""
        for length, (draws, residuals, reading) in zip(lengths, self._probe(lengths), strict=True):
            bias = probes.measure_bias(self.request, draws, residuals, float(reading.worst[0]))
            if bias <= self.request.bias_limit:
                return length, bias
        return length, bias

    def _probe(self, lengths: list[int]) -> Iterator[tuple[Columns, Columns, Readings]]:
        """At each chain length: the pilot's draws, the probes' residuals, and their reading."""
        request = self.request
        sweeper = probes.prior_sweeper(request, BLOCK_SIZE)
        pilot = sweeper.zeros(probes.probe_count(self.model))
        for sweep in range(2):
            pilot, _ = sweeper.sweep((pilot, None), -1 - sweep, probes.pilot_noise(request, sweep))
        columns = probes.completed_pilot(request, sweeper.system.to_sites(pilot))
        draws, step, is_spent = self.model.finish(columns), 0, False
        most = hardware.chunk_entries() // (self.prior.dim * REPLAY_BLOCK)
        blocks = max(1, min(64, most, -(-lengths[0] // REPLAY_BLOCK)))
        negligible = rounding_floor(self.model.given.dtype) / 1e3
        for length in lengths:
            if not is_spent:
                columns = self._replay(columns, step, length, blocks)
            residuals, step = self.model.finish(columns), length
            reading = probes.read(self.model, draws, residuals)
            is_spent = (
                not has_tracer(reading)
                and float(max(reading.worst[0], reading.local[0])) < negligible
            )
            yield draws, residuals, reading

    def _replay(self, columns: Columns, start: int, stop: int, blocks: int) -> Columns:
        def piece(columns: Columns, step: Count) -> Columns:
            left = stop - step if has_tracer(step) else min(stop - int(step), EPOCH)
            stretch = Stretch.of(self.request, self.order, step, left)
            return replay_steps(self.prior, columns, stretch, blocks)

        if is_traced(columns):
            steps = jnp.arange(start, stop, blocks * REPLAY_BLOCK)
            return primitives.scan(lambda carry, step: (piece(carry, step), None), columns, steps)[
                0
            ]
        for step in range(start, stop, blocks * REPLAY_BLOCK):
            columns = piece(columns, step).block_until_ready()
        return columns
