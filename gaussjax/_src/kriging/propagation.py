"""Expectation propagation (Minka 2001): a Gaussian value stands in for each row of a family.

Given all the other rows, a row's latent value is normal. Its stand-in is chosen to leave that
normal with the mean and the variance that the row itself would. All are updated at once, by one
leave-one-out, until they settle.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gaussjax._src.backend.normal import Values
from gaussjax._src.observations.families import Family, Tilt

_MOST_TURNS = 100
# The share of an update that is taken: at first, and at least. It falls whenever they overshoot.
_FIRST_SHARE, _LEAST_SHARE = 0.9, 0.15
# Of the latent variance: the most noise that a stand-in has, and the least. Both cost 8 digits.
_VAGUEST, _SHARPEST = 1e8, 1e-8


class StandIns(NamedTuple):
    values: Values
    noise: Values

    @classmethod
    def of(cls, tilt: Tilt, mean: Values, variance: Values, unit: float) -> "StandIns":
        """`unit` is a typical variance."""
        curvature = np.maximum(tilt.curvature, 1 / (_VAGUEST * np.maximum(variance, unit)))
        noise = np.maximum(1 / curvature - variance, _SHARPEST * variance)
        return cls(mean + tilt.slope * (variance + noise), noise)

    def towards(self, other: "StandIns", share: float) -> "StandIns":
        own, theirs = (1 - share) / self.noise, share / other.noise
        return StandIns(
            (own * self.values + theirs * other.values) / (own + theirs), 1 / (own + theirs)
        )


# Of the stand-ins: each one's error when the others predict it, and that error's variance.
LeaveOneOut = Callable[[StandIns], tuple[Values, Values]]


class Propagated(NamedTuple):
    stand_ins: StandIns
    following: StandIns  # what the next turn would make them
    log_ratio: float  # of the rows' likelihood to that of their stand-ins
    mean: Values  # of each latent value, given all the rows
    deviation: Values
    change: float  # the most that the next turn would move one, in its deviations


def one_turn(family: Family, own: StandIns, leave_one_out: LeaveOneOut, unit: float) -> Propagated:
    errors, totals = leave_one_out(own)
    mean, variance = own.values - errors, np.maximum(totals - own.noise, 1e-14 * totals)
    tilt, totals = family.tilt(mean, variance), variance + own.noise
    following = StandIns.of(tilt, mean, variance, unit)
    log_ratio = np.sum(tilt.log_mass + (errors**2 / totals + np.log(2 * np.pi * totals)) / 2)
    # Where the field hardly varies, the stand-ins still decide its trend.
    kept, curvature = (
        following.noise / (variance + following.noise),
        1 / (variance + following.noise),
    )
    reach = np.maximum(variance, 1e-2 / curvature.mean()) / kept
    moves = np.sqrt(reach) * (tilt.slope - errors / totals), reach * (curvature - 1 / totals) / 2
    moments = mean + variance * tilt.slope, np.sqrt(variance * kept)
    return Propagated(own, following, float(log_ratio), *moments, float(np.abs(moves).max()))


def propagate(
    family: Family, start: StandIns, leave_one_out: LeaveOneOut, unit: float, tolerance: float
) -> Propagated:
    """They have settled if its `change` is within the tolerance. That is NaN if they broke down."""
    with np.errstate(all="ignore"):
        found, share = one_turn(family, start, leave_one_out, unit), _FIRST_SHARE
        for _ in range(_MOST_TURNS):
            if not found.change > tolerance:
                break
            before, moved = found, found.stand_ins.towards(found.following, share)
            found = one_turn(family, moved, leave_one_out, unit)
            share = (
                max(_LEAST_SHARE, share * 0.7)
                if found.change > 0.9 * before.change
                else min(_FIRST_SHARE, share * 1.1)
            )
    return found
