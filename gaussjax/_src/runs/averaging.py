"""Averaging `h` over draws until its standard error is small enough."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Generic

import numpy as np

from gaussjax._src import hardware, precision
from gaussjax._src.aliases import Tree
from gaussjax._src.exceptions import ConvergenceWarning, warn
from gaussjax._src.methods.base import BurnsIn, Method, Position, Report, Sampler, Status, burning
from gaussjax._src.methods.integrand import pattern
from gaussjax._src.methods.request import Request
from gaussjax._src.runs.checkpoint import Saved, run_fields
from gaussjax._src.runs.driver import Job
from gaussjax._src.runs.moments import Moments, independent_error, standard_error, unvarying
from gaussjax._src.runs.outcome import outcome, warn_of
from gaussjax._src.runs.results import Estimate

_MOST_DRAWS = 2**31 - 2**26
# The standard error is itself noisy, so a forecast from it is trusted only so far.
_MOST_GROWTH = 8


@dataclasses.dataclass(frozen=True)
class Stage(Generic[Position]):
    position: Position
    moments: Moments
    goal: int  # the draws from each chain at which to look at the standard error next


# From a run's request, its last stage and the method that it used: the way to go on with it.
GoOn = Callable[[Request, Stage[Tree], Method], Callable[..., Estimate]]


class EstimateJob(Job[Stage[Position], Estimate]):
    def __init__(
        self, sampler: Sampler[Position], atol: float | None, go_on: GoOn, is_quiet: bool = False
    ) -> None:
        self.sampler, self.atol, self.go_on, self.is_quiet = sampler, atol, go_on, is_quiet
        self.h = sampler.request.h
        self.layout, self._size = self.h.layout(), np.zeros(0)

    def _unexplained(self, stage: Stage[Position]) -> np.ndarray:
        """The entries of `h` that have been constant, to rounding, and need not be."""
        if not self._size.size:
            deviation = np.sqrt(np.asarray(self.sampler.model.covariance.variance()))
            mean = hardware.to_host(self.sampler.mean(stage.position))
            self._size = np.abs(self.h.values_at(mean + pattern(1, len(mean)) * deviation)[0])
        total = stage.moments.total()
        # Mirror images cancel only to the rounding of each.
        rounding = 2 * precision.eps(self.h.dtype) * np.maximum(self._size, np.abs(total.mean[0]))
        return unvarying(total, rounding * total.asymmetric) & ~self.h.is_affine()

    def start(self, position: Position) -> Stage[Position]:
        goal = self.sampler.default_draws if self.atol is None else self.sampler.least_draws
        return Stage(position, Moments(self.sampler.grain), goal)

    def _draws_needed(self, stage: Stage[Position]) -> float:
        """The draws from each chain that `atol` seems to need."""
        if self.atol is None:
            return 0
        total = stage.moments.total()
        # With few chains their spread is often small by luck, and stopping then would flatter it.
        stderr = np.maximum(standard_error(total.mean), independent_error(total)).max()
        needed = total.draws * min(stderr / self.atol, 1e100) ** 2
        if self._unexplained(stage).any():
            # After n misses in a row, a probability is under 3/n with 95 % confidence.
            needed = max(needed, 3 / self.atol / len(total.mean))
        return needed

    def _is_hopeless(self, needed: float) -> bool:
        return needed > _MOST_DRAWS * self.sampler.grain

    def is_done(self, stage: Stage[Position]) -> bool:
        if stage.moments.draws < stage.goal:
            return False
        needed = self._draws_needed(stage)
        return needed <= stage.moments.draws or self._is_hopeless(needed)

    def advance(self, stage: Stage[Position]) -> Stage[Position]:
        position, moments, goal = stage.position, stage.moments, stage.goal
        if chains := burning(self.sampler, position):
            return replace(stage, position=chains.burn(position))
        if moments.draws >= goal:
            wanted = min(1.05 * self._draws_needed(stage), _MOST_GROWTH * moments.draws)
            return replace(stage, goal=moments.round_up(math.ceil(wanted)))
        position, tally = self.sampler.observe(position, min(moments.room(), goal - moments.draws))
        if tally is None:
            return replace(stage, position=position)
        if not np.isfinite(tally.mean).all():
            where = self._where(~np.isfinite(tally.mean).all(0))
            raise ValueError(
                f"h returned NaN or an infinite value{where} for a finite draw. It must be finite "
                "wherever X can fall; guard any logarithm, root or division with jnp.where."
            )
        return Stage(position, moments.add(tally), goal)

    def _where(self, entries: np.ndarray) -> str:
        return "" if entries.size == 1 else f" in {self.layout.describe(int(entries.argmax()))}"

    def status(self, stage: Stage[Position]) -> Status:
        if not stage.moments.draws:
            if isinstance(self.sampler, BurnsIn):
                return self.sampler.status(stage.position)
            return Status("draws", 0, stage.goal)
        stderr = standard_error(stage.moments.total().mean).max()
        return Status("draws", stage.moments.draws, stage.goal, f"stderr {stderr:.2g}")

    def result(self, stage: Stage[Position]) -> Estimate | None:
        if not stage.moments.draws:
            return None
        return self._estimate(stage, outcome(self.sampler, stage.position))

    def _estimate(self, stage: Stage[Position], report: Report) -> Estimate:
        go_on, dtype = (
            self.go_on(self.sampler.request, stage, report.method),
            self.sampler.model.dtype,
        )
        return Estimate(
            stage.moments, self.layout, report.measure, report.method, dtype, go_on, report.change
        )

    def finish(self, stage: Stage[Position]) -> Estimate:
        report = outcome(self.sampler, stage.position)
        if not self.is_quiet:
            warn_of(report)
            self._warn_of_draws(stage)
        return self._estimate(stage, report)

    def _warn_of_draws(self, stage: Stage[Position]) -> None:
        total = stage.moments.total()
        if (needed := self._draws_needed(stage)) > total.draws:
            warn(
                f"atol = {self.atol:.1e} would take about {needed:.0e} draws from each chain, so "
                f"the run stopped at a standard error of {standard_error(total.mean).max():.1e}. "
                "Raise atol or num_chains.",
                ConvergenceWarning,
            )
        if (unseen := self._unexplained(stage)).any():
            entry = unseen.argmax()
            draws, value = total.draws * len(total.mean), total.mean[:, entry].mean()
            kind = "antithetic pairs of draws" if total.asymmetric[entry] else "draws"
            warn(
                f"h was {value:.6g}{self._where(unseen)} in all {draws:,} {kind}, so its standard "
                "error of 0 means little. An event never seen in that many independent draws may "
                f"still have a probability of {3 / draws:.0e}. Lower atol to look for longer, or "
                "use gaussjax.probability, which finds the chance of crossing limits however rare.",
                ConvergenceWarning,
            )

    def export(self, stage: Stage[Position]) -> Saved:
        return {
            "run": {**run_fields(self.sampler, stage.position), "goal": stage.goal},
            "chains": self.sampler.export(stage.position),
            "moments": stage.moments.export(),
        }

    def restore(self, saved: Saved) -> Stage[Position]:
        position, moments = self.sampler.restore(saved["chains"]), Moments.restore(saved["moments"])
        return Stage(position, moments, int(saved["run"]["goal"]))
