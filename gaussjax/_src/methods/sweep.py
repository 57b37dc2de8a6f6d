"""The block form of Kahalé's chain."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gaussjax._src import hardware, inputs, noise
from gaussjax._src.accuracy import Error, rounding_floor
from gaussjax._src.linalg.block_step import Noise, System, build_system, run_blocks
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.ridge import STEADY_SWEEPS
from gaussjax._src.linalg.sweeper import BLOCK_SIZE
from gaussjax._src.methods import probes
from gaussjax._src.methods.base import (
    Chains,
    Method,
    Position,
    Request,
    State,
    Status,
    Stream,
    require_tame,
    wildest,
)
from gaussjax._src.methods.integrand import Tally, tally_draws
from gaussjax._src.pytree import is_traced

MAX_SWEEPS = 100
# The rate of convergence is judged over this many sweeps.
_RATE_WINDOW = 5
# Up to here a few more sweeps cost no more than compiling does.
_CHEAP_SITES = 4096


@dataclasses.dataclass(frozen=True)
class Sweep(Method):
    """The tuned chain: it redraws compact blocks of sites, from fine to coarse.

    Memory is linear in `d`. A sweep reads about `1.6 d²` covariances, fewer for a short-range
    kernel, and all the chains share them. Singular covariances are fine.

    Args:
        tol: Sweep until `error.max` is at most this. If progress stalls, or after 100 sweeps, the
            run ends with a `ConvergenceWarning`.
        sweeps: A fixed number of sweeps in place of `tol`, as `jit`, `vmap` and `grad` need. In
            `estimate` it is the burn-in. `error` is then measured when first read.
        block_size: About how many sites a block has, before blocks are widened to overlap.
    """

    tol: float = 1e-2
    sweeps: int | None = None
    block_size: int = BLOCK_SIZE

    def __post_init__(self) -> None:
        checked = {
            "tol": inputs.as_positive_float("tol", self.tol),
            "sweeps": None if self.sweeps is None else inputs.as_count("sweeps", self.sweeps),
            "block_size": inputs.as_count("block_size", self.block_size),
        }
        vars(self).update(checked)

    def _step(self, request: Request, state: State) -> Array:
        return _one_sweep(request.model.covariance, request.seed, state, self.block_size)

    def _chains(self, request: Request) -> Chains:
        return SweepChains(self, request)

    def __repr__(self) -> str:
        work = f"tol={self.tol!r}" if self.sweeps is None else f"sweeps={self.sweeps}"
        size = "" if self.block_size == BLOCK_SIZE else f", block_size={self.block_size}"
        return f"Sweep({work}{size})"


@functools.partial(jax.jit, static_argnums=3)
def _one_sweep(covariance: Covariance, seed: Array, state: State, block_size: int) -> Array:
    system = build_system(covariance, noise.derive(seed, 0), block_size)
    source = Noise(noise.derive(seed, 1), noise.counters(0, len(state.centred)))
    blocks, rows = system.plan(noise.derive(seed, 2)), system.to_rows(state.centred.T)
    return system.to_sites(run_blocks(system, blocks, rows, state.steps, source)[0]).T


class SweepChains(Chains):
    """A position holds, beside counters, `values`: the chains as columns, then any probes.

    `sweep` is -1 during the pilot, and `burn_in` is 0 until the probes have settled it. An estimate
    takes a draw after each further sweep, and starts afresh every `STEADY_SWEEPS` draws.
    """

    name = "Sweep"

    def __init__(self, method: Sweep, request: Request) -> None:
        super().__init__(request)
        if method.sweeps is None and is_traced(request.model, request.seed):
            raise ValueError(
                "method: under jit, vmap or grad the work must be fixed, and tol decides it as the "
                "run goes. Pass Sweep(sweeps=n); an ordinary call's result.method gives the n."
            )
        request.model.require_valid()
        self.options = method
        self.sweeper = probes.prior_sweeper(request, method.block_size)
        self.system = self.sweeper.system
        if self.model.prior().dim > _CHEAP_SITES:
            self.default_draws, self.least_draws = 4, 1

    def start(self, first: int = 0, like: Position | None = None) -> Position:
        known = like or {"burn_in": self.options.sweeps or 0, "readings": np.empty((0, 4))}
        position = {**known, "first": first, "sweep": 0, "block": 0, "kept": 0}
        if position["burn_in"]:
            return {**position, "values": self.sweeper.zeros(self.request.chains)}
        return self._with_pilot(position)

    def _with_pilot(self, position: Position) -> Position:
        values = self.sweeper.zeros(probes.probe_count(self.model))
        return {**position, "sweep": -1, "values": values}

    def start_exactly(self, draw: Callable[[Covariance], Array]) -> Position:
        swept = self.model.prior()
        if self.system.diagonal is None:
            swept = swept._replace(nugget=jnp.zeros_like(swept.nugget))
        return {**self.start(), "values": self.system.to_rows(draw(swept))}

    def is_ready(self, position: Position) -> bool:
        return 0 < position["burn_in"] <= position["sweep"] or position["kept"] > 0

    def _noise(self, position: Position, sweep: Any) -> Noise | None:
        if not self.request.chains:
            return None
        seed = self.request.stream(Stream.STEPS, position["kept"] // STEADY_SWEEPS, sweep)
        return Noise(seed, position["first"] + np.arange(self.request.chains, dtype=np.uint32))

    def burn(self, position: Position) -> Position:
        sweep, is_pilot = position["sweep"], position["sweep"] < 0
        source = probes.pilot_noise(self.request) if is_pilot else self._noise(position, sweep)
        (values, _), block = self.sweeper.piece(
            (position["values"], None), sweep, position["block"], source
        )
        if block < self.sweeper.blocks:
            return {**position, "values": values, "block": block}
        position = {**position, "values": values, "block": 0, "sweep": sweep + 1}
        if is_pilot:
            return self._after_pilot(position)
        require_tame(_wildest_row(self.system, values))
        return (
            self._after_probed_sweep(position)
            if values.shape[1] > self.request.chains
            else position
        )

    def _after_pilot(self, position: Position) -> Position:
        pilot = position["values"]
        position = {**position, "values": _after_zeros(pilot, self.request.chains)}
        if self.model.conditioned or self.request.integrand is not None:
            draws = probes.completed_pilot(self.request, self.system.to_sites(pilot))
            position["pilot"] = self.model.finish(draws)
        return position

    def _read(self, position: Position) -> tuple[Array, Array]:
        """The probes' residuals, and what they read."""
        residuals = self.model.finish(_probes(self.system, position["values"], self.request.chains))
        return residuals, probes.read(self.model, position.get("pilot"), residuals)

    def _after_probed_sweep(self, position: Position) -> Position:
        residuals, reading = self._read(position)
        readings = np.vstack([position["readings"], hardware.to_host(reading)])
        position = {**position, "readings": readings}
        if self.request.integrand is not None:
            position["bias"] = probes.measure_bias(
                self.request.integrand, position["pilot"], residuals, readings[-1, 0]
            )
        if position["burn_in"] or self._should_go_on(position):
            return position
        position.pop("pilot", None)
        chains = _chains_only(position["values"], self.request.chains)
        return {**position, "burn_in": position["sweep"], "values": chains}

    def _measured(self, position: Position) -> Error:
        return probes.to_error(position["readings"], self.model.dtype)

    def _excess(self, position: Position) -> float:
        """How many times too large the error or the bias is."""
        bias = position.get("bias", 0) / (self.request.bias_limit or math.inf)
        return max(self._measured(position).max / self.options.tol, bias)

    def _should_go_on(self, position: Position) -> bool:
        excess, sweeps = self._excess(position), position["sweep"]
        worst, mean = position["readings"].T[:2]
        if (
            excess <= 1
            or sweeps >= MAX_SWEEPS
            or worst[-1] <= rounding_floor(self.model.dtype) / 1e3
        ):
            return False
        if sweeps < 2 * _RATE_WINDOW:
            return True
        # Stop early if even the better of the two recent rates would miss the goal by the limit.
        fall = max(series[-1 - _RATE_WINDOW] / series[-1] for series in (worst, mean))
        return math.log(fall) * (MAX_SWEEPS - sweeps) / _RATE_WINDOW >= math.log(excess)

    def complaint(self, position: Position) -> str | None:
        if self.options.sweeps is not None or self._excess(position) <= 1:
            return None
        reached, tol = self._measured(position).max, self.options.tol
        stopped = f"Sweep stopped after {position['burn_in']} sweeps at error.max = {reached:.1e}"
        narrow = jnp.finfo(self.model.dtype).bits == 32
        wider = ", or use float64 (enable jax_enable_x64)" if narrow else ""
        if tol < rounding_floor(self.model.dtype):
            return (
                f"{stopped}: tol = {tol:.1e} is below what {self.model.dtype} can deliver. "
                f"Raise tol to {rounding_floor(self.model.dtype):.0e} or more{wider}."
            )
        goal = "tol" if reached > tol else "atol"
        lack = (
            f"above tol = {tol:.1e}" if reached > tol else f"a bias of {position['bias']:.1e} in h"
        )
        return (
            f"{stopped}, {lack}: it would not get there in its limit of {MAX_SWEEPS} sweeps. "
            f"Raise {goal} or block_size, add a nugget{wider}."
        )

    def carry_over(self, position: Position) -> Position:
        is_enough = position.get("bias", 0) <= (self.request.bias_limit or math.inf)
        return position if is_enough else self.start()

    def burn_traced(self) -> Position:
        position = self.start()

        def sweep(number: Array, values: Array) -> Array:
            return self.sweeper.sweep((values, None), number, self._noise(position, number))[0]

        values = jax.lax.fori_loop(0, position["burn_in"], sweep, position["values"])
        return {**position, "values": values, "sweep": position["burn_in"]}

    def draws(self, position: Position) -> Array:
        seed = self.request.stream(Stream.NUGGET, position["kept"])
        swept = self.system.to_sites(position["values"])
        return self.model.finish(
            probes.with_nugget(self.model.prior(), swept, seed, position["first"])
        )

    def observe(self, position: Position, most: int) -> tuple[Position, Tally | None]:
        assert self.request.integrand is not None
        kept, into_round = position["kept"], position["kept"] % STEADY_SWEEPS
        if position["sweep"] < position["burn_in"] + into_round:
            return self.burn(position), None
        tally = tally_draws(self.request.integrand, self.draws(position))
        if into_round == STEADY_SWEEPS - 1:
            position = self.start(like=position)
        return {**position, "kept": kept + 1}, tally

    def error(self, position: Position) -> Callable[[], Error]:
        if self.options.sweeps is None:
            return functools.partial(probes.to_error, position["readings"], self.model.dtype)
        alone = self.request._replace(chains=0, integrand=None, bias_limit=None)
        return functools.partial(_replay, self.options, alone)

    def method(self, position: Position) -> Method:
        return dataclasses.replace(self.options, sweeps=position["burn_in"])

    def status(self, position: Position) -> Status:
        label = "pilot sweep" if position["sweep"] < 0 else f"sweep {position['sweep'] + 1}"
        note = f"error.max {self._measured(position).max:.1e}" if len(position["readings"]) else ""
        return Status(label, position["block"], self.sweeper.blocks, note)

    def export(self, position: Position) -> Position:
        return {**position, "values": self.system.to_sites(position["values"])}

    def restore(self, exported: Position) -> Position:
        return {**exported, "values": self.system.to_rows(exported["values"])}


