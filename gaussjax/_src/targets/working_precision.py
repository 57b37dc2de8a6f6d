"""Choosing the precision to work in, from a sample of near sites; and saying if none will do."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int

from gaussjax._src.backend import eager, engine, precision, threads
from gaussjax._src.backend.aliases import Matrix, Numbers
from gaussjax._src.backend.lapack import cholesky
from gaussjax._src.backend.memo import memoized
from gaussjax._src.backend.precision import NARROW, WIDE
from gaussjax._src.backend.pytree import batch_maximum, has_tracer, take
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.pairs import rounding_variance
from gaussjax._src.linalg.regression import Correlations
from gaussjax._src.targets.model import Law, Model, data_free

T = TypeVar("T")
Groups = Int[Numbers, "groups size"]

# Float32 does if no two sites are nearer than this to being fully correlated, ...
_LEAST_DECORRELATION = 1e-4
# ... nine sites in ten keep this share of their variance given their neighbours, ...
_LEAST_NARROW_VARIANCE = 1e-3
# ... and it gets correlations this nearly right. A built-in kernel stays valid on rounded points.
_MOST_ROUNDING, _MOST_ROUNDING_IF_VALID = 2e-6, 3e-5
_COMPARED_SITES = 256

# Rounding may move a standard deviation, or the variance of a typical difference, by this share.
_NOTICEABLE = 0.01
# About the variance that rounding adds to a draw whose work was in each precision.
_WORKING_NOISE = {NARROW: 1e-6, WIDE: 1e-13}
_GRAIN_SAMPLE = 512
# A float32 sweep's ridge is 1e-4 of the prior's variance, which is half of the default tol where a
# posterior keeps only this share of it.
_LEAST_NARROW_SHARE, _SHARE_SAMPLE = 0.02, 256
# In standard deviations. Float32 leaves a residual of about 1e-5 of the data, and 1e-4 may matter.
_FARTHEST_NARROW_DATA = 16
# A user's posterior has, at its observed sites, variances under this share of its largest.
_MERE_ROUNDING = 1e-10

NO_FLOAT64 = (
    "This target has differences too small for float32, and this device has no float64, so they "
    "may be lost. Build and use it under jax.default_device(jax.devices('cpu')[0]), or on a GPU, "
    "or add a nugget of a thousandth of the variance."
)


class Survey(NamedTuple):
    is_hard: Bool[Array, ""]
    # For each group, one less the highest correlation with its first site that is not 1.
    decorrelation: Float[Array, " groups"]


@eager.eager()
def survey(narrow: Covariance, wide: Covariance, groups: Groups) -> Survey:
    """The two are the same covariance in each precision."""
    xp, field, rounded = eager.library(wide, groups), Correlations.of(wide), Correlations.of(narrow)
    sample = groups.ravel()
    far = sample[:: max(1, len(sample) // _COMPARED_SITES)]
    rounding = abs(rounded.table(sample, far).astype(wide.dtype) - field.table(sample, far))
    limit = _MOST_ROUNDING_IF_VALID if wide.is_valid else _MOST_ROUNDING

    # The first site goes last, so that its pivot is its variance given the rest.
    down, across = xp.broadcast_arrays(groups[:, ::-1, None], groups[:, None, ::-1])
    rows, columns = (take(field.sites, side.ravel()) for side in (down, across))
    among = wide.entries(rows, columns, down.size).reshape(down.shape)
    among = among * (field.scale[down] * field.scale[across])
    eye = xp.eye(groups.shape[1], dtype=bool)[None]
    pivots = cholesky(xp.where(eye, 1 + 1e-9, among))[:, -1, -1] ** 2
    gaps = xp.where(eye, 1, 1 - abs(among))
    is_hard = (
        ~(rounding <= limit).all()
        | (xp.sum(~(pivots > _LEAST_NARROW_VARIANCE)) > len(groups) // 10)
        | (gaps.min() < _LEAST_DECORRELATION)
    )
    is_apart = gaps[:, -1] > 4 * precision.eps(wide.dtype)
    return Survey(is_hard, xp.where(is_apart, gaps[:, -1], 1).min(1))


def grain_of(matrix: Matrix) -> float:
    """How coarsely a user's covariances were rounded, by how far they are from semi-definite."""
    variance = np.diagonal(matrix).astype(np.float64)
    scale = np.where(variance > 0, 1 / np.sqrt(np.where(variance > 0, variance, 1)), 0)
    correlations = np.nan_to_num(np.asarray(matrix) * scale[:, None] * scale)
    lowest = scipy.linalg.eigvalsh(correlations, subset_by_index=(0, 0))[0]
    if lowest > -1e-12:
        return 0.0
    # A power of two, since it is part of what is compiled.
    return min(precision.eps(np.float32), 2.0 ** np.ceil(np.log2(-lowest / 4)).item())


