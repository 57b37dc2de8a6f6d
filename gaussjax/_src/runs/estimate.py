"""Estimating expectations: averaging `h` until its standard error is small enough."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple

import numpy as np

from gaussjax._src.backend import meshes, noise, precision
from gaussjax._src.backend.aliases import Devices, FilePath, Key, TestFunction
from gaussjax._src.backend.exceptions import ConvergenceWarning, public, warn
from gaussjax._src.backend.pytree import is_traced
from gaussjax._src.inputs import parse
from gaussjax._src.methods.base import BurnsIn, Method, Position, Report, Sampler, burning, warn_of
from gaussjax._src.methods.choice import as_method
from gaussjax._src.methods.integrand import Integrand, pattern
from gaussjax._src.methods.request import Request, Status
from gaussjax._src.methods.truncated import sampler_for, unwrapped
from gaussjax._src.runs.checkpoint.file import Checkpoint, Saved, run_fields
from gaussjax._src.runs.checkpoint.replay import is_same_function
from gaussjax._src.runs.driver import Job, drive
from gaussjax._src.runs.results import Estimate, outcome
from gaussjax._src.runs.segments import Moments, independent_error, standard_error, unvarying
from gaussjax._src.targets.gaussian import Gaussian, Truncated, as_gaussian
from gaussjax._src.targets.working_precision import model_for

_MOST_DRAWS = 2**31 - 2**26  # counters are 32 bits wide
# The standard error is itself noisy, so a forecast from it is trusted only so far.
_MOST_GROWTH = 8

_BIAS_SHARE = 0.25  # of atol; a 95 % interval then still covers 94 %
_TYPICAL_DRAWS = 4  # from each chain, as a large target gives by default


@dataclass(frozen=True)
class EstimateStage(Generic[Position]):
    position: Position
    moments: Moments
    goal: int  # the draws from each chain at which to look at the standard error next


# From a run's request, its last stage and the method that it used: the way to go on with it.
GoOn = Callable[[Request, EstimateStage[Any], Method], Callable[..., Estimate]]


class EstimateJob(Job[EstimateStage[Position], Estimate]):
    def __init__(
        self, sampler: Sampler[Position], atol: float | None, go_on: GoOn, is_quiet: bool = False
    ) -> None:
        self.sampler, self.atol, self.go_on, self.is_quiet = sampler, atol, go_on, is_quiet
        self.h = sampler.request.h
        self.layout, self._size = self.h.layout(), np.zeros(0)

    def _unexplained(self, stage: EstimateStage[Position]) -> np.ndarray:
        """The entries of `h` that have been constant, to rounding, and need not be."""
        if not self._size.size:
            deviation = self.sampler.model.rough_deviation()
            mean = meshes.to_host(self.sampler.mean(stage.position))
            self._size = np.abs(self.h.values_at(mean + pattern(1, len(mean)) * deviation)[0])
        total = stage.moments.total()
        # Mirror images cancel only to the rounding of each.
        rounding = 2 * precision.eps(self.h.dtype) * np.maximum(self._size, np.abs(total.mean[0]))
        return unvarying(total, rounding * total.asymmetric) & ~self.h.is_affine()

    def start(self, position: Position) -> EstimateStage[Position]:
        goal = self.sampler.default_draws if self.atol is None else self.sampler.least_draws
        return EstimateStage(position, Moments(self.sampler.grain), goal)

    def _draws_needed(self, stage: EstimateStage[Position]) -> float:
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

    def is_done(self, stage: EstimateStage[Position]) -> bool:
        if stage.moments.draws < stage.goal:
            return False
        needed = self._draws_needed(stage)
        return needed <= stage.moments.draws or self._is_hopeless(needed)

    def advance(self, stage: EstimateStage[Position]) -> EstimateStage[Position]:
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
                + " X is NaN at the cells that lack a covariate: use jnp.nanmax and its like."
                * (self.h.is_void is not None)
            )
        return EstimateStage(position, moments.add(tally), goal)

    def _where(self, entries: np.ndarray) -> str:
        return "" if entries.size == 1 else f" in {self.layout.describe(int(entries.argmax()))}"

    def status(self, stage: EstimateStage[Position]) -> Status:
        if not stage.moments.draws:
            if isinstance(self.sampler, BurnsIn):
                return self.sampler.status(stage.position)
            return Status("draws", 0, stage.goal)
        stderr = standard_error(stage.moments.total().mean).max()
        return Status("draws", stage.moments.draws, stage.goal, f"stderr {stderr:.2g}")

    def result(self, stage: EstimateStage[Position]) -> Estimate | None:
        if not stage.moments.draws:
            return None
        return self._estimate(stage, outcome(self.sampler, stage.position))

    def _estimate(self, stage: EstimateStage[Position], report: Report) -> Estimate:
        sampler = self.sampler.at(stage.position)
        go_on, dtype = self.go_on(sampler.request, stage, report.method), sampler.model.dtype
        found = Estimate(
            stage.moments, self.layout, report.measure, report.method, dtype, go_on, report.change
        )
        found.mixing = report.mixing
        return found

    def finish(self, stage: EstimateStage[Position]) -> Estimate:
        report = outcome(self.sampler, stage.position)
        if not self.is_quiet:
            warn_of(report)
            self._warn_of_draws(stage)
        return self._estimate(stage, report)

    def _warn_of_draws(self, stage: EstimateStage[Position]) -> None:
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

    def export(self, stage: EstimateStage[Position]) -> Saved:
        return {
            "run": {**run_fields(self.sampler, stage.position), "goal": stage.goal},
            "chains": self.sampler.export(stage.position),
            "moments": stage.moments.export(),
        }

    def restore(self, saved: Saved) -> EstimateStage[Position]:
        position, moments = self.sampler.restore(saved["chains"]), Moments.restore(saved["moments"])
        return EstimateStage(position, moments, int(saved["run"]["goal"]))


@public
def estimate(
    key: Key,
    target: Gaussian | Truncated,
    h: TestFunction,
    *,
    method: Method | None = None,
    num_chains: int | None = None,
    atol: float | None = None,
    antithetic: bool | None = None,
    devices: Devices | None = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> Estimate:
    """Estimate `E[h(X)]` over independent chains. The same key gives the same estimate.

    Args:
        key: A JAX random key.
        target: The law of `X`: a `Gaussian`, or a `Truncated`.
        h: Maps one `(d,)` vector to a number, a boolean, an array or a pytree of them. It must be
            written with `jax.numpy`.
        method: As for `sample`.
        num_chains: At least 2. By default 64, or 32 for `Coordinate`.
        atol: Go on until every standard error is at most this, after a burn-in whose bias is
            under a quarter of it (unless the method fixes the burn-in). Without it, each chain
            gives 16 draws, or 4 under `Vecchia` and `Sweep` above 4,096 sites; `Coordinate` takes
            its `steps`.
        antithetic: Whether to average `h` over each draw and its mirror image about the mean. By
            default on, except for `Coordinate`. A `Truncated` has no mirror images.
        devices: As for `sample`, and so are `progress` and `checkpoint`.
    """
    method = as_method(method)
    mesh = meshes.as_mesh(devices)
    atol = None if atol is None else parse.as_positive_float("atol", atol)
    request = replace(make_request(key, target, h, method, num_chains, antithetic), mesh=mesh)
    return _run(method, request, None, atol=atol, progress=progress, checkpoint=checkpoint)


def make_request(
    key: Key,
    target: Gaussian | Truncated,
    h: TestFunction,
    method: Method | None,
    num_chains: int | None,
    antithetic: bool | None,
) -> Request:
    defaults = method or Method
    if is_traced(target if isinstance(target, Truncated) else as_gaussian(target), key):
        raise ValueError(
            "An estimate decides its work as it goes, so it cannot run under jit, vmap or grad. "
            "There, average h over sample(..., method=Sweep(sweeps=n)).values."
        )
    chains = parse.as_count(
        "num_chains", defaults._default_chains if num_chains is None else num_chains
    )
    if chains < 2:
        raise ValueError("num_chains must be at least 2: the standard error is from their spread.")
    is_even = not isinstance(target, Truncated)
    antithetic = defaults._antithetic and is_even if antithetic is None else antithetic
    if (antithetic := parse.as_flag("antithetic", antithetic)) and not is_even:
        raise ValueError("antithetic: a draw's mirror image would break its limits. Leave it out.")
    with unwrapped(key, target) as (key, law, limited):
        integrand = Integrand.of(h, law.spec.source.dim, law.spec.dtype, antithetic)
        integrand = replace(integrand, is_void=law.spec.is_void)
        if is_traced(integrand):
            raise ValueError("h closes over a traced value. Call estimate outside vmap and grad.")
        with meshes.outside_user_mesh(integrand) as (integrand,):
            return Request(
                model_for(law), noise.seed_from(key), chains, integrand=integrand, limited=limited
            )


class _Earlier(NamedTuple):
    stage: EstimateStage[Any]
    method: type[Method]


def _run(
    method: Method | None,
    request: Request,
    earlier: _Earlier | None,
    *,
    atol: float | None = None,
    draws: int | None = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> Estimate:
    """Run to `atol`, or quietly to a number of `draws`: afresh, or on from an earlier estimate."""
    limit = math.inf if atol is None else _BIAS_SHARE * atol
    request = replace(request, bias_limit=limit, patience=math.inf)
    with precision.scope(), meshes.outside_user_mesh():
        store = None
        if checkpoint is not None:
            function = "estimate" if earlier is None else f"refine {earlier.stage.moments.draws}"
            options = {
                "num_chains": request.chains,
                "atol": atol,
                "antithetic": request.h.antithetic,
            }
            plain = replace(request, seed=request.seed[:2])
            store = Checkpoint(checkpoint, plain, method, function=function, **options)
            request = store.resumed(request)
        saved = store.saved if store else None
        choice = store.method if store and saved else earlier.method if earlier else None
        sampler = sampler_for(method, request, _TYPICAL_DRAWS * request.chains, choice)
        job = EstimateJob(
            sampler, atol, functools.partial(go_on, method), is_quiet=draws is not None
        )
        if store is None or not saved:
            return drive(job, _first_stage(job, earlier, draws), progress, store)
        stage = job.restore(saved)
        if not store.knows_h and not is_same_function(sampler, stage.position, stage.moments):
            raise store.refusal("belongs to another run: its h is different")
        return drive(job, stage, progress, store)


def go_on(
    method: Method | None, request: Request, stage: EstimateStage[Any], used: Method
) -> Callable[..., Estimate]:
    # The sampler is built again when needed, so that a result does not keep a d × d factor.
    return functools.partial(_run, method, request, _Earlier(stage, type(used)))


def _first_stage(
    job: EstimateJob[Any], earlier: _Earlier | None, draws: int | None
) -> EstimateStage[Any]:
    sampler = job.sampler
    if earlier is None:
        return job.start(sampler.start())
    if draws is not None:
        return replace(earlier.stage, goal=draws)
    position = earlier.stage.position
    if isinstance(sampler, BurnsIn):
        position = sampler.carry_over(position)
    if position is None:
        return job.start(sampler.start())
    return replace(job.start(position), moments=earlier.stage.moments)
