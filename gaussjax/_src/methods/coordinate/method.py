"""`Coordinate`, and the sampler that runs its steps."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import eager, engine, meshes, primitives
from gaussjax._src.backend.aliases import ArrayInput, Columns, Count, Fields, Numbers, Vector
from gaussjax._src.backend.pytree import has_tracer, is_traced, padded
from gaussjax._src.backend.rates import rates_in
from gaussjax._src.inputs import parse
from gaussjax._src.linalg import costs
from gaussjax._src.linalg.accuracy import Error, rounding_floor
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.sweeper import BLOCK_SIZE, probe_count
from gaussjax._src.methods import probes
from gaussjax._src.methods.base import BurnsIn, Method, Report, State
from gaussjax._src.methods.coordinate.steps import EPOCH, Stretch, replay, run_steps
from gaussjax._src.methods.integrand import MOST_TERMS, Integrand, Sums, Tally, tally_draws
from gaussjax._src.methods.probes import Readings
from gaussjax._src.methods.request import Request, Status, Stream

_STEPS_PER_SITE = 100  # the paper's
_BURN_IN_DOUBLINGS = 6  # beyond, a run would be mostly burn-in

Values = Float[Numbers, "chains d"]

_ERROR_READINGS = 8  # points for plot.error
_PILOT_SWEEPS = 2  # since nothing here makes up for what the probes lack


@dataclass(frozen=True)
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
    order: str | ArrayInput = "random"

    _antithetic = False
    _default_chains = 32
    _steps_are_short = True

    def __post_init__(self) -> None:
        steps = None if self.steps is None else parse.as_count("steps", self.steps)
        burn_in = None if self.burn_in is None else parse.as_count("burn_in", self.burn_in, 0)
        if steps is not None and burn_in is not None and burn_in >= steps:
            raise ValueError(
                f"burn_in is {burn_in:,}, which leaves none of the {steps:,} steps. "
                "Make it smaller than steps (by default 100 d)."
            )
        vars(self).update(steps=steps, burn_in=burn_in, order=_as_order(self.order))

    def _indices(self, dim: int) -> np.ndarray | None:
        if isinstance(self.order, str):
            return None if self.order == "random" else np.arange(dim, dtype=np.int32)
        order = np.array(self.order)
        if order.max() >= dim:
            raise ValueError(
                f"order has the index {order.max()}, but the target has {dim} sites. "
                f"Indices run from 0 to {dim - 1}."
            )
        return order.astype(np.int32)

    def _step(self, request: Request, state: State) -> Float[Array, "chains d"]:
        seeds = request.stream(Stream.STEPS), request.stream(Stream.INDICES)
        stretch = Stretch(*seeds, 0, 1, self._indices(request.model.dim), state.steps)
        chains = np.arange(request.chains, dtype=np.uint32)
        return run_steps(request.model.covariance, state.centred, chains, stretch, None, 1, None)[0]

    def _seconds(self, work: Workload) -> float:
        sites = work.dim + work.observations
        steps, rates = self.steps or _STEPS_PER_SITE * sites, rates_in(work.dtype)
        return work.draws * steps * sites * rates.entry

    def _sampler(self, request: Request) -> "CoordinateSampler":
        return CoordinateSampler(self, request)

    def __repr__(self) -> str:
        order = (
            f"<{len(self.order)} indices>" if isinstance(self.order, tuple) else repr(self.order)
        )
        return f"Coordinate(steps={self.steps}, burn_in={self.burn_in}, order={order})"


def _as_order(order: str | ArrayInput) -> str | tuple[int, ...]:
    if isinstance(order, str):
        if order not in ("random", "cyclic"):
            raise ValueError(f'order must be "random", "cyclic" or an index array, not {order!r}.')
        return order
    if has_tracer(order):
        raise ValueError("order is traced. Build the Coordinate outside jit.")
    indices = parse.as_numbers("order", order)
    if indices.ndim != 1 or (indices % 1).any() or indices.min() < 0:
        raise ValueError("order must be a one-dimensional array of whole numbers, from 0 up.")
    return tuple(indices.astype(int).tolist())


@dataclass(frozen=True)
class CoordinatePosition:
    values: Values
    burn_in: int
    first: int = 0
    step: int = 0
    kept: int = 0
    bias: float = 0.0


class CoordinateSampler(BurnsIn[CoordinatePosition]):
    def __init__(self, method: Coordinate, request: Request) -> None:
        super().__init__(request)
        self.prior = self.model.prior()
        dim, self.order = self.prior.dim, method._indices(self.prior.dim)
        steps = method.steps or _STEPS_PER_SITE * dim
        burn_in = steps // 2 if method.burn_in is None else method.burn_in
        self.options = replace(method, steps=steps, burn_in=burn_in)
        self.may_extend = method.burn_in is None and request.bias_limit < math.inf
        self.model.require_valid(steps * dim * request.chains)
        self.gauge = CoordinateGauge(request, self.order)

        self.rows = request.chains + -request.chains % meshes.device_count(request.mesh)
        work = Workload(dim, 0, request.chains, self.prior.dtype)
        self.is_rounded = request.may_round and costs.is_cheap_to_round(work, self.options._seconds)
        self.stepped = self.prior.rounded_up() if self.is_rounded else self.prior
        if self.is_rounded:
            self.rows = engine.rounded_up(self.rows)
        self.most_steps = min(MOST_TERMS, max(1, engine.chunk_entries() // (4 * dim * self.rows)))
        self.burn_in = steps if request.integrand is None else burn_in
        kept = steps - burn_in
        # Conditioning one draw costs as much as many steps, so `h` then sees only some of them.
        self.stride = max(1, min(dim, kept // 4)) if self.model.conditioned else 1
        self.default_draws = self.least_draws = kept // self.stride
        self.grain = 1 if self.model.conditioned else max(1, min(self.most_steps, kept // 32))

    def start(self, first: int = 0, like: CoordinatePosition | None = None) -> CoordinatePosition:
        values = np.zeros((self.rows, self.stepped.dim), self.prior.dtype)
        if like is not None:
            return CoordinatePosition(values, like.burn_in, first, bias=like.bias)
        if not self.may_extend:
            return CoordinatePosition(values, self.burn_in, first)
        lengths = [max(1, self.burn_in) * 2**n for n in range(_BURN_IN_DOUBLINGS + 1)]
        burn_in, bias = self.gauge.shortest_unbiased(lengths)
        return CoordinatePosition(values, burn_in, first, bias=bias)

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> CoordinatePosition:
        return replace(self.start(), values=self._padded(draw(self.prior).T))

    def start_ready(self, first: int = 0) -> CoordinatePosition:
        position, length = self.start(first), engine.even_share(self.burn_in, self.most_steps)

        def piece(number: Array, values: Values) -> Values:
            start, at = number * length, replace(position, values=values)
            return self._run(at, start, self.burn_in - start, length)[0]

        values = primitives.fori_loop(0, -(-self.burn_in // length), piece, position.values)
        return replace(position, values=values, step=self.burn_in)

    def is_ready(self, position: CoordinatePosition) -> bool:
        return position.step >= position.burn_in

    def _run(
        self,
        position: CoordinatePosition,
        start: Count,
        steps: Count,
        length: int,
        observed: tuple[Integrand, Vector] | None = None,
    ) -> tuple[Values, Sums | None]:
        chains = position.first + np.arange(self.rows, dtype=np.uint32)
        stretch = Stretch.of(self.request, self.order, start, steps)
        if self.is_rounded:
            stretch = stretch.rounded(self.prior.dim, length)
        values, sums = run_steps(
            self.stepped, position.values, chains, stretch, observed, length, self.request.mesh
        )
        probes.require_tame(_wildest_chain(self.stepped, values))
        return values, sums

    def _run_towards(
        self, position: CoordinatePosition, goal: int, span: int
    ) -> CoordinatePosition:
        length = engine.even_share(span, self.most_steps)
        length = engine.rounded_up(length) if self.is_rounded else length
        steps = min(length, goal - position.step)
        values = self._run(position, position.step, steps, length)[0]
        return replace(position, values=values, step=position.step + steps)

    def burn(self, position: CoordinatePosition) -> CoordinatePosition:
        return self._run_towards(position, position.burn_in, self.burn_in or 1)

    def carry_over(self, position: CoordinatePosition) -> CoordinatePosition | None:
        fresh = self.start()
        return None if fresh.burn_in > position.burn_in else replace(position, bias=fresh.bias)

    def warps(self, position: CoordinatePosition) -> list[Columns]:
        columns = _as_columns(position.values, self.request.chains, self.prior.dim)
        return [self.model.finish(columns)]

    def observe(
        self, position: CoordinatePosition, most: int
    ) -> tuple[CoordinatePosition, Tally | None]:
        observed = self.request.h, self.mean(position)
        if self.model.conditioned:
            goal = position.burn_in + (position.kept + 1) * self.stride
            if position.step < goal:
                return self._run_towards(position, goal, self.stride), None
            tally = tally_draws(*observed, self.draws(position))
        else:
            steps = min(most, self.grain)
            values, sums = self._run(position, position.step, steps, self.grain, observed)
            position = replace(position, values=values, step=position.step + steps)
            assert sums is not None
            tally = Tally.of(sums, self.request.chains)
        return replace(position, kept=position.kept + tally.draws), tally

    def report(self, position: CoordinatePosition) -> Report:
        burn_in = position.burn_in
        if self.request.integrand is None:
            return Report(functools.partial(self.gauge.error, burn_in), self.options)
        method = replace(self.options, steps=max(position.step, burn_in + 1), burn_in=burn_in)
        measure = functools.partial(self.gauge.error, burn_in + self.stride)
        if position.bias <= self.request.bias_limit:
            return Report(measure, method)
        complaint = (
            f"Coordinate still has a bias of about {position.bias:.1e} in h after a burn-in of "
            f"{burn_in:,} steps, its limit of {2**_BURN_IN_DOUBLINGS} times the default. Use "
            "Sweep, or raise steps or atol."
        )
        return Report(measure, method, complaint)

    def status(self, position: CoordinatePosition) -> Status:
        label = "steps" if self.request.integrand is None else "burn-in"
        return Status(label, position.step, position.burn_in)

    def _padded(self, values: Values) -> Values:
        return padded(np.asarray(values), self.rows, self.stepped.dim)

    def export(self, position: CoordinatePosition) -> Fields:
        values = meshes.to_host(position.values)[: self.request.chains, : self.prior.dim]
        return vars(position) | {"values": values}

    def restore(self, fields: Fields) -> CoordinatePosition:
        rest = (fields[name] for name in ("burn_in", "first", "step", "kept", "bias"))
        return CoordinatePosition(self._padded(fields["values"]), *rest)


@eager.eager()
def _wildest_chain(covariance: Covariance, values: Float[Array, "chains d"]) -> Float[Array, ""]:
    return probes.wildest(values.T, covariance.scale())


@eager.eager(1, 2)
def _as_columns(values: Values, chains: int, dim: int) -> Any:
    return values[:chains, :dim].T


class CoordinateGauge:
    def __init__(self, request: Request, order: np.ndarray | None) -> None:
        self.request, self.model, self.order = replace(request, mesh=None), request.model, order
        self.prior = request.model.prior()

    def error(self, steps: int) -> Error:
        if 4 * steps < self.prior.dim > 2**14:
            # A pilot would cost far more than so short a chain, and all that it lacks is at most V.
            total = self.model.covariance.variance().sum()[None]
            whole = jnp.ones_like(total)
            return Readings(whole, whole, total, total, whole).to_error(
                self.model.spec.dtype, np.array([steps])
            )
        count = 1 if self.request.is_traced else _ERROR_READINGS
        lengths = sorted({-(-steps * n // count) for n in range(1, count + 1)})
        found = functools.reduce(Readings.then, (reading for *_, reading in self._probe(lengths)))
        return jax.lax.stop_gradient(found).to_error(self.model.spec.dtype, np.array(lengths))

    def shortest_unbiased(self, lengths: list[int]) -> tuple[int, float]:
        """The first burn-in whose bias in `h` is within the limit, or the last; and that bias."""
        for length, (draws, residuals, reading) in zip(lengths, self._probe(lengths), strict=True):
            bias = probes.probed_bias(self.request, draws, residuals, float(reading.worst[0]))
            if bias <= self.request.bias_limit:
                return length, bias
        return length, bias

    def _probe(self, lengths: list[int]) -> Iterator[tuple[Columns, Columns, Readings]]:
        """At each chain length: the pilot's draws, the probes' residuals, and their reading."""
        request = self.request
        sweeper = probes.prior_sweeper(request, BLOCK_SIZE, _PILOT_SWEEPS)
        pilot = sweeper.zeros(probe_count(self.model.prior().dim))
        for sweep in range(_PILOT_SWEEPS):
            pilot, _ = sweeper.sweep((pilot, None), -1 - sweep, probes.pilot_noise(request, sweep))
        columns = probes.completed_pilot(request, sweeper.to_sites(pilot))
        draws, step, is_spent = request.finish(columns, is_draw=True), 0, False
        most = engine.chunk_entries() // (self.prior.dim * BLOCK_SIZE)
        blocks = max(1, min(64, most, -(-lengths[0] // BLOCK_SIZE)))
        negligible = rounding_floor(self.model.spec.dtype) / 1e3
        for length in lengths:
            if not is_spent:
                columns = self._replay(columns, step, length, blocks)
            residuals, step = request.finish(columns), length
            reading = probes.read_probes(self.model, draws, residuals)
            is_spent = (
                not has_tracer(reading)
                and float(max(reading.worst[0], reading.local[0])) < negligible
            )
            yield draws, residuals, reading

    def _replay(self, columns: Columns, start: int, stop: int, blocks: int) -> Columns:
        def piece(columns: Columns, step: Count) -> Columns:
            left = stop - step if has_tracer(step) else min(stop - int(step), EPOCH)
            stretch = Stretch.of(self.request, self.order, step, left)
            return replay(self.prior, columns, stretch, blocks)

        if is_traced(columns):
            steps = jnp.arange(start, stop, blocks * BLOCK_SIZE)
            return primitives.scan(lambda carry, step: (piece(carry, step), None), columns, steps)[
                0
            ]
        for step in range(start, stop, blocks * BLOCK_SIZE):
            columns = piece(columns, step).block_until_ready()
        return columns
