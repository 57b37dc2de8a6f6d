"""The block form of Kahalé's chain: its moves, the gauge of its error, and when it stops.

The gauge's probes ride in the columns after the chains, and get no noise.
"""

import enum
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import compiled, eager, noise, primitives
from gaussjax._src.backend.aliases import Columns, Count, Fields, Rows, Seed
from gaussjax._src.inputs import parse
from gaussjax._src.linalg.accuracy import Error, rounding_floor
from gaussjax._src.linalg.block_step import STEADY_SWEEPS, Noise, System, build_system, run_blocks
from gaussjax._src.linalg.costs import CHEAP_SITES, EXACT_SITES, Workload
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.sweeper import BLOCK_SIZE, Sweeper, probe_count, sweep_seconds
from gaussjax._src.methods import probes
from gaussjax._src.methods.base import BurnsIn, Method, Offer, Report, State
from gaussjax._src.methods.integrand import Tally, tally_draws
from gaussjax._src.methods.probes import Readings
from gaussjax._src.methods.request import Request, Status, Stream
from gaussjax._src.targets.working_precision import for_sweeps

_PILOT_SWEEP = -1  # a number that no chain's sweep has

MAX_SWEEPS = 100  # twenty times what the hardest of the manual's targets takes
_READINGS = [f"readings/{name}" for name in ("worst", "mean", "trace", "total", "local")]
# The rate of convergence is judged over this many sweeps.
_RATE_WINDOW = 5
_USUAL_SWEEPS = 2  # which meet the default tol on most fields in the plane


@dataclass(frozen=True)
class Sweep(Method):
    """The tuned chain: it redraws compact blocks of sites, from fine to coarse.

    Memory is linear in `d`. A sweep reads about `1.6 d²` covariances, fewer for a short-range
    kernel, and all the chains share them. Singular covariances are fine.

    Args:
        tol: Sweep until `error.max` and `error.local` are at most this. If progress stalls, or
            after 100 sweeps, the run ends with a `ConvergenceWarning`.
        sweeps: A fixed number of sweeps in place of `tol`, as `jit`, `vmap` and `grad` need. In
            `estimate` it is the burn-in. `error` is then measured when first read.
        block_size: About how many sites a block has, before blocks are widened to overlap.
    """

    tol: float = 1e-2
    sweeps: int | None = None
    block_size: int = BLOCK_SIZE

    _has_ridge = True

    def __post_init__(self) -> None:
        checked = {
            "tol": parse.as_positive_float("tol", self.tol),
            "sweeps": None if self.sweeps is None else parse.as_count("sweeps", self.sweeps),
            "block_size": parse.as_count("block_size", self.block_size),
        }
        vars(self).update(checked)

    def _step(self, request: Request, state: State) -> Float[Array, "chains d"]:
        covariance = request.model.covariance
        return one_sweep(covariance, request.seed, state.centred, state.steps, self.block_size)

    def _seconds(self, work: Workload) -> float:
        return sweep_seconds(work._replace(sweeps=self.sweeps or work.sweeps))

    def _offer(self, request: Request, work: Workload) -> Offer:
        # Several sweeps may be needed, and each draw adds to what an exact factor is worth.
        return Offer(self._seconds(work), gives_way=work.dim <= EXACT_SITES + 8 * work.draws)

    def _sampler(self, request: Request) -> "SweepSampler":
        model = request.model if request.is_resumed else for_sweeps(request.model)
        return SweepSampler(self, replace(request, model=model))

    def __repr__(self) -> str:
        work = f"tol={self.tol!r}" if self.sweeps is None else f"sweeps={self.sweeps}"
        size = "" if self.block_size == BLOCK_SIZE else f", block_size={self.block_size}"
        return f"Sweep({work}{size})"


class SweepStage(enum.Enum):
    """With its name in a checkpoint."""

    PILOT = "PILOT"  # `values` are the probes, being drawn
    SETTLING = "SETTLING"  # `values` are the chains and then the probes, which decide `burn_in`
    SETTLED = "SETTLED"  # `values` are the chains, and `burn_in` is known


@dataclass(frozen=True)
class SweepPosition:
    stage: SweepStage
    values: Rows
    readings: Readings
    first: int = 0
    sweep: int = 0
    block: int = 0
    kept: int = 0
    burn_in: int = 0
    bias: float = 0.0
    pilot: Columns | None = None


