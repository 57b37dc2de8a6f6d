"""Choosing the precision to work in, and saying so where none will do."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from gaussjax._src import precision
from gaussjax._src.aliases import Tree
from gaussjax._src.linalg.pairs import rounding_variance
from gaussjax._src.precision import NARROW, WIDE
from gaussjax._src.pytree import batch_maximum, has_tracer, without_gradient
from gaussjax._src.targets.given import Given
from gaussjax._src.targets.model import Model, neighbourhoods, precise, settled
from gaussjax._src.targets.survey import Survey, grain_of, survey

T = TypeVar("T")

# Rounding may move a standard deviation, or the variance of a typical difference, by this share.
_NOTICEABLE = 0.01
# About the variance that rounding adds to a draw whose work was in each precision.
_WORKING_NOISE = {NARROW: 1e-6, WIDE: 1e-13}
_GRAIN_SAMPLE = 512
# In standard deviations. Float32 leaves a residual of about 1e-5 of the data, and 1e-4 may matter.
_FARTHEST_NARROW_DATA = 16
# A user's posterior has, at its observed sites, variances under this share of its largest.
_MERE_ROUNDING = 1e-10

NO_FLOAT64 = (
    "This target has differences too small for float32, and this device has no float64, so they "
    "may be lost. Build and use it under jax.default_device(jax.devices('cpu')[0]), or on a GPU, "
    "or add a nugget of a thousandth of the variance."
)


def _survey(given: Given) -> Survey:
    groups = neighbourhoods(given).groups
    sample = without_gradient(given).joint().part(groups.ravel())
    numbers = np.arange(groups.size, dtype=np.int32).reshape(groups.shape)
    if not has_tracer(groups):  # a site that is in the sample twice has one nugget
        _, first, again = np.unique(np.asarray(groups), return_index=True, return_inverse=True)
        numbers = first[again].reshape(groups.shape).astype(np.int32)
    return survey(sample.covariance(NARROW), sample.covariance(WIDE), numbers)


@settled
def surveyed(given: Given) -> Survey:
    """Of a concrete target. Where the device has no float64, the host's CPU does it."""
    with contextlib.ExitStack() as stack:
        if not precision.has_float64():
            neighbourhoods(given)
            stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
        with precision.x64(True):
            return jax.device_get(_survey(given))


@settled
def model_for(given: Given) -> Model:
    """A concrete target in float32 if that will do, and otherwise in float64."""
    narrow = Model(given, NARROW)
    if given.dtype == WIDE:
        return widened(given)
    is_hard = precision.has_float64() and (surveyed(given).is_hard or _has_far_data(narrow))
    return widened(given) if is_hard else narrow


def _has_far_data(model: Model) -> bool:
    if model.is_factorised:  # and so solved with in float64 anyway
        return False
    deviations = np.asarray(model.design().values)[:, 0] * np.asarray(model.observed().scale())
    return bool(np.abs(deviations).max() > _FARTHEST_NARROW_DATA)


@settled
def widened(given: Given) -> Model:
    model, source = precise(given), given.joint()
    if source.is_coarse:
        return Model(given, model.dtype, precision.eps(NARROW))
    if has_tracer(given) or model.covariance.is_valid:
        return model
    sites = np.unique(np.asarray(neighbourhoods(given).groups).ravel()[:_GRAIN_SAMPLE])
    grain = grain_of(source.part(sites).covariance(model.dtype).dense())
    return Model(given, model.dtype, grain) if grain else model


def in_precision(given: Given, name: str) -> Model:
    """As `model_for`, for a run that has begun."""
    model = model_for(given)
    if model.dtype == name:
        return model
    return widened(given) if name == WIDE else Model(given, NARROW)


def with_model(given: Given, work: Callable[..., T], *inputs: Tree) -> T:
    """`work(model, *inputs)`, on the target in its working precision. All may be traced.

    Its result must have the same types in either precision, and none wider than the target's.
    """
    if not has_tracer(given):
        model = model_for(given)
        return precision.working_in(model.widest, functools.partial(work, model), *inputs)

    def wide(given: Given, *inputs: Tree) -> T:
        return work(widened(given), *inputs)

    if given.dtype == WIDE or not precision.has_float64():
        return precision.working_in(given.dtype, wide, given, *inputs)

    def either(given: Given, *inputs: Tree) -> T:
        is_hard = batch_maximum(_survey(without_gradient(given)).is_hard.astype(np.int32)) > 0
        return jax.lax.cond(
            is_hard, lambda: wide(given, *inputs), lambda: work(Model(given, NARROW), *inputs)
        )

    return precision.working_in(WIDE, either, given, *inputs)


def lacks_float64(model: Model) -> bool:
    """Whether a concrete model needs float64, on a device that has none."""
    is_confined = model.dtype == NARROW and not precision.has_float64()
    return is_confined and bool(surveyed(model.given).is_hard)


class Blur(NamedTuple):
    """What rounding does to draws, beyond what a method measures of itself."""

    local: float = 0.0
    complaint: str | None = None


def blur(model: Model, mean: np.ndarray, variance: Callable[[], np.ndarray]) -> Blur:
    """Of a concrete model. The posterior's `variance` is asked for only if the mean is large."""
    given, found = model.given, surveyed(model.given)
    prior = np.asarray(model.covariance.variance(), np.float64)
    added = rounding_variance(prior, np.asarray(mean, np.float64), given.dtype)
    live = prior > (0 if model.covariance.is_valid else _MERE_ROUNDING * prior.max())
    if not live.any():
        return Blur()
    shares = added[live] / prior[live]
    worst, typical = shares.max(), float(np.median(shares))
    if model.conditioned and worst > 1e-11 and (left := variance()).any():
        worst = max(worst, np.median(added[left > 0] / left[left > 0]))
    gap = float(np.median(found.decorrelation))
    wider = ", or enable jax_enable_x64 and pass float64 data" if given.dtype == NARROW else ""
    if worst > _NOTICEABLE**2 or (
        typical > _NOTICEABLE * gap and typical > 10 * precision.eps(given.dtype) ** 2
    ):
        return Blur(
            min(1.0, typical / gap),
            f"mean: it reaches {np.abs(mean).max():.3g}, too large for the field's spread to show "
            f"in {given.dtype}, so draws are visibly rounded. Take a constant off the mean and any "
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
