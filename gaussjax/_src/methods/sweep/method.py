"""`Sweep`, and the sampler that joins its chain, its gauge and its stopping rule."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from gaussjax._src import inputs
from gaussjax._src.aliases import Columns, Rows
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.ridge import STEADY_SWEEPS
from gaussjax._src.linalg.sweeper import BLOCK_SIZE
from gaussjax._src.methods.base import CHEAP_SITES, BurnsIn, Method, Report, State, Status
from gaussjax._src.methods.integrand import Tally, tally_draws
from gaussjax._src.methods.readings import Readings
from gaussjax._src.methods.request import Request
from gaussjax._src.methods.sweep.chain import BlockChain, one_sweep
from gaussjax._src.methods.sweep.gauge import Gauge, measure_afterwards
from gaussjax._src.methods.sweep.stopping import Goal
from gaussjax._src.records import Fields


@dataclasses.dataclass(frozen=True)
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

    def __post_init__(self) -> None:
        checked = {
            "tol": inputs.as_positive_float("tol", self.tol),
            "sweeps": None if self.sweeps is None else inputs.as_count("sweeps", self.sweeps),
            "block_size": inputs.as_count("block_size", self.block_size),
        }
        vars(self).update(checked)

    def _step(self, request: Request, state: State) -> Float[Array, "chains d"]:
        covariance = request.model.covariance
        return one_sweep(covariance, request.seed, state.centred, state.steps, self.block_size)

    def _sampler(self, request: Request) -> "SweepSampler":
        return SweepSampler(self, request)

    def __repr__(self) -> str:
        work = f"tol={self.tol!r}" if self.sweeps is None else f"sweeps={self.sweeps}"
        size = "" if self.block_size == BLOCK_SIZE else f", block_size={self.block_size}"
        return f"Sweep({work}{size})"


class Stage(enum.Enum):
    PILOT = enum.auto()  # `values` are the probes, being drawn
    SETTLING = enum.auto()  # `values` are the chains and then the probes, which decide `burn_in`
    SETTLED = enum.auto()  # `values` are the chains, and `burn_in` is known


@dataclasses.dataclass(frozen=True)
class SweepPosition:
    stage: Stage
    values: Rows
    readings: Readings
    first: int = 0
    sweep: int = 0
    block: int = 0
    kept: int = 0
    burn_in: int = 0
    bias: float = 0.0
    pilot: Columns | None = None
    change: str | None = None  # why the run turned to sweeps, if it began otherwise


class SweepSampler(BurnsIn[SweepPosition]):
    """An estimate takes a draw after each sweep past the burn-in, in rounds of `STEADY_SWEEPS`."""

    position_type = SweepPosition

    def __init__(self, method: Sweep, request: Request) -> None:
        super().__init__(request)
        if method.sweeps is None and request.is_traced:
            raise ValueError(
                "method: under jit, vmap or grad the work must be fixed, and tol decides it as the "
                "run goes. Pass Sweep(sweeps=n); an ordinary call's result.method gives the n."
            )
        request.model.require_valid()
        self.options = method
        self.chain = BlockChain(request, method.block_size)
        self.gauge = Gauge(request, self.chain.sweeper)
        self.goal = Goal(method.tol, request.bias_limit, self.model.given.dtype)
        if self.model.prior().dim > CHEAP_SITES:
            self.default_draws, self.least_draws = 4, 1

    def start(self, first: int = 0, like: SweepPosition | None = None) -> SweepPosition:
        if like is not None:
            return replace(like, values=self.chain.zeros(), first=first, sweep=0, block=0, kept=0)
        if self.options.sweeps is None:
            return SweepPosition(Stage.PILOT, self.gauge.zeros(), Readings.none(), first)
        values, sweeps = self.chain.zeros(), self.options.sweeps
        return SweepPosition(Stage.SETTLED, values, Readings.none(), first, burn_in=sweeps)

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> SweepPosition:
        return replace(self.start(), values=self.chain.system.to_rows(draw(self.chain.swept())))

    def start_ready(self) -> SweepPosition:
        position = self.start()
        values = self.chain.sweep_from_zero(position.burn_in)
        return replace(position, values=values, sweep=position.burn_in)

    def is_ready(self, position: SweepPosition) -> bool:
        is_burnt = position.sweep >= position.burn_in or position.kept > 0
        return position.stage is Stage.SETTLED and is_burnt

    def burn(self, position: SweepPosition) -> SweepPosition:
        if position.stage is Stage.PILOT:
            values, block = self.gauge.pilot_piece(position.values, position.block)
        else:
            source = self.chain.noise(position.sweep, position.first, position.kept)
            values, block = self.chain.piece(
                position.values, position.sweep, position.block, source
            )
        if block < self.chain.sweeper.blocks:
            return replace(position, values=values, block=block)
        if position.stage is Stage.PILOT:
            values, pilot = self.gauge.attach(values)
            return replace(position, stage=Stage.SETTLING, values=values, block=0, pilot=pilot)
        position = replace(position, values=values, block=0, sweep=position.sweep + 1)
        return self._judge(position) if position.stage is Stage.SETTLING else position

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
            position, stage=Stage.SETTLED, values=values, burn_in=position.sweep, pilot=None
        )

    def carry_over(self, position: SweepPosition) -> SweepPosition | None:
        return position if position.bias <= self.request.bias_limit else None

    def draws(self, position: SweepPosition) -> Columns:
        return self.chain.draws(position.values, position.first, position.kept)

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
        if self.options.sweeps is not None or position.stage is not Stage.SETTLED:
            return Report(measure, self.options, change=position.change)
        if not self.request.is_first_edition:
            measure = functools.partial(position.readings.to_error, self.goal.dtype)
        return Report(
            measure,
            replace(self.options, sweeps=sweeps),
            self.goal.complaint(position.readings, position.bias),
            position.change,
        )

    def status(self, position: SweepPosition) -> Status:
        label = "pilot sweep" if position.stage is Stage.PILOT else f"sweep {position.sweep + 1}"
        readings = position.readings
        note = f"error.max {readings.to_error(self.goal.dtype).max:.1e}" if len(readings) else ""
        return Status(label, position.block, self.chain.sweeper.blocks, note, position.change)

    def export(self, position: SweepPosition) -> Fields:
        return super().export(replace(position, values=self.chain.system.to_sites(position.values)))

    def restore(self, fields: Fields) -> SweepPosition:
        position = super().restore(fields)
        return replace(position, values=self.chain.system.to_rows(position.values))
