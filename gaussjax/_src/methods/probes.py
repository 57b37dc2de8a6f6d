"""Measuring a chain's error with probes.

A chain from zero lacks the covariance `D = T V Tᵀ`, where `T` is its steps without their noise.
Probes are draws from a pilot run, nearly `N(0, V)`. What the noiseless steps leave of them, the
residuals, is nearly `N(0, D)`.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import compiled, eager, engine, meshes, noise
from gaussjax._src.backend.aliases import Columns, Count, DType, Numbers, Real, Seed, Vector
from gaussjax._src.backend.exceptions import not_positive_semidefinite
from gaussjax._src.backend.pytree import namespace, record, surely
from gaussjax._src.linalg import costs
from gaussjax._src.linalg.accuracy import Error, rounding_floor
from gaussjax._src.linalg.block_step import Noise
from gaussjax._src.linalg.covariance import Covariance, scale_of
from gaussjax._src.linalg.pairs import Pairs, least_variance
from gaussjax._src.linalg.sweeper import Sweeper, probe_count, sweep_seconds
from gaussjax._src.linalg.tiles import may_skip
from gaussjax._src.methods.integrand import Integrand
from gaussjax._src.methods.request import Request, Stream
from gaussjax._src.targets.model import Model

# Directions whose variance is below the ridge fill in slowly, so the pilot overfills them.
_RIDGE_BOOST = 4.0
_MAGNIFIED_SHORTFALL = 0.25  # large enough to flip events, and still about linear

_SLOWEST_RATE = 0.9  # so a reading is raised at most tenfold

# No draw of a valid covariance comes near this many standard deviations.
_WILDEST_DRAW = 100


@record
class Readings:
    """Of the covariance `D` that the chains lack. Each field has an entry for each reading."""

    worst: Float[Numbers, " readings"]  # the largest D[i, i] / V[i, i]
    mean: Float[Numbers, " readings"]  # their mean
    trace: Float[Numbers, " readings"]  # of D
    total: Float[Numbers, " readings"]  # the trace of V
    local: Float[Numbers, " readings"]  # the largest shortfall of a near pair's difference

    @classmethod
    def none(cls) -> "Readings":
        return cls(*np.empty((5, 0)))

    def __len__(self) -> int:
        return len(self.worst)

    def then(self, later: "Readings") -> "Readings":
        xp = namespace(self, later)
        return jax.tree.map(lambda *parts: xp.concatenate(parts), self, later)

    def to_error(self, dtype: DType, steps: Int[np.ndarray, " readings"] | None = None) -> Error:
        """The error after the last reading. There is one for each sweep, or for each of `steps`."""
        xp = namespace(self)
        mean, total = xp.asarray(self.mean), xp.asarray(self.total)
        gain = xp.ones_like(mean)
        if steps is None:
            # One pilot sweep fills in only 1 - rate of a direction that each sweep shrinks by rate.
            before = xp.concatenate([gain[:1], mean[:-1]])
            gain = 1 / (1 - xp.minimum(mean / xp.maximum(before, 1e-30), _SLOWEST_RATE))
        floor = xp.where(total > 0, rounding_floor(dtype), 0).astype(total.dtype)
        columns = [
            (np.arange(1, len(self) + 1) if steps is None else steps).astype(total.dtype),
            xp.clip(gain * self.worst, floor, 1),
            xp.clip(gain * mean, floor, 1),
            xp.sqrt(xp.clip(gain * self.trace, floor * total, total)),
            xp.clip(gain * self.local, floor, 1),
        ]
        history = xp.stack(columns, axis=1)
        return Error(
            history.astype(dtype) if xp is jnp else history, "sweep" if steps is None else "step"
        )


def prior_sweeper(request: Request, block_size: int, sweeps: int) -> Sweeper:
    """Sweeps that leave out the nugget where the kernel alone is sure to be valid.

    The nugget is then added exactly, by `add_nugget`.
    """
    prior = request.model.prior()
    work = costs.Workload(prior.dim, 0, request.chains, prior.dtype, sweeps=sweeps)
    is_rounded = request.may_round and not may_skip(prior)
    is_rounded = is_rounded and costs.is_cheap_to_round(work, sweep_seconds)
    seed = request.stream(Stream.BLOCKS)
    return Sweeper(prior, seed, block_size, not prior.is_valid, request.mesh, is_rounded)


def add_nugget(prior: Covariance, columns: Columns, seed: Seed, first: Count = 0) -> Columns:
    if not prior.is_valid or surely(~engine.fetch(prior.nugget).any()):
        return columns
    return noise.add_noise(columns, prior.nugget, seed, first)


def pilot_noise(request: Request, sweep: int = 0) -> Noise:
    probes = np.arange(probe_count(request.model.prior().dim), dtype=np.uint32)
    return Noise(request.stream(Stream.PILOT, sweep), probes, _RIDGE_BOOST)


def completed_pilot(request: Request, pilot: Columns) -> Columns:
    """The pilot's columns, in site order, as draws of the whole prior."""
    return add_nugget(request.model.prior(), pilot, request.stream(Stream.PILOT_NUGGET))