class SweepSampler(BurnsIn[SweepPosition]):
    """An estimate takes a draw after each sweep past the burn-in, in rounds of `STEADY_SWEEPS`."""

    def __init__(self, method: Sweep, request: Request) -> None:
        super().__init__(request)
        if method.sweeps is None and request.is_traced:
            raise ValueError(
                "method: under jit, vmap or grad the work must be fixed, and tol decides it as the "
                "run goes. Pass Sweep(sweeps=n); an ordinary call's result.method gives the n."
            )
        request.model.require_valid()
        self.options = method
        self.chain = BlockChain(request, method.block_size, method.sweeps or _USUAL_SWEEPS)
        self.gauge = SweepGauge(request, self.chain.sweeper)
        self.goal = StoppingRule(method.tol, request.bias_limit, self.model.spec.dtype)
        if self.model.prior().dim > CHEAP_SITES:
            self.default_draws, self.least_draws = 4, 1

    def start(self, first: int = 0, like: SweepPosition | None = None) -> SweepPosition:
        if like is not None:
            return replace(like, values=self.chain.zeros(), first=first, sweep=0, block=0, kept=0)
        if self.options.sweeps is None:
            return SweepPosition(SweepStage.PILOT, self.gauge.zeros(), Readings.none(), first)
        values, sweeps = self.chain.zeros(), self.options.sweeps
        return SweepPosition(SweepStage.SETTLED, values, Readings.none(), first, burn_in=sweeps)

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> SweepPosition:
        return replace(self.start(), values=self.chain.sweeper.to_rows(draw(self.chain.swept())))

    def start_ready(self, first: int = 0) -> SweepPosition:
        position = self.start(first)
        values = self.chain.sweep_from_zero(position.burn_in, first)
        return replace(position, values=values, sweep=position.burn_in)

    def is_ready(self, position: SweepPosition) -> bool:
        is_burnt = position.sweep >= position.burn_in or position.kept > 0
        return position.stage is SweepStage.SETTLED and is_burnt

    def burn(self, position: SweepPosition) -> SweepPosition:
        if position.stage is SweepStage.PILOT:
            values, block = self.gauge.pilot_piece(position.values, position.block)
        else:
            source = self.chain.noise(position.sweep, position.first, position.kept)
            values, block = self.chain.piece(
                position.values, position.sweep, position.block, source
            )
        if block < self.chain.sweeper.blocks:
            return replace(position, values=values, block=block)
        if position.stage is SweepStage.PILOT:
            values, pilot = self.gauge.attach(values)
            return replace(position, stage=SweepStage.SETTLING, values=values, block=0, pilot=pilot)
        position = replace(position, values=values, block=0, sweep=position.sweep + 1)
        return self._judge(position) if position.stage is SweepStage.SETTLING else position

    def _judge(self, position: SweepPosition) -> SweepPosition:
        reading, bias = self.gauge.read(position.values, position.pilot)
        if self.request.is_first_edition:  # its tol did not cover near pairs
            reading = replace(reading, local=np.zeros(1))
        readings = position.readings.then(jax.device_get(reading))
        position = replace(position, readings=readings, bias=bias)
        if self.goal.wants_more(readings, bias):
            return position
        values = self.gauge.detach(position.values)
        return replace(
            position, stage=SweepStage.SETTLED, values=values, burn_in=position.sweep, pilot=None
        )

    def shortfall(self, position: SweepPosition) -> str | None:
        readings, bias = position.readings, position.bias
        is_judged = position.stage is SweepStage.SETTLED and len(readings)
        if not is_judged or self.goal.excess(readings, bias) <= 1:
            return None
        error = readings.to_error(self.goal.dtype)
        return self._missed(max(error.max, error.local), self.goal.tol, bias)

    def carry_over(self, position: SweepPosition) -> SweepPosition | None:
        return position if position.bias <= self.request.bias_limit else None

    def warps(self, position: SweepPosition) -> list[Columns]:
        return [self.chain.draws(position.values, position.first, position.kept)]

    def observe(self, position: SweepPosition, most: int) -> tuple[SweepPosition, Tally | None]:
        kept, into_round = position.kept, position.kept % STEADY_SWEEPS
        if position.sweep < position.burn_in + into_round:
            return self.burn(position), None
        tally = tally_draws(self.request.h, self.mean(position), self.draws(position))
        if into_round == STEADY_SWEEPS - 1:
            position = self.start(like=position)
        return replace(position, kept=kept + 1), tally

    def report(self, position: SweepPosition) -> Report:
        sweeps, size = position.burn_in, self.options.block_size
        measure = functools.partial(measure_afterwards, self.request, size, sweeps)
        if self.options.sweeps is not None or position.stage is not SweepStage.SETTLED:
            return Report(measure, self.options)
        if not self.request.is_first_edition:
            measure = functools.partial(position.readings.to_error, self.goal.dtype)
        return Report(
            measure,
            replace(self.options, sweeps=sweeps),
            self.goal.complaint(position.readings, position.bias),
        )

    def status(self, position: SweepPosition) -> Status:
        label = (
            "pilot sweep" if position.stage is SweepStage.PILOT else f"sweep {position.sweep + 1}"
        )
        readings = position.readings
        note = f"error.max {readings.to_error(self.goal.dtype).max:.1e}" if len(readings) else ""
        return Status(label, position.block, self.chain.sweeper.blocks, note)

    def export(self, position: SweepPosition) -> Fields:
        fields = vars(position) | dict(
            zip(_READINGS, jax.tree.leaves(position.readings), strict=True)
        )
        values = self.chain.sweeper.to_sites(position.values)
        fields |= {"stage": position.stage.value, "values": values, "readings": None}
        return {name: value for name, value in fields.items() if value is not None}

    def restore(self, fields: Fields) -> SweepPosition:
        stage, values = SweepStage(fields["stage"]), self.chain.sweeper.to_rows(fields["values"])
        readings = Readings(*(fields[name] for name in _READINGS))
        rest = (fields[name] for name in ("first", "sweep", "block", "kept", "burn_in", "bias"))
        return SweepPosition(stage, values, readings, *rest, pilot=fields.get("pilot"))  # type: ignore[misc]


