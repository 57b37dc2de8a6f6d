"""The limits, checked and centred, and what each site alone says of the chance."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from gaussjax._src import inputs
from gaussjax._src.aliases import ArrayInput
from gaussjax._src.probability.adapter import Field
from gaussjax._src.probability.normal import FAR, Cut
from gaussjax._src.pytree import cached_property


@dataclasses.dataclass(frozen=True)
class Box:
    """Limits on the centred field. They are infinite at the sites that have no variance."""

    field: Field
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


def make_box(field: Field, lower: ArrayInput, upper: ArrayInput) -> Box | bool:
    """The box or, if that is certain, whether every site is inside."""
    low, high = _read("lower", lower, field.dim), _read("upper", upper, field.dim)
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


def _read(name: str, value: ArrayInput, dim: int) -> Float[np.ndarray, " d"]:
    if value is None:
        raise ValueError(f"{name} is None. For no limit, leave it out or give an infinity.")
    array = np.asarray(inputs.as_numbers(name, value, infinite=True), np.float64)
    if array.shape not in ((), (dim,)):
        raise ValueError(
            f"{name} has shape {array.shape}. Give a scalar, or shape ({dim},): one limit a site."
        )
    return np.broadcast_to(array, (dim,))