def read_probes(model: Model, draws: Columns | None, residuals: Columns) -> Readings:
    """One reading of the target's residuals. Its draws are needed if it is conditioned."""
    return _read(model.covariance, model.pairs(), None if model.spec.is_prior else draws, residuals)


@eager.eager()
def _read(
    covariance: Covariance, pairs: Pairs, draws: Columns | None, residuals: Columns
) -> Readings:
    xp, variance = eager.library(covariance, residuals), covariance.variance()
    if draws is not None:
        # Kriging variances cost far more than the run.
        variance = xp.maximum(xp.mean(draws**2, axis=1), least_variance(covariance))
        pairs = replace(pairs, spread=xp.mean(pairs.differences(draws) ** 2, axis=1))
    live = variance > 0
    scale = xp.where(live, scale_of(variance), 0)
    ratios = xp.mean((residuals * scale[:, None]) ** 2, axis=1)
    mean = ratios.sum() / xp.maximum(live.sum(), 1).astype(ratios.dtype)
    local = pairs.relative(xp.mean(pairs.differences(residuals) ** 2, axis=1)).max()
    figures = ratios.max(), mean, xp.sum(ratios * variance), variance.sum(), local
    return Readings(*(figure[None] for figure in figures))


def probed_bias(request: Request, draws: Columns, residuals: Columns, worst: float) -> float:
    """How far the missing covariance moves the mean of `h`, at most over its entries.

    Adding the residuals to some draws shows it directly, but for an event only by rare flips. So
    it is also measured with the residuals magnified, and scaled back as if it were linear in `D`.
    """
    gain = max(1.0, _MAGNIFIED_SHORTFALL / max(worst, 1e-30))
    shifts = meshes.to_host(_shifts(request.h, request.mean(), draws, residuals, gain**0.5)).astype(
        np.float64
    )
    shifts = np.where(np.isfinite(shifts), shifts, 0)
    direct, magnified = np.abs(shifts.mean(0))
    direct_noise, magnified_noise = shifts.std(0, ddof=1) / np.sqrt(len(shifts))
    return float(np.maximum(direct - 2 * direct_noise, (magnified + magnified_noise) / gain).max())


@compiled.jit
def _shifts(
    integrand: Integrand, mean: Vector, draws: Columns, residuals: Columns, magnification: Real
) -> Float[Array, "k 2 size"]:
    sizes = jnp.array([0, 1, -1, magnification, -magnification], draws.dtype)

    def shift(draw: Vector, residual: Vector) -> Float[Array, "2 size"]:
        values = jax.lax.map(lambda size: integrand.at(mean + (draw + size * residual)), sizes)
        return (values[1:] - values[:1]).reshape(2, 2, -1).mean(1)

    # Each draw meets another's residual, which is independent of it.
    return jax.vmap(shift, 1)(draws, jnp.roll(residuals, 1, axis=1))


@eager.eager()
def wildest(columns: Columns, scale: Vector) -> Float[Array, ""]:
    """The largest value in standard deviations, or infinity if any is NaN."""
    xp, size = eager.library(columns, scale), abs(columns * scale[:, None])
    return xp.where(xp.isnan(size), np.inf, size).max()


def require_tame(deviations: Float[Array, ""]) -> None:
    if surely(engine.fetch(deviations) > _WILDEST_DRAW):
        raise not_positive_semidefinite("the chains diverge")
