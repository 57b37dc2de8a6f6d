"""`Coordinate`, and the sampler that runs its steps."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from gaussjax._src import hardware, inputs, primitives
from gaussjax._src.aliases import ArrayInput, Columns, Count, Numbers, Vector
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.base import BurnsIn, Method, Report, State, Status
from gaussjax._src.methods.coordinate.gauge import Gauge
from gaussjax._src.methods.coordinate.steps import Stretch, run_steps
from gaussjax._src.methods.divergence import require_tame, wildest
from gaussjax._src.methods.integrand import MOST_TERMS, Integrand, Sums, Tally, tally_draws
from gaussjax._src.methods.request import Request, Stream
from gaussjax._src.pytree import has_tracer
from gaussjax._src.records import Fields

_STEPS_PER_SITE = 100
_BURN_IN_DOUBLINGS = 6

Values = Float[Numbers, "chains d"]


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
    order: str | ArrayInput = "random"

    _antithetic = False
    _default_chains = 32
    _steps_are_short = True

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
    indices = inputs.as_numbers("order", order)
    if indices.ndim != 1 or (indices % 1).any() or indices.min() < 0:
        raise ValueError("order must be a one-dimensional array of whole numbers, from 0 up.")
    return tuple(indices.astype(int).tolist())


@dataclasses.dataclass(frozen=True)
class CoordinatePosition:
    values: Values
    burn_in: int
    first: int = 0
    step: int = 0
    kept: int = 0
    bias: float = 0.0


class CoordinateSampler(BurnsIn[CoordinatePosition]):
    position_type = CoordinatePosition

    def __init__(self, method: Coordinate, request: Request) -> None:
        super().__init__(request)
        self.prior = self.model.prior()
        dim, self.order = self.prior.dim, method._indices(self.prior.dim)
        steps = method.steps or _STEPS_PER_SITE * dim
        burn_in = steps // 2 if method.burn_in is None else method.burn_in
        self.options = replace(method, steps=steps, burn_in=burn_in)
        self.may_extend = method.burn_in is None and request.bias_limit < math.inf
        self.model.require_valid(steps * dim * request.chains)
        self.gauge = Gauge(request, self.order)

        self.rows = request.chains + -request.chains % hardware.device_count(request.mesh)
        self.most_steps = min(MOST_TERMS, max(1, hardware.chunk_entries() // (4 * dim * self.rows)))
        self.burn_in = steps if request.integrand is None else burn_in
        kept = steps - burn_in
        # Conditioning one draw costs as much as many steps, so `h` then sees only some of them.
        self.stride = max(1, min(dim, kept // 4)) if self.model.conditioned else 1
        self.default_draws = self.least_draws = kept // self.stride
        self.grain = 1 if self.model.conditioned else max(1, min(self.most_steps, kept // 32))

    def start(self, first: int = 0, like: CoordinatePosition | None = None) -> CoordinatePosition:
        values = np.zeros((self.rows, self.prior.dim), self.prior.dtype)
        if like is not None:
            return CoordinatePosition(values, like.burn_in, first, bias=like.bias)
        if not self.may_extend:
            return CoordinatePosition(values, self.burn_in, first)
        lengths = [max(1, self.burn_in) * 2**n for n in range(_BURN_IN_DOUBLINGS + 1)]
        burn_in, bias = self.gauge.shortest_unbiased(lengths)
        return CoordinatePosition(values, burn_in, first, bias=bias)

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> CoordinatePosition:
        return replace(self.start(), values=self._padded(draw(self.prior).T))

    def start_ready(self) -> CoordinatePosition:
        position, length = self.start(), hardware.even_share(self.burn_in, self.most_steps)

        def piece(number: Array, values: Values) -> Values:
            start = number * length
            return self._run(replace(position, values=values), start, self.burn_in - start, length)[
                0
            ]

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
        values, sums = run_steps(
            self.prior, position.values, chains, stretch, observed, length, self.request.mesh
        )
        require_tame(_wildest_chain(self.prior, values))
        return values, sums

    def _run_towards(
        self, position: CoordinatePosition, goal: int, span: int
    ) -> CoordinatePosition:
        length = hardware.even_share(span, self.most_steps)
        steps = min(length, goal - position.step)
        values = self._run(position, position.step, steps, length)[0]
        return replace(position, values=values, step=position.step + steps)

    def burn(self, position: CoordinatePosition) -> CoordinatePosition:
        return self._run_towards(position, position.burn_in, self.burn_in or 1)

    def carry_over(self, position: CoordinatePosition) -> CoordinatePosition | None:
        fresh = self.start()
        return None if fresh.burn_in > position.burn_in else replace(position, bias=fresh.bias)

    def draws(self, position: CoordinatePosition) -> Columns:
        return self.model.finish(_as_columns(position.values, self.request.chains))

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
        return np.pad(values, ((0, self.rows - self.request.chains), (0, 0)))

    def export(self, position: CoordinatePosition) -> Fields:
        values = hardware.to_host(position.values)[: self.request.chains]
        return super().export(replace(position, values=values))

    def restore(self, fields: Fields) -> CoordinatePosition:
        position = super().restore(fields)
        return replace(position, values=self._padded(position.values))


@jax.jit
def _wildest_chain(covariance: Covariance, values: Float[Array, "chains d"]) -> Float[Array, ""]:
    return wildest(values.T, covariance.scale())


@functools.partial(jax.jit, static_argnums=1)
def _as_columns(values: Float[Array, "rows d"], chains: int) -> Columns:
    return values[:chains].T
