"""Measuring `Sweep`'s error. Probes ride in the columns after the chains, and get no noise."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from gaussjax._src import primitives
from gaussjax._src.accuracy import Error
from gaussjax._src.aliases import Columns, Rows
from gaussjax._src.linalg.block_step import System
from gaussjax._src.linalg.sweeper import Sweeper
from gaussjax._src.methods import probes
from gaussjax._src.methods.readings import Readings
from gaussjax._src.methods.request import Request
from gaussjax._src.pytree import without_gradient

_PILOT_SWEEP = -1  # a number that no chain's sweep has


class Gauge:
    def __init__(self, request: Request, sweeper: Sweeper) -> None:
        self.request, self.model, self.sweeper = request, request.model, sweeper

    def zeros(self) -> Rows:
        return self.sweeper.zeros(probes.probe_count(self.model))

    def pilot_piece(self, pilot: Rows, block: int) -> tuple[Rows, int]:
        source = probes.pilot_noise(self.request)
        (pilot, _), block = self.sweeper.piece((pilot, None), _PILOT_SWEEP, block, source)
        return pilot, block

    def attach(self, pilot: Rows) -> tuple[Rows, Columns | None]:
        """Chains at zero followed by the probes; and the pilot's draws, if `read` needs them."""
        values = _after_zeros(pilot, self.request.chains)
        if not self.model.conditioned and self.request.integrand is None:
            return values, None
        draws = probes.completed_pilot(self.request, self.sweeper.system.to_sites(pilot))
        return values, self.model.finish(draws)

    def detach(self, values: Rows) -> Rows:
        return _chains_only(values, self.request.chains)

    def read(self, values: Rows, pilot: Columns | None) -> tuple[Readings, float]:
        """What the probes read now, and the bias in any `h`."""
        residuals = self.model.finish(_probes(self.sweeper.system, values, self.request.chains))
        reading = probes.read(self.model, pilot, residuals)
        if self.request.integrand is None or pilot is None:
            return reading, 0.0
        worst = float(reading.worst[0])
        return reading, probes.measure_bias(self.request, pilot, residuals, worst)


def measure_afterwards(request: Request, block_size: int, sweeps: int) -> Error:
    """The error of a run of fixed length, from probes sent alone through its blocks."""
    model = without_gradient(request.model) if request.is_traced else request.model
    request = replace(request, model=model, chains=0, integrand=None)
    sweeper = probes.prior_sweeper(request, block_size)
    gauge = Gauge(request, sweeper)
    pilot, _ = sweeper.sweep((gauge.zeros(), None), _PILOT_SWEEP, probes.pilot_noise(request))
    values, draws = gauge.attach(pilot)

    def sweep(values: Rows, number: int | Array) -> tuple[Rows, Readings]:
        values, _ = sweeper.sweep((values, None), number)
        return values, gauge.read(values, draws)[0]

    if request.is_traced:
        stacked = primitives.scan(sweep, values, jnp.arange(sweeps))[1]
        return jax.tree.map(jnp.ravel, stacked).to_error(model.given.dtype)
    readings = Readings.none()
    for number in range(sweeps):
        values, reading = sweep(values, number)
        readings = readings.then(jax.device_get(reading))
    return readings.to_error(model.given.dtype)


@functools.partial(jax.jit, static_argnums=1)
def _after_zeros(columns: Rows, zeros: int) -> Rows:
    return jnp.pad(columns, ((0, 0), (zeros, 0)))


@functools.partial(jax.jit, static_argnums=2)
def _probes(system: System, values: Rows, chains: int) -> Columns:
    return system.to_sites(values[:, chains:])


@functools.partial(jax.jit, static_argnums=1)
def _chains_only(values: Rows, chains: int) -> Rows:
    return values[:, :chains]
