"""Estimating expectations."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gaussjax._src import hardware, inputs, noise
from gaussjax._src.exceptions import ConvergenceWarning, warn
from gaussjax._src.methods.base import Chains, Method, Position, Request, Status
from gaussjax._src.methods.choice import as_method
from gaussjax._src.methods.integrand import Integrand
from gaussjax._src.pytree import is_traced
from gaussjax._src.runs.checkpoint import Checkpoint, Saved
from gaussjax._src.runs.driver import Job, chains_as_before, drive
from gaussjax._src.runs.fingerprint import fingerprint
from gaussjax._src.runs.moments import Moments, independent_error, never_seen, standard_error
from gaussjax._src.runs.results import Estimate
from gaussjax._src.targets.gaussian import Gaussian, model_of

_BIAS_SHARE = 0.25
_MOST_DRAWS = 2**31 - 2**26
# The standard error is itself noisy, so a forecast from it is trusted only so far.
_MOST_GROWTH = 8
_TYPICAL_DRAWS = 4


def estimate(
    key: Any,
    target: Gaussian,
    h: Callable[[Array], Any],
    *,
    method: Method | None = None,
    num_chains: int | None = None,
    atol: float | None = None,
    antithetic: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    checkpoint: Any = None,
) -> Estimate:
    """Estimate `E[h(X)]` over independent chains. The same key gives the same estimate.

    Args:
        key: A JAX random key.
        target: The law of `X`.
        h: Maps one `(d,)` vector to a number, a boolean, an array or a pytree of them. It must be
            written with `jax.numpy`.
        method: As for `sample`.
        num_chains: At least 2. By default 64, or 32 for `Coordinate`.
        atol: Go on until every standard error is at most this, after a burn-in whose bias is
            under a quarter of it (unless the method fixes the burn-in). Without it, each chain
            gives 16 draws, or 4 under `Sweep` above 4,096 sites; `Coordinate` takes its `steps`.
        antithetic: Whether to average `h` over each draw and its mirror image about the mean. By
            default on, except for `Coordinate`.
        devices: As for `sample`, and so are `progress` and `checkpoint`.
    """
    method = as_method(method)
    request = make_request(key, target, h, method, num_chains, antithetic)
    request = request._replace(mesh=hardware.as_mesh(devices))
    atol = None if atol is None else inputs.as_positive_float("atol", atol)
    return _run(method, request, None, atol=atol, progress=progress, checkpoint=checkpoint)


def make_request(
    key: Any, target: Gaussian, h: Any, method: Method | None, num_chains: Any, antithetic: Any
) -> Request:
    seed, model, defaults = noise.seed_from(key), model_of(target), method or Method
    if is_traced(model, seed):
        raise ValueError(
            "An estimate decides its work as it goes, so it cannot run under jit, vmap or grad. "
            "There, average h over sample(..., method=Sweep(sweeps=n)).values."
        )
    chains = inputs.as_count(
        "num_chains", defaults._default_chains if num_chains is None else num_chains
    )
    if chains < 2:
        raise ValueError("num_chains must be at least 2: the standard error is from their spread.")
    antithetic = defaults._antithetic if antithetic is None else antithetic
    integrand = Integrand(h, model.mean(), inputs.as_flag("antithetic", antithetic))
    if is_traced(integrand):
        raise ValueError("h closes over a traced value. Call estimate outside vmap and grad.")
    return Request(model, seed, chains, integrand=integrand)


class Stage(NamedTuple):
    position: Position
    moments: Moments
    goal: int  # the draws from each chain at which to look at the standard error next


class _Earlier(NamedTuple):
    stage: Stage
    method: str


def _run(
    method: Method | None,
    request: Request,
    earlier: _Earlier | None,
    *,
    atol: float | None = None,
    draws: int | None = None,
    progress: bool = True,
    checkpoint: Any = None,
) -> Estimate:
    """Run to `atol`, or quietly to a number of `draws`: afresh, or on from an earlier estimate."""
    request = request._replace(bias_limit=None if atol is None else _BIAS_SHARE * atol)
    assert request.integrand is not None
    store = None
    if checkpoint is not None:
        call = fingerprint(
            request,
            method,
            function="estimate" if earlier is None else f"refine {earlier.stage.moments.draws}",
            num_chains=request.chains,
            atol=atol,
            antithetic=request.integrand.antithetic,
        )
        store = Checkpoint(checkpoint, call)
    saved = store and store.saved
    choice = saved["run"]["method"] if saved else earlier and earlier.method
    chains = chains_as_before(method, request, _TYPICAL_DRAWS * request.chains, choice)
    job = EstimateJob(chains, method, atol, is_quiet=draws is not None)
    if saved:
        stage = job.restore(saved)
    elif earlier is None:
        stage = job.start(chains.start())
    elif draws is not None:
        stage = earlier.stage._replace(goal=draws)
    else:
        position = chains.carry_over(earlier.stage.position)
        stage = job.start(position)
        if position["kept"]:
            stage = stage._replace(moments=earlier.stage.moments)
    return drive(job, stage, progress, store)


class EstimateJob(Job[Stage, Estimate]):
    def __init__(
        self, chains: Chains, method: Method | None, atol: float | None, is_quiet: bool = False
    ) -> None:
        assert chains.request.integrand is not None
        self.chains, self.method, self.atol, self.is_quiet = chains, method, atol, is_quiet
        self.layout = chains.request.integrand.layout()

    def start(self, position: Position) -> Stage:
        goal = self.chains.default_draws if self.atol is None else self.chains.least_draws
        return Stage(position, Moments(self.chains.grain), goal)

    def _draws_needed(self, moments: Moments) -> float:
        """The draws from each chain that `atol` seems to need."""
        if self.atol is None:
            return 0
        total = moments.total()
        # With few chains their spread is often small by luck, and stopping then would flatter it.
        stderr = np.maximum(standard_error(total.mean), independent_error(total)).max()
        needed = total.draws * min(stderr / self.atol, 1e100) ** 2
        if never_seen(total).any():
            # After n misses in a row, a probability is under 3/n with 95 % confidence.
            needed = max(needed, 3 / self.atol / len(total.mean))
        return needed

    def _is_hopeless(self, needed: float) -> bool:
        return needed > _MOST_DRAWS * self.chains.grain

    def is_done(self, stage: Stage) -> bool:
        if stage.moments.draws < stage.goal:
            return False
        needed = self._draws_needed(stage.moments)
        return needed <= stage.moments.draws or self._is_hopeless(needed)

    def advance(self, stage: Stage) -> Stage:
        position, moments, goal = stage
        if not self.chains.is_ready(position):
            return stage._replace(position=self.chains.burn(position))
        if moments.draws >= goal:
            wanted = min(1.05 * self._draws_needed(moments), _MOST_GROWTH * moments.draws)
            return stage._replace(goal=moments.round_up(math.ceil(wanted)))
        position, tally = self.chains.observe(position, min(moments.room(), goal - moments.draws))
        if tally is None:
            return stage._replace(position=position)
        if not np.isfinite(tally.mean).all():
            where = self._where(~np.isfinite(tally.mean).all(0))
            raise ValueError(
                f"h returned NaN or an infinite value{where} for a finite draw. It must be finite "
                "wherever X can fall; guard any logarithm, root or division with jnp.where."
            )
        return Stage(position, moments.add(tally), goal)

    def _where(self, entries: np.ndarray) -> str:
        return "" if entries.size == 1 else f" in {self.layout.describe(int(entries.argmax()))}"

    def status(self, stage: Stage) -> Status:
        if not stage.moments.draws:
            return self.chains.status(stage.position)
        stderr = standard_error(stage.moments.total().mean).max()
        return Status("draws", stage.moments.draws, stage.goal, f"stderr {stderr:.2g}")

    def result(self, stage: Stage) -> Estimate | None:
        if not stage.moments.draws:
            return None
        chains, position = self.chains, stage.position
        # The chains are built again when needed, so that a result does not keep a d × d factor.
        go_on = functools.partial(_run, self.method, chains.request, _Earlier(stage, chains.name))
        return Estimate(
            stage.moments, self.layout, chains.error(position), chains.method(position), go_on
        )

    def warn(self, stage: Stage) -> None:
        if self.is_quiet:
            return
        total = stage.moments.total()
        if complaint := self.chains.complaint(stage.position):
            warn(complaint, ConvergenceWarning)
        if (needed := self._draws_needed(stage.moments)) > total.draws:
            warn(
                f"atol = {self.atol:.1e} would take about {needed:.0e} draws from each chain, so "
                f"the run stopped at a standard error of {standard_error(total.mean).max():.1e}. "
                "Raise atol or num_chains.",
                ConvergenceWarning,
            )
        if (unseen := never_seen(total)).any():
            draws, value = total.draws * len(total.mean), total.mean[0, unseen.argmax()]
            warn(
                f"h was {value:.0f}{self._where(unseen)} in all {draws:,} draws, so its standard "
                "error of 0 means little. An event never seen in that many independent draws may "
                f"still have a probability of {3 / draws:.0e}. Lower atol to look for longer.",
                ConvergenceWarning,
            )

    def export(self, stage: Stage) -> Saved:
        return {
            "run": {"method": self.chains.name, "goal": stage.goal},
            "chains": self.chains.export(stage.position),
            "moments": stage.moments.export(),
        }

    def restore(self, saved: Saved) -> Stage:
        position, moments = self.chains.restore(saved["chains"]), Moments.restore(saved["moments"])
        return Stage(position, moments, saved["run"]["goal"])