class BlockChain:
    def __init__(self, request: Request, block_size: int, sweeps: int) -> None:
        self.request, self.prior = request, request.model.prior()
        self.sweeper = probes.prior_sweeper(request, block_size, sweeps)
        self.system = self.sweeper.system

    def swept(self) -> Covariance:
        """The part of the prior that the sweeps draw."""
        if self.system.diagonal is not None:
            return self.prior
        return self.prior.with_nugget(jnp.zeros_like(self.prior.nugget))

    def zeros(self) -> Rows:
        return self.sweeper.zeros(self.request.chains)

    def noise(self, sweep: Count, first: int = 0, kept: int = 0) -> Noise:
        seed = self.request.stream(Stream.STEPS, kept // STEADY_SWEEPS, sweep)
        return Noise(seed, first + np.arange(self.request.chains, dtype=np.uint32))

    def piece(self, values: Rows, sweep: int, block: int, source: Noise | None) -> tuple[Rows, int]:
        """Go on with a sweep from `block`. Also returns the block reached."""
        (values, _), block = self.sweeper.piece((values, None), sweep, block, source)
        if block == self.sweeper.blocks:
            probes.require_tame(_wildest_row(self.system, values))
        return values, block

    def sweep_from_zero(self, sweeps: int, first: int) -> Rows:
        """Whole sweeps, as one traceable computation."""

        def sweep(number: Array, values: Rows) -> Rows:
            return self.sweeper.sweep((values, None), number, self.noise(number, first))[0]

        return primitives.fori_loop(0, sweeps, sweep, self.zeros())

    def draws(self, values: Rows, first: int, kept: int) -> Columns:
        seed, swept = self.request.stream(Stream.NUGGET, kept), self.sweeper.to_sites(values)
        return self.request.model.finish(probes.add_nugget(self.prior, swept, seed, first))


@functools.partial(compiled.jit, static_argnums=4)
def one_sweep(
    covariance: Covariance,
    seed: Seed,
    centred: Float[Array, "chains d"],
    sweep: Count,
    block_size: int,
) -> Float[Array, "chains d"]:
    system = build_system(covariance, noise.derive(seed, 0), block_size)
    source = Noise(noise.derive(seed, 1), noise.counters(0, len(centred)))
    blocks, rows = system.plan(noise.derive(seed, 2)), system.to_rows(centred.T)
    return system.to_sites(run_blocks(system, blocks, rows, sweep, source)[0]).T


@eager.eager()
def _wildest_row(system: System, values: Rows) -> Float[Array, ""]:
    return probes.wildest(system.to_sites(values), system.scale)


class SweepGauge:
    def __init__(self, request: Request, sweeper: Sweeper) -> None:
        self.request, self.model, self.sweeper = request, request.model, sweeper

    def zeros(self) -> Rows:
        return self.sweeper.zeros(probe_count(self.model.prior().dim))

    def pilot_piece(self, pilot: Rows, block: int) -> tuple[Rows, int]:
        source = probes.pilot_noise(self.request)
        (pilot, _), block = self.sweeper.piece((pilot, None), _PILOT_SWEEP, block, source)
        return pilot, block

    def attach(self, pilot: Rows) -> tuple[Rows, Columns | None]:
        """Chains at zero followed by the probes; and the pilot's draws, if `read` needs them."""
        values = _after_zeros(pilot, self.request.chains)
        if self.model.spec.is_prior and self.request.integrand is None:
            return values, None
        draws = probes.completed_pilot(self.request, self.sweeper.to_sites(pilot))
        return values, self.request.finish(draws, is_draw=True)

    def detach(self, values: Rows) -> Rows:
        return eager.part(values, 0, self.request.chains, 1)

    def read(self, values: Rows, pilot: Columns | None) -> tuple[Readings, float]:
        """What the probes read now, and the bias in any `h`."""
        columns = eager.part(values, self.request.chains, None, 1)
        residuals = self.request.finish(self.sweeper.to_sites(columns))
        reading = probes.read_probes(self.model, pilot, residuals)
        if self.request.integrand is None or pilot is None:
            return reading, 0.0
        worst = float(reading.worst[0])
        return reading, probes.probed_bias(self.request, pilot, residuals, worst)


def measure_afterwards(request: Request, block_size: int, sweeps: int) -> Error:
    """The error of a run of fixed length, from probes sent alone through its blocks."""
    model = request.model.without_gradient()
    request = replace(request, model=model, chains=0, integrand=None)
    sweeper = probes.prior_sweeper(request, block_size, sweeps)
    gauge = SweepGauge(request, sweeper)
    pilot, _ = sweeper.sweep((gauge.zeros(), None), _PILOT_SWEEP, probes.pilot_noise(request))
    values, draws = gauge.attach(pilot)

    def sweep(values: Rows, number: int | Array) -> tuple[Rows, Readings]:
        values, _ = sweeper.sweep((values, None), number)
        return values, gauge.read(values, draws)[0]

    if request.is_traced:
        stacked = primitives.scan(sweep, values, jnp.arange(sweeps))[1]
        return jax.tree.map(jnp.ravel, stacked).to_error(model.spec.dtype)
    readings = Readings.none()
    for number in range(sweeps):
        values, reading = sweep(values, number)
        readings = readings.then(jax.device_get(reading))
    return readings.to_error(model.spec.dtype)


@eager.eager(1)
def _after_zeros(columns: Rows, zeros: int) -> Rows:
    return eager.library(columns).pad(columns, ((0, 0), (zeros, 0)))


@dataclass(frozen=True)
class StoppingRule:
    tol: float
    bias_limit: float
    dtype: np.dtype

    def excess(self, readings: Readings, bias: float) -> float:
        """How many times too large the error or the bias is."""
        error = readings.to_error(self.dtype)
        return max(
            float(error.max) / self.tol, float(error.local) / self.tol, bias / self.bias_limit
        )

    def wants_more(self, readings: Readings, bias: float) -> bool:
        excess, sweeps = self.excess(readings, bias), len(readings)
        is_spent = max(readings.worst[-1], readings.local[-1]) <= rounding_floor(self.dtype) / 1e3
        if excess <= 1 or sweeps >= MAX_SWEEPS or is_spent:
            return False
        if sweeps < 2 * _RATE_WINDOW:
            return True
        # Stop early if even the better of the two recent rates would miss the goal by the limit.
        worst = np.maximum(readings.worst, readings.local)
        series = (
            (worst,) if readings.local[-1] > 10 * readings.worst[-1] else (worst, readings.mean)
        )
        fall = max(part[-1 - _RATE_WINDOW] / part[-1] for part in series)
        return math.log(fall) * (MAX_SWEEPS - sweeps) / _RATE_WINDOW >= math.log(excess)

    def complaint(self, readings: Readings, bias: float) -> str | None:
        """What to warn of, if a run that stops here falls short."""
        if self.excess(readings, bias) <= 1:
            return None
        error, tol, floor = readings.to_error(self.dtype), self.tol, rounding_floor(self.dtype)
        reached = max(float(error.max), float(error.local))
        stopped = (
            f"Sweep stopped after {len(readings)} sweeps at error.max = {error.max:.1e} and "
            f"error.local = {error.local:.1e}"
        )
        wider = ", or use float64 (enable jax_enable_x64)" if self.dtype == np.float32 else ""
        if tol < floor:
            return (
                f"{stopped}: tol = {tol:.1e} is below what {self.dtype} can deliver. "
                f"Raise tol to {floor:.0e} or more{wider}."
            )
        goal = "tol" if reached > tol else "atol"
        lack = f"above tol = {tol:.1e}" if reached > tol else f"a bias of {bias:.1e} in h"
        return (
            f"{stopped}, {lack}: it would not get there in its limit of {MAX_SWEEPS} sweeps. "
            f"Raise {goal} or block_size, add a nugget, or use Vecchia()."
        )
