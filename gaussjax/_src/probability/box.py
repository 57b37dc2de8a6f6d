"""The target and its draws as the estimators see them, and the limits on its sites."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from gaussjax._src.backend import eager, engine, noise, precision
from gaussjax._src.backend.aliases import ArrayInput, Columns, Key
from gaussjax._src.backend.normal import FAR, Cut
from gaussjax._src.backend.pytree import cached_property, is_traced
from gaussjax._src.backend.rates import rates_in
from gaussjax._src.methods.base import Method, Report, Sampler, burning
from gaussjax._src.methods.choice import as_method, make_sampler
from gaussjax._src.methods.request import Request, Status
from gaussjax._src.roots.dense import fits
from gaussjax._src.runs.results import outcome
from gaussjax._src.targets.gaussian import Gaussian, as_gaussian
from gaussjax._src.targets.limits import read_limit
from gaussjax._src.targets.linear_data import (
    updated_columns,
    updated_dense,
    updated_mean,
    updated_variance,
)
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.moments import columns_of, quickest_mean, variance_of
from gaussjax._src.targets.refinement import workload
from gaussjax._src.targets.working_precision import model_for

_LEAST_BATCH, _MOST_BATCH = 32, 1024  # a product's width, and about a whole run
_USUAL_DRAWS = 1000  # of a run, for choosing the method
_HOST_STREAM = 0x70726F62  # far from the samplers' own streams
_DENSE_COPIES = 5  # the matrix, its factor, and what tilting makes of them
# Making a site's normal and scoring it take about as long as this many covariances.
_ENTRIES_A_SITE = 80


@dataclass(frozen=True)
class SeededTarget:
    """A target, with the method and the seed to draw it by."""

    model: Model
    method: Method | None
    seed: np.ndarray

    @classmethod
    def of(cls, key: Key, target: Gaussian, method: Method | None, *others: Any) -> "SeededTarget":
        seed, law = noise.seed_from(key), as_gaussian(target)._law
        if law.is_traced or is_traced(seed, others):
            raise ValueError(
                "probability cannot run under jit, vmap or grad, since it decides its work as it "
                "goes. Call it outside them."
            )
        kind = cls if law.spec.linear is None else UpdatedTarget
        return kind(model_for(law), as_method(method), np.asarray(seed))

    @property
    def dim(self) -> int:
        return self.model.dim

    @property
    def epsilon(self) -> float:
        """The relative rounding of the mean and the covariances."""
        return self.model.covariance.rounding

    def part(self, sites: Int[np.ndarray, " n"]) -> "SeededTarget":
        """The law of some sites, given in increasing order."""
        if len(sites) == self.dim:
            return self
        return replace(self, model=model_for(self.model.law.part(sites)))

    def mean(self) -> Float[np.ndarray, " d"]:
        """Unrounded, so that a large one costs no digits: the limits are centred, not the draws."""
        model = self.model
        mean = quickest_mean(model) if model.conditioned else model.spec.mean
        return np.asarray(mean, np.float64)

    def slack(self) -> Float[np.ndarray, " d"]:
        """How far rounding may have moved a site that has no variance from its value."""
        dtype, prior = self.model.spec.dtype, self._prior_variance()
        kriging = 4 * np.sqrt(precision.eps(self.model.widest) * prior)
        return precision.eps(dtype) * np.abs(self.mean()) + kriging

    def variance(self) -> Float[np.ndarray, " d"]:
        """Approximate for a very large conditioned target, though zeros are exact."""
        return np.asarray(variance_of(self.model), np.float64)

    def rounding(self) -> Float[np.ndarray, " d"]:
        """Variances this small are noise. It scales with the prior, however little is left."""
        return 8 * self.epsilon * self._prior_variance()

    def _prior_variance(self) -> Float[np.ndarray, " d"]:
        return np.asarray(self.model.covariance.variance(), np.float64)

    def has_room_for(self, sites: int) -> bool:
        return fits(sites, np.float64, _DENSE_COPIES)

    def dense(self, sites: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n n"]:
        model = self.part(sites).model
        model.require_valid()
        return np.array(model.dense(model.dtype), np.float64)

    def columns(self, sites: Int[np.ndarray, " k"]) -> Columns:
        with precision.scope():
            return columns_of(self.model, jnp.asarray(sites, np.int32))

    def generator(self, *path: int) -> np.random.Generator:
        """Random numbers on the host, independent of the draws and from path to path."""
        return np.random.default_rng(np.asarray(noise.derive(self.seed, _HOST_STREAM, *path)))

    def draws(self) -> "Draws":
        room = max(_LEAST_BATCH, engine.batch_entries() // self.model.prior().dim)
        batch = min(_MOST_BATCH, 2 ** (room.bit_length() - 1))
        sampler = make_sampler(self.method, Request(self.model, self.seed, batch), _USUAL_DRAWS)
        return Draws(sampler, sampler.start())


@dataclass(frozen=True)
class UpdatedTarget(SeededTarget):
    """With linear data, which tie all the model's sites together however few are `chosen`."""

    chosen: Int[np.ndarray, " d"] | None = None

    @property
    def _sites(self) -> Int[np.ndarray, " d"]:
        return np.arange(self.model.dim) if self.chosen is None else self.chosen

    @property
    def dim(self) -> int:
        return len(self._sites)

    def part(self, sites: Int[np.ndarray, " n"]) -> SeededTarget:
        return replace(self, chosen=self._sites[sites])

    def mean(self) -> Float[np.ndarray, " d"]:
        return np.asarray(updated_mean(self.model), np.float64)[self._sites]

    def variance(self) -> Float[np.ndarray, " d"]:
        return np.asarray(updated_variance(self.model.law.precise()), np.float64)[self._sites]

    def _prior_variance(self) -> Float[np.ndarray, " d"]:
        return super()._prior_variance()[self._sites]

    def dense(self, sites: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n n"]:
        with precision.scope():
            return np.array(updated_dense(self.model.law.precise(), self._sites[sites]), np.float64)

    def columns(self, sites: Int[np.ndarray, " k"]) -> Columns:
        with precision.scope():
            return updated_columns(self.model.law.precise(), self._sites[sites])[self._sites]

    def draws(self) -> "Draws":
        return replace(super().draws(), chosen=self.chosen)


@dataclass(frozen=True)
class Draws:
    """A place in an endless series of batches of independent, centred draws."""

    sampler: Sampler[Any]
    position: Any
    taken: int = 0
    is_spent: bool = False  # whether the batch at `position` has been handed out
    report: Report | None = None
    chosen: Int[np.ndarray, " d"] | None = None  # of the sampler's sites, if not all

    def advance(self) -> tuple["Draws", Columns | None]:
        """A short piece of work, and the batch if that finished one."""
        sampler, position = self.sampler, self.position
        if self.is_spent:
            position = sampler.start(self.taken, like=position)
        if chains := burning(sampler, position):
            return replace(self, position=chains.burn(position), is_spent=False), None
        taken = self.taken + sampler.request.chains
        report = self.report or outcome(sampler, position, is_centred=True)
        found = sampler.draws(position)
        found = found if self.chosen is None else eager.rows_of(found, self.chosen)
        return Draws(sampler, position, taken, True, report, self.chosen), found

    def status(self) -> Status | None:
        """That of the first burn-in, while it lasts."""
        chains = None if self.taken else burning(self.sampler, self.position)
        return chains.status(self.position) if chains else None

    @cached_property
    def cost(self) -> float:
        """Rough seconds for a draw."""
        model, batch = self.sampler.model, self.sampler.request.chains
        seconds = self.sampler.report(self.position).method._seconds
        work = workload(model, batch, may_look=False)
        own = _ENTRIES_A_SITE * model.prior().dim * rates_in(np.float32).entry
        kriging = 2 * model.dim * model.observations * rates_in(np.float32).product
        return own + kriging + (seconds(work) - seconds(work._replace(draws=0))) / batch


@dataclass(frozen=True)
class Box:
    """Limits on the centred field. They are infinite at the sites that have no variance."""

    field: SeededTarget
    lower: Float[np.ndarray, " d"]
    upper: Float[np.ndarray, " d"]
    deviation: Float[np.ndarray, " d"]  # 1 where there is no variance

    @cached_property
    def sites(self) -> Int[np.ndarray, " n"]:
        """Those that have a limit."""
        return np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))

    @cached_property
    def reach(self) -> Float[np.ndarray, "2 d"]:
        """How many standard deviations out the upper and the lower tail begin."""
        limits = np.stack([self.upper, -self.lower])
        with np.errstate(over="ignore"):
            return np.where(np.isinf(limits), limits, np.clip(limits / self.deviation, -FAR, FAR))

    @cached_property
    def log_tails(self) -> Float[np.ndarray, "2 d"]:
        return special.log_ndtr(-self.reach)

    @cached_property
    def log_union(self) -> float:
        """Of the sum of the tails, which bounds the chance of leaving."""
        return float(special.logsumexp(self.log_tails))

    @cached_property
    def log_tightest(self) -> float:
        """Of the least chance of a site to be inside, which bounds the chance of staying."""
        return float(Cut.to(-self.reach[1], self.reach[0]).log_mass().min())