def _survey(law: Law) -> Survey:
    law = law.sketch()[0]
    groups = law.conditioner.neighbourhoods().groups
    sample = law.spec.joint().excerpt(groups.ravel())
    numbers = np.arange(groups.size, dtype=np.int32).reshape(groups.shape)
    if not has_tracer(groups):  # a site that is in the sample twice has one nugget
        _, first, again = np.unique(np.asarray(groups), return_index=True, return_inverse=True)
        numbers = first[again].reshape(groups.shape).astype(np.int32)
    return survey(sample.covariance(NARROW), sample.covariance(WIDE), numbers)


@data_free
def surveyed(law: Law) -> Survey:
    """Of a concrete target. Where the device has no float64, the host's CPU does it."""
    with contextlib.ExitStack() as stack:
        if not precision.has_float64():
            law.sketch()[0].conditioner.neighbourhoods()
            stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
        with threads.x64(True):
            return jax.device_get(_survey(law))


@memoized
def model_for(law: Law) -> Model:
    """A concrete target in float32 if that will do, and otherwise in float64."""
    if law.spec.dtype == WIDE or law.spec.linear is not None:  # which may leave little open
        return widened(law)
    narrow = law.model(NARROW, 0.0)
    is_hard = precision.has_float64() and (surveyed(law).is_hard or _has_far_data(narrow))
    return widened(law) if is_hard else narrow


def _has_far_data(model: Model) -> bool:
    if model.is_factorised:  # and so solved with in float64 anyway
        return False
    deviations = np.asarray(model.design().values)[:, 0] * np.asarray(
        model.observed().covariance.scale()
    )
    return bool(np.abs(deviations).max() > _FARTHEST_NARROW_DATA)


def widened(law: Law) -> Model:
    model, grain = law.precise(), _grain(law)
    return law.model(model.dtype, grain) if grain else model


@data_free
def _grain(law: Law) -> float:
    if law.spec.source.is_coarse:
        return precision.eps(NARROW)
    if law.is_traced or law.spec.source.kernel._traits().valid:
        return 0.0
    sketch, dtype = law.sketch()[0], precision.widest(law.spec.dtype)
    sites = np.unique(
        np.ravel(np.asarray(sketch.conditioner.neighbourhoods().groups))[:_GRAIN_SAMPLE]
    )
    return grain_of(sketch.spec.joint().excerpt(sites).covariance(dtype).dense())


@data_free
def keeps_little(law: Law) -> np.bool_ | Bool[Array, ""]:
    """Whether the observations leave some sites too little of their variance for float32 sweeps."""
    model = law.without_gradient().precise()
    if not (model.conditioned and model.is_factorised):  # so many are sure to
        return np.bool_(model.conditioned)
    sites = np.linspace(0, model.dim - 1, min(model.dim, _SHARE_SAMPLE)).astype(np.int32)
    prior, left = engine.fetch(model.padded_kriging().variances_at(sites))
    return ((left > 0) & (left < _LEAST_NARROW_SHARE * prior)).any()


def for_sweeps(model: Model) -> Model:
    """A concrete model in the precision that sweeps of its posterior need."""
    is_free = model.dtype == NARROW and precision.has_float64() and not model.is_traced
    return widened(model.law) if is_free and keeps_little(model.law) else model


