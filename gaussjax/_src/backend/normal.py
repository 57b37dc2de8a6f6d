"""A standard normal cut to an interval, in float64 and in logarithms.

An interval is first mirrored to lie mostly below zero, where the distribution function keeps its
relative precision however far out it is.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from gaussjax._src.backend.pytree import namespace
from gaussjax._src.backend.tails import hazard, log_below, quantile_of_log

Values: TypeAlias = Float[Any, "*shape"]  # NumPy's, or else traced

# Finite, so that no product is NaN, and yet no interval of interest reaches it.
FAR = 1e100
# Where the log density changes by less than this, a difference of tails would cancel.
_NARROW = 1e-5
_LOG_ROOT_TAU = math.log(math.tau) / 2


def log_complement(log_chance: Values | float) -> Values:
    """`log(1 - p)` from `log p`."""
    xp = namespace(log_chance)
    log_chance = xp.minimum(log_chance, 0.0)
    with np.errstate(divide="ignore"):
        near_one, small = xp.log(-xp.expm1(log_chance)), xp.log1p(-xp.exp(log_chance))
    return xp.where(log_chance > -math.log(2), near_one, small)


class Cut(NamedTuple):
    """The variable is `sign` times one between `low` and `high`."""

    sign: Values
    low: Values
    high: Values
    log_below_high: Values
    log_ratio: Values  # of the chances below `low` and below `high`
    is_narrow: np.ndarray

    @classmethod
    def to(cls, lower: Values, upper: Values) -> "Cut":
        """Crossed limits make an interval of no mass."""
        xp = namespace(lower, upper)
        lower = xp.clip(lower, -FAR, FAR)
        upper = xp.clip(upper, lower, FAR)
        sign = xp.where(lower + upper > 0, -1.0, 1.0)
        low, high = xp.minimum(lower, -upper), xp.minimum(upper, -lower)
        below = log_below(high)
        ratio = xp.minimum(log_below(low) - below, 0)
        return cls(sign, low, high, below, ratio, (high - low) * (1 - low) < _NARROW)

    def log_mass(self) -> Values:
        xp = namespace(self)
        wide = self.log_below_high + log_complement(self.log_ratio)
        if xp is np and not self.is_narrow.any():
            return wide
        with np.errstate(divide="ignore"):
            flat = xp.log(self.high - self.low) - (self.low + self.high) ** 2 / 8 - _LOG_ROOT_TAU
        return xp.where(self.is_narrow, flat, wide)

    def quantile(self, uniform: Values) -> Values:
        """A draw, from a uniform in `[0, 1)`."""
        xp = namespace(self)
        share = xp.log1p(uniform * xp.expm1(self.log_ratio))
        # Just short of certainty, whose quantile is infinite.
        value = quantile_of_log(xp.minimum(self.log_below_high + share, -1e-300))
        return self.sign * xp.clip(value, self.low, self.high)

    def moments(self) -> tuple[Values, Values]:
        """The mean, and one less the variance."""
        xp = namespace(self)
        is_point = self.is_narrow | (self.log_ratio == 0)
        share = xp.where(is_point, 1, -xp.expm1(self.log_ratio))
        at_low = hazard(self.low) * xp.exp(self.log_ratio) / share
        at_high = hazard(self.high) / share
        mean = xp.where(is_point, (self.low + self.high) / 2, at_low - at_high)
        lost = xp.where(is_point, 1, mean**2 + self.high * at_high - self.low * at_low)
        # Far out that difference is all rounding, and the variance is about 1 / high².
        lost = xp.where(self.high < -1e3, 1, lost)
        return self.sign * xp.clip(mean, self.low, self.high), xp.clip(lost, 0, 1 - 1e-10)