def make_box(field: SeededTarget, lower: ArrayInput, upper: ArrayInput) -> Box | bool:
    """The box or, if that is certain, whether every site is inside."""
    is_void = field.model.spec.is_void
    low, high = (
        read_limit("lower", lower, field.dim, is_void),
        read_limit("upper", upper, field.dim, is_void),
    )
    if (crossed := np.flatnonzero(low > high)).size:
        row = crossed[0]
        raise ValueError(
            f"lower is above upper at {crossed.size} of {field.dim} sites, first in row {row}: "
            f"{low[row]:g} > {high[row]:g}. Swap them; for the chance of being beyond the limits, "
            "pass outside=True."
        )
    if np.isposinf(low).any() or np.isneginf(high).any():
        return False
    sites = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    if not sites.size:
        return True
    field, low, high = field.part(sites), low[sites], high[sites]
    mean, variance = field.mean(), field.variance()
    low, high, is_fixed = low - mean, high - mean, variance <= 0
    # A constant equal to its limit is inside, even though only the constant was rounded.
    slack = field.slack()
    if np.where(is_fixed, (low > slack) | (high < -slack), low == high).any():
        return False
    if is_fixed.all():
        return True
    low, high = np.where(is_fixed, -np.inf, low), np.where(is_fixed, np.inf, high)
    return Box(field, low, high, np.sqrt(np.where(is_fixed, 1, variance)))