def in_precision(law: Law, dtype: np.dtype) -> Model:
    """As `model_for`, for a run that has begun."""
    model = model_for(law)
    if model.dtype == dtype:
        return model
    return widened(law) if dtype == WIDE else law.model(NARROW, 0.0)


def with_model(law: Law, work: Callable[..., T], *inputs: Any, is_swept: bool = False) -> T:
    """`work(model, *inputs)`, on the target in its working precision. All may be traced.

    Its result must have the same types in either precision, and none wider than the target's.
    """
    if not law.is_traced:
        model = model_for(law)
        return precision.working_in(model.widest, functools.partial(work, model), *inputs)

    def wide(law: Law, *inputs: Any) -> T:
        return work(widened(law), *inputs)

    def either(law: Law, *inputs: Any) -> T:
        is_hard = _survey(law.without_gradient()).is_hard | (is_swept and keeps_little(law))
        return jax.lax.cond(
            batch_maximum(is_hard.astype(np.int32)) > 0,
            lambda: wide(law, *inputs),
            lambda: work(law.model(NARROW, 0.0), *inputs),
        )

    if law.spec.dtype == WIDE or law.spec.linear is not None or not precision.has_float64():
        return law.working_in(precision.widest(law.spec.dtype), wide, *inputs)
    return law.working_in(WIDE, either, *inputs)


def lacks_float64(model: Model) -> bool:
    """Whether a concrete model needs float64, on a device that has none."""
    is_confined = model.dtype == NARROW and not precision.has_float64()
    return is_confined and bool(surveyed(model.law).is_hard)


class Blur(NamedTuple):
    """What rounding does to draws, beyond what a method measures of itself."""

    local: float = 0.0
    complaint: str | None = None


def blur(model: Model, mean: Numbers, variance: Callable[[], np.ndarray]) -> Blur:
    """Of a concrete model. The posterior's `variance` is asked for only if the mean is large."""
    spec, found = model.spec, surveyed(model.law)
    prior = np.asarray(model.covariance.variance(), np.float64)
    added = rounding_variance(prior, np.asarray(mean, np.float64), spec.dtype)
    live = prior > (0 if model.covariance.is_valid else _MERE_ROUNDING * prior.max())
    if not live.any():
        return Blur()
    shares = added[live] / prior[live]
    worst, typical = shares.max(), float(np.median(shares))
    if model.conditioned and worst > 1e-11 and (left := variance()).any():
        worst = max(worst, np.median(added[left > 0] / left[left > 0]))
    gap = float(np.median(found.decorrelation))
    wider = ", or enable jax_enable_x64 and pass float64 data" if spec.dtype == NARROW else ""
    if worst > _NOTICEABLE**2 or (
        typical > _NOTICEABLE * gap and typical > 10 * precision.eps(spec.dtype) ** 2
    ):
        return Blur(
            min(1.0, typical / gap),
            f"mean: it reaches {np.abs(mean).max():.3g}, too large for the field's spread to show "
            f"in {spec.dtype}, so draws are visibly rounded. Take a constant off the mean and any "
            f"observed values, and add it back in float64 NumPy{wider}.",
        )
    if lacks_float64(model):
        return Blur(min(1.0, _WORKING_NOISE[NARROW] / float(found.decorrelation.min())), NO_FLOAT64)
    noise = max(_WORKING_NOISE[WIDE], model.grain / 2)
    if noise > _NOTICEABLE * gap and model.grain:
        return Blur(
            min(1.0, noise / gap),
            "The covariances were rounded, as to float32, before they came here, which has blurred "
            "the differences between near sites. Compute them in float64 NumPy, or in a function "
            "made of plain jax.numpy operations.",
        )
    if noise > _NOTICEABLE * gap:
        return Blur(
            min(1.0, noise / gap),
            f"Neighbouring sites differ by about {gap**0.5:.0e} standard deviations, too little "
            "even for float64, so their differences are blurred. Draw fewer sites and interpolate, "
            "or use a shorter length scale.",
        )
    return Blur()