def _replay(method: Sweep, request: Request) -> Error:
    """Measure a run of fixed length afterwards, by sending probes alone through its blocks."""
    if is_traced(request.model, request.seed):
        request = request._replace(model=jax.lax.stop_gradient(request.model))
    chains = SweepChains(method, request)
    position = chains._with_pilot(chains.start())
    if not is_traced(request.model, request.seed):
        while not chains.is_ready(position):
            position = chains.burn(position)
        return chains._measured(position)

    pilot = chains.sweeper.sweep((position["values"], None), -1, probes.pilot_noise(request))[0]
    position = chains._after_pilot({**position, "values": pilot})

    def sweep(values: Array, number: Array) -> tuple[Array, Array]:
        values = chains.sweeper.sweep((values, None), number)[0]
        return values, chains._read({**position, "values": values})[1]

    readings = jax.lax.scan(sweep, position["values"], jnp.arange(position["burn_in"]))[1]
    return probes.to_error(readings, request.model.dtype)


@jax.jit
def _wildest_row(system: System, values: Array) -> Array:
    return wildest(system.to_sites(values), system.scale)


@functools.partial(jax.jit, static_argnums=1)
def _after_zeros(columns: Array, zeros: int) -> Array:
    return jnp.pad(columns, ((0, 0), (zeros, 0)))


@functools.partial(jax.jit, static_argnums=2)
def _probes(system: System, values: Array, chains: int) -> Array:
    return system.to_sites(values[:, chains:])


@functools.partial(jax.jit, static_argnums=1)
def _chains_only(values: Array, chains: int) -> Array:
    return values[:, :chains]
