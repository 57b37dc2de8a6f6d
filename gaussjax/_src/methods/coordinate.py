"""Kahalé's chain, as published."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gaussjax._src import hardware, inputs
from gaussjax._src.accuracy import Error, rounding_floor
from gaussjax._src.linalg.covariance import Covariance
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
from gaussjax._src.methods.coordinate_steps import REPLAY_BLOCK, Stretch, replay_steps, run_steps
from gaussjax._src.methods.integrand import MOST_TERMS, Tally, tally_draws
from gaussjax._src.pytree import has_tracer, is_traced

_STEPS_PER_SITE = 100
_BURN_IN_DOUBLINGS = 6
_ERROR_READINGS = 8
# Step counters are 32 bits wide, so each run of this many steps has seeds of its own.
_EPOCH = 2**30


@dataclasses.dataclass(frozen=True)
class Coordinate(Method):
    """The paper's chain: each step redraws one site and moves the rest along its column of `V`.

    A step costs `d` covariances for each chain. `error` is measured when first read.

    Args:
        steps: The length of each chain; by default `100 d`. `sample` returns its last state. With
            `atol`, `estimate` goes on past it if need be.
        burn_in: The steps that `estimate` leaves out; it averages `h` after each of the others.
            By default half of `steps`, or longer if `atol` needs that.
        order: `"random"` (each chain has its own indices), `"cyclic"`, or an array of indices,
            which repeats if it is shorter than the chain.
    """

    steps: int | None = None
    burn_in: int | None = None
    order: Any = "random"

    _antithetic = False
    _default_chains = 32

    def __post_init__(self) -> None:
        steps = None if self.steps is None else inputs.as_count("steps", self.steps)
        burn_in = None if self.burn_in is None else inputs.as_count("burn_in", self.burn_in, 0)
        if steps is not None and burn_in is not None and burn_in >= steps:
            raise ValueError(
                f"burn_in is {burn_in:,}, which leaves none of the {steps:,} steps. "
                "Make it smaller than steps (by default 100 d)."
            )
        vars(self).update(steps=steps, burn_in=burn_in, order=_as_order(self.order))

    def _indices(self, dim: int) -> np.ndarray | None:
        if isinstance(self.order, str):
            return None if self.order == "random" else np.arange(dim, dtype=np.int32)
        if max(self.order) >= dim:
            raise ValueError(
                f"order has the index {max(self.order)}, but the target has {dim} sites. "
                f"Indices run from 0 to {dim - 1}."
            )
        return np.array(self.order, np.int32)

    def _step(self, request: Request, state: State) -> Array:
        seeds = request.stream(Stream.STEPS), request.stream(Stream.INDICES)
        stretch = Stretch(*seeds, 0, 1, self._indices(request.model.dim), state.steps)
        chains = np.arange(request.chains, dtype=np.uint32)
        return run_steps(request.model.covariance, state.centred, chains, stretch, None, 1, None)[0]

    def _chains(self, request: Request) -> Chains:
        return CoordinateChains(self, request)

    def __repr__(self) -> str:
        order = repr(self.order) if isinstance(self.order, str) else f"<{len(self.order)} indices>"
        return f"Coordinate(steps={self.steps}, burn_in={self.burn_in}, order={order})"


def _as_order(order: Any) -> str | tuple[int, ...]:
    if isinstance(order, str):
        if order not in ("random", "cyclic"):
            raise ValueError(f'order must be "random", "cyclic" or an index array, not {order!r}.')
        return order
    if has_tracer(order):
        raise ValueError("order is traced. Build the Coordinate outside jit.")
    indices = inputs.as_numbers("order", order)
    if indices.ndim != 1 or (indices % 1).any() or indices.min() < 0:
        raise ValueError("order must be a one-dimensional array of whole numbers, from 0 up.")
    return tuple(indices.astype(int).tolist())


class CoordinateChains(Chains):
    """A position holds `values`, one chain a row, and counts the steps taken and to be burnt."""

    name = "Coordinate"

    def __init__(self, method: Coordinate, request: Request) -> None:
        super().__init__(request)
        self.prior = self.model.prior()
        dim, self.order = self.prior.dim, method._indices(self.prior.dim)
        self.steps = method.steps or _STEPS_PER_SITE * dim
        burn_in = self.steps // 2 if method.burn_in is None else method.burn_in
        self.options = dataclasses.replace(method, steps=self.steps, burn_in=burn_in)
        self.may_extend = method.burn_in is None
        self.model.require_valid(self.steps * dim * request.chains)

        devices = hardware.device_count(request.mesh)
        self.rows = request.chains + -request.chains % devices
        self.most_steps = min(MOST_TERMS, max(1, hardware.chunk_entries() // (4 * dim * self.rows)))
        self.burn_in = self.steps if request.integrand is None else burn_in
        kept = self.steps - burn_in
        # Conditioning one draw costs as much as many steps, so `h` then sees only some of them.
        self.stride = max(1, min(dim, kept // 4)) if self.model.conditioned else 1
        self.default_draws = self.least_draws = kept // self.stride
        self.grain = 1 if self.model.conditioned else max(1, min(self.most_steps, kept // 32))

    def start(self, first: int = 0, like: Position | None = None) -> Position:
        values = np.zeros((self.rows, self.prior.dim), self.prior.dtype)
        position = {"values": values, "first": first, "step": 0, "kept": 0, "burn_in": self.burn_in}
        if self.request.bias_limit is None or not self.may_extend:
            return position
        assert self.request.integrand is not None
        lengths = [max(1, self.burn_in) * 2**n for n in range(_BURN_IN_DOUBLINGS + 1)]
        for length, (draws, residuals, reading) in zip(lengths, self._probe(lengths), strict=True):
            bias = probes.measure_bias(self.request.integrand, draws, residuals, float(reading[0]))
            position.update(burn_in=length, bias=bias)
            if bias <= self.request.bias_limit:
                break
        return position

    def start_exactly(self, draw: Callable[[Covariance], Array]) -> Position:
        return self.restore({**self.start(), "values": draw(self.prior).T})

    def is_ready(self, position: Position) -> bool:
        return position["step"] >= position["burn_in"]

    def _stretch(self, start: Any, count: Any) -> Stretch:
        epoch, first = (0, start) if has_tracer(start) else divmod(start, _EPOCH)
        seeds = self.request.stream(Stream.STEPS, epoch), self.request.stream(Stream.INDICES, epoch)
        at = 0 if self.order is None else start % len(self.order)
        return Stretch(*seeds, first, count, self.order, at)

    def _run(self, position: Position, count: Any, length: int, integrand: Any = None) -> tuple:
        chains = position["first"] + np.arange(self.rows, dtype=np.uint32)
        stretch = self._stretch(position["step"], count)
        values, sums = run_steps(
            self.prior, position["values"], chains, stretch, integrand, length, self.request.mesh
        )
        require_tame(_wildest_chain(self.prior, values))
        return {**position, "values": values, "step": position["step"] + count}, sums

    def _run_towards(self, position: Position, goal: int, span: int) -> Position:
        length = hardware.even_share(span, self.most_steps)
        return self._run(position, min(length, goal - position["step"]), length)[0]

    def burn(self, position: Position) -> Position:
        return self._run_towards(position, position["burn_in"], self.burn_in or 1)

    def burn_traced(self) -> Position:
        position, length = self.start(), hardware.even_share(self.burn_in, self.most_steps)

        def piece(number: Array, values: Array) -> Array:
            here = {**position, "values": values, "step": number * length}
            return self._run(here, self.burn_in - here["step"], length)[0]["values"]

        values = jax.lax.fori_loop(0, -(-self.burn_in // length), piece, position["values"])
        return {**position, "values": values, "step": self.burn_in}

    def draws(self, position: Position) -> Array:
        return self.model.finish(_as_columns(position["values"], self.request.chains))

    def observe(self, position: Position, most: int) -> tuple[Position, Tally | None]:
        integrand = self.request.integrand
        assert integrand is not None
        if self.model.conditioned:
            goal = position["burn_in"] + (position["kept"] + 1) * self.stride
            if position["step"] < goal:
                return self._run_towards(position, goal, self.stride), None
            tally = tally_draws(integrand, self.draws(position))
        else:
            position, sums = self._run(position, min(most, self.grain), self.grain, integrand)
            tally = Tally.of(sums, self.request.chains)
        return {**position, "kept": position["kept"] + tally.draws}, tally

    def _probe(self, lengths: list[int]) -> Iterator[tuple[Array, Array, Array]]:
        """At each chain length: the pilot's draws, the probes' residuals, and their reading."""
        request = self.request._replace(mesh=None)
        sweeper = probes.prior_sweeper(request, BLOCK_SIZE)
        carry = sweeper.zeros(probes.probe_count(self.model)), None
        for sweep in range(2):
            carry = sweeper.sweep(carry, -1 - sweep, probes.pilot_noise(request, sweep))
        columns = probes.completed_pilot(request, sweeper.system.to_sites(carry[0]))
        draws, step, is_spent = self.model.finish(columns), 0, False
        most = hardware.chunk_entries() // (self.prior.dim * REPLAY_BLOCK)
        blocks = max(1, min(64, most, -(-lengths[0] // REPLAY_BLOCK)))
        for length in lengths:
            if not is_spent:
                columns = self._replay(columns, step, length, blocks)
            residuals, step = self.model.finish(columns), length
            reading = probes.read(self.model, draws, residuals)
            is_spent = (
                not has_tracer(reading)
                and float(reading[0]) < rounding_floor(self.model.dtype) / 1e3
            )
            yield draws, residuals, reading

    def _replay(self, columns: Array, start: int, stop: int, blocks: int) -> Array:
        def piece(columns: Array, step: Any) -> Array:
            left = stop - step if has_tracer(step) else min(stop - step, _EPOCH)
            return replay_steps(self.prior, columns, self._stretch(step, left), blocks)

        if is_traced(columns):
            steps = jnp.arange(start, stop, blocks * REPLAY_BLOCK)
            return jax.lax.scan(lambda carry, step: (piece(carry, step), None), columns, steps)[0]
        for step in range(start, stop, blocks * REPLAY_BLOCK):
            with hardware.serial_blas(when=hardware.on_cpu()):
                columns = piece(columns, step).block_until_ready()
        return columns

    def error(self, position: Position) -> Callable[[], Error]:
        steps = position["burn_in"] + (0 if self.request.integrand is None else self.stride)
        return functools.partial(self._measure, steps)

    def _measure(self, steps: int) -> Error:
        if 4 * steps < self.prior.dim > 2**14:
            # A pilot would cost far more than so short a chain, and all that it lacks is at most V.
            total = self.model.covariance.variance().sum()
            return probes.to_error(
                jnp.array([[1, 1, total, total]]), self.model.dtype, np.array([steps])
            )
        readings = 1 if is_traced(self.model, self.request.seed) else _ERROR_READINGS
        lengths = sorted({-(-steps * n // readings) for n in range(1, readings + 1)})
        found = jnp.stack([reading for _, _, reading in self._probe(lengths)])
        return probes.to_error(jax.lax.stop_gradient(found), self.model.dtype, np.array(lengths))

    def method(self, position: Position) -> Method:
        if self.request.integrand is None:
            return self.options
        steps = max(position["step"], position["burn_in"] + 1)
        return dataclasses.replace(self.options, steps=steps, burn_in=position["burn_in"])

    def status(self, position: Position) -> Status:
        label = "steps" if self.request.integrand is None else "burn-in"
        return Status(label, position["step"], position["burn_in"])

    def carry_over(self, position: Position) -> Position:
        fresh = self.start()
        if fresh["burn_in"] > position["burn_in"]:
            return fresh
        return {**position, "bias": fresh.get("bias", 0.0)}

    def complaint(self, position: Position) -> str | None:
        if position.get("bias", 0) <= (self.request.bias_limit or math.inf):
            return None
        return (
            f"Coordinate still has a bias of about {position['bias']:.1e} in h after a burn-in of "
            f"{position['burn_in']:,} steps, its limit of {2**_BURN_IN_DOUBLINGS} times the "
            "default. Use Sweep, or raise steps or atol."
        )

    def export(self, position: Position) -> Position:
        return {**position, "values": hardware.to_host(position["values"])[: self.request.chains]}

    def restore(self, exported: Position) -> Position:
        padding = ((0, self.rows - self.request.chains), (0, 0))
        return {**exported, "values": np.pad(exported["values"], padding)}


@jax.jit
def _wildest_chain(covariance: Covariance, values: Array) -> Array:
    return wildest(values.T, covariance.scale())


@functools.partial(jax.jit, static_argnums=1)
def _as_columns(values: Array, chains: int) -> Array:
    return values[:chains].T
