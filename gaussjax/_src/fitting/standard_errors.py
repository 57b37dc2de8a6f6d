"""How sure a fit is: which parameters are at a limit, and the standard errors of the rest."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gaussjax._src.fitting.descent import Curvature, Descent
from gaussjax._src.fitting.likelihood import Likelihood, Value
from gaussjax._src.fitting.parameters import Mask, Packed, Parameters, Slot
from gaussjax._src.kernels.parameters import Kind

Sides = Int[np.ndarray, " p"]  # -1 at the lower limit, 1 at the upper, and else 0

_AS_GOOD = 1e-2  # a loss of likelihood that no one would notice
_OPEN = 1.0  # with more information, an entry is too well held to do as well at a limit
_ALIASED = 1e-9  # the share of its information that others leave to a parameter they can mimic


class FittedParameter(NamedTuple):
    name: str
    value: np.ndarray
    stderr: np.ndarray  # NaN where there is none
    note: str = ""  # why


def at_limits(likelihood: Likelihood, descend: Descent, value: Value) -> tuple[Sides, Mask]:
    """Entries that would do as well at one limit, since a descent only creeps up to it.

    Also those that would do as well at either, of which the data say nothing.
    """
    x, parameters = value.packed, likelihood.parameters
    sides = (x > descend.high - 1e-3).astype(int) - (x < descend.low + 1e-3)
    is_idle = value.information.diagonal() <= 1e-12
    is_size = parameters.mask(parameters.of_kind(Kind.VARIANCE, Kind.MATRIX)) | parameters.is_white
    is_loose = (sides == 0) & (value.information.diagonal() < _OPEN) & np.isfinite(descend.low)
    for entry in np.flatnonzero(is_loose):
        moved = (
            np.where(np.arange(len(x)) == entry, end, x) for end in (descend.low, descend.high)
        )
        below, above = (likelihood.at(each).loss < value.loss + _AS_GOOD for each in moved)
        is_idle[entry] = below and above and not is_size[entry]
        sides[entry] = 0 if is_idle[entry] else -1 if below else above
    # A length far beyond the extent may have stopped only where its variance met the rounding.
    for slot in parameters.of_kind(Kind.LENGTH):
        sides[slot.entries][x[slot.entries] > descend.high[slot.entries] - math.log(30)] = 1
    return sides, is_idle & (sides == 0)


def _distinct(information: Curvature, is_inside: Mask) -> Mask:
    """The entries inside their limits that the earlier ones cannot mimic."""
    left, kept = information.copy(), np.zeros(len(information), bool)
    for entry in np.flatnonzero(is_inside):
        if left[entry, entry] > max(_ALIASED * information[entry, entry], 1e-12):
            kept[entry] = True
            left -= np.outer(left[entry], left[entry]) / left[entry, entry]
    return kept


def _curvature(likelihood: Likelihood, value: Value, kept: Mask) -> Curvature:
    """The observed information, where it is cheap and sound; and else the average one.

    A compact kernel's likelihood is bumpy, so its curvature at one point says little.
    """
    average = value.information[np.ix_(kept, kept)]
    if likelihood.neighbours or any(leaf._is_compact for leaf, _ in likelihood.parameters.leaves):
        return average
    # Steps along the axes of the average information, in which a ridge is no harder than a bowl.
    root = np.linalg.cholesky(average)
    axes = np.linalg.inv(root)
    lengths, rows = likelihood.step / np.maximum(1, np.abs(axes).max(1)), []
    for axis, length in zip(axes, lengths, strict=True):
        moved = value.packed.copy()
        moved[kept] += length * axis
        if (slope := likelihood.at(moved, slopes=True, rescale=False).slope) is None:
            return average
        rows.append(axes @ (slope - value.slope)[kept] / length)
    observed = np.array(rows)
    is_sound = np.abs(observed - observed.T).max() < 0.1  # or rounding has the upper hand
    observed = (observed + observed.T) / 2
    return (
        root @ observed @ root.T if is_sound and np.linalg.eigvalsh(observed)[0] > 0.02 else average
    )


def estimates(
    likelihood: Likelihood, value: Value, sides: Sides, is_idle: Mask
) -> tuple[list[FittedParameter], int]:
    """Each parameter with its standard error, and the number of them that count."""
    parameters, is_inside = likelihood.parameters, sides == 0
    kept = _distinct(value.information, is_inside & ~is_idle)
    covariance = np.zeros_like(value.information)
    if kept.any():
        covariance[np.ix_(kept, kept)] = np.linalg.inv(_curvature(likelihood, value, kept))
    found = []
    for slot in parameters.slots:
        own, jacobian = slot.entries, _jacobian(parameters, slot, value.packed)
        variance = np.sum(jacobian * (covariance[own, own] @ jacobian), axis=0).reshape(slot.shape)
        stderr = np.where(_spread(slot, kept[own]), np.sqrt(np.abs(variance)), np.nan)
        note = ""
        if not is_inside[own].all():
            note = "at its limit"
        elif not kept[own].all():
            note = "the data leave it open" if is_idle[own].any() else "fitted as one with another"
        found.append(
            FittedParameter(
                parameters.name(slot), parameters.value(slot, value.packed), stderr, note
            )
        )
    return found, parameters.size - int(np.sum(is_inside & ~is_idle & ~kept))


def _jacobian(parameters: Parameters, slot: Slot, packed: Packed) -> Float[np.ndarray, "size k"]:
    steps = 1e-6 * np.eye(len(packed))[slot.entries]
    ends = [[parameters.value(slot, packed + side * x).ravel() for x in steps] for side in (1, -1)]
    return (np.array(ends[0]) - ends[1]) / 2e-6


def _spread(slot: Slot, flags: Mask) -> np.ndarray:
    """From a slot's entries to the shape of its value."""
    if slot.kind is Kind.MATRIX:
        sizes = flags[: slot.shape[0]]
        return np.outer(sizes, sizes)
    return (
        np.full(slot.shape, flags.all())
        if slot.kind is Kind.ROTATION
        else flags.reshape(slot.shape)
    )
