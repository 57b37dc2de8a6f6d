"""Rising maps that make skewed values Gaussian."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Float

from gaussjax._src.backend.aliases import ArrayInput, Numbers
from gaussjax._src.backend.exceptions import public
from gaussjax._src.inputs import parse

Values = Float[np.ndarray, " n"]

_LARGEST_LOG = 80.0  # of a number that float32 holds
_TAIL = 0.1  # the share of the data that sets the slope beyond each end
# Below positive data, knots half a standard deviation apart close in on zero, but never by more
# than this factor each, so that they stay apart in float32.
_LOW_KNOTS, _STEEPEST = 16, 3.0


def _read(values: ArrayInput) -> tuple[Any, Numbers]:
    """JAX's arrays stay JAX's, and all else is NumPy's, unrounded."""
    if isinstance(values, jax.Array):
        return jnp, values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
    return np, parse.to_floats("values", values).astype(np.float64)


def _keeping_masks(
    way: Callable[[Any, ArrayInput], Numbers],
) -> Callable[[Any, ArrayInput], Numbers]:
    """Other gaps are NaN, in and out."""

    @functools.wraps(way)
    def kept(warp: Any, *given: Any, **named: Any) -> Numbers:
        found, (values,) = way(warp, *given, **named), (*given, *named.values())
        is_masked = np.ma.isMaskedArray(values)
        return np.ma.array(found, mask=np.ma.getmaskarray(values)) if is_masked else found

    return kept


class Warp(abc.ABC):
    """A rising map from the data's units to those of the Gaussian model, from `Fit.warp`.

    Both ways take arrays of any shape, and work under `jit`, `vmap` and `grad`.
    """

    @abc.abstractmethod
    def forward(self, values: ArrayInput) -> Numbers:
        """From the data's units to warped ones."""

    @abc.abstractmethod
    def inverse(self, warped: ArrayInput) -> Numbers:
        """Back again. It keeps draws and quantiles as such, and turns a mean into a median."""

    @abc.abstractmethod
    def _log_jacobian(self, values: Values) -> float: ...

    def _ends_of_ties(self, values: Values, sides: np.ndarray) -> Values:
        """From each limit's own warped value to the furthest that it could have."""
        return np.zeros(len(values))

    def _freedom(self) -> int:
        """The numbers that it took from the data, beside those that the search moves."""
        return 0


def require_positive(values: Numbers, warp: str) -> None:
    if isinstance(values, jax.core.Tracer) or not (is_outside := np.asarray(values) <= 0).any():
        return
    raise ValueError(
        f"values: {is_outside.sum():,} of {is_outside.size:,} are zero or negative, as is number "
        f"{is_outside.argmax()}, and the warp {warp!r} needs positive ones. Add a constant, or "
        "fit with warp='normal-score'."
    )


@dataclasses.dataclass(frozen=True, repr=False)
class BoxCox(Warp):
    """`((y / scale) ** exponent - 1) / exponent`, or at zero `log(y / scale)` (Box and Cox, 1964).

    The scale is the geometric mean, so that no exponent squeezes the data into float32's rounding.
    With a negative exponent the formula has an end, near which its inverse has no mean. So from
    halfway to that end, or from `top` if that is further, the warp goes on along its tangent.
    """

    exponent: float = 0.0
    scale: float = 1.0
    top: float = math.inf  # the largest of the data

    def _knee(self) -> tuple[float, float, float] | None:
        """The value and the warped one at which the tangent starts, and its slope."""
        if self.exponent >= 0 or self.top == math.inf:
            return None
        log = max(math.log(self.top / self.scale), math.log(0.5) / self.exponent)
        if log + math.log(self.scale) > _LARGEST_LOG:
            return None
        value, power = self.scale * math.exp(log), math.exp(self.exponent * log)
        return value, (power - 1) / self.exponent, power / value

    @public
    @_keeping_masks
    def forward(self, values: ArrayInput) -> Numbers:
        xp, values = _read(values)
        if self.exponent <= 0 or isinstance(values, jax.core.Tracer) or (values < 0).any():
            require_positive(values, "log" if self == BoxCox() else "box-cox")
        with np.errstate(divide="ignore"):
            logs = xp.log(values / self.scale)
        found = xp.expm1(self.exponent * logs) / self.exponent if self.exponent else logs
        if (knee := self._knee()) is None:
            return found
        return xp.where(values > knee[0], knee[1] + knee[2] * (values - knee[0]), found)

    @public
    @_keeping_masks
    def inverse(self, warped: ArrayInput) -> Numbers:
        xp, warped = _read(warped)
        if not self.exponent:
            return self.scale * xp.exp(warped)
        # A Gaussian has some chance beyond the end of the range. That goes to the end.
        least, inner = xp.finfo(warped.dtype).eps - 1, self.exponent * warped
        if knee := self._knee():  # the branch that is not taken must have a finite slope too
            inner = xp.where(warped > knee[1], 0, inner)
        found = self.scale * xp.exp(xp.log1p(xp.maximum(inner, least)) / self.exponent)
        if knee:
            return xp.where(warped > knee[1], knee[0] + (warped - knee[1]) / knee[2], found)
        return xp.where(inner <= least, 0, found) if self.exponent > 0 else found

    def _log_jacobian(self, values: Values) -> float:
        logs = np.log(values / self.scale)
        return float((self.exponent - 1) * logs.sum() - len(values) * np.log(self.scale))

    def _slope(self, values: Values) -> Values:
        """Of `forward`, along the exponent."""
        logs = np.log(values / self.scale)
        x = self.exponent * logs
        is_small = np.abs(x) < 1e-4
        safe = np.where(is_small, 1, x)
        return logs**2 * np.where(
            is_small, 0.5 + x / 3, (safe * np.exp(safe) - np.expm1(safe)) / safe**2
        )

    def __repr__(self) -> str:
        return "log" if self == BoxCox() else f"box-cox of the values over {self.scale:.4g}"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class NormalScores(Warp):
    """Straight between the data's normal scores, and on past both ends. Ties share one score.

    `inverse` gives a tied value for all the scores that its ties span, so draws keep its share.
    If no value was negative, then nor is any that `inverse` gives.
    """

    knots: Float[np.ndarray, " k"]
    scores: Float[np.ndarray, " k"]
    distinct: int
    spans: Float[np.ndarray, "k 2"] | None = (
        None  # each knot's first and last score, were ties broken
    )

    @classmethod
    def of(cls, values: Values) -> "NormalScores":
        knots, counts = np.unique(values, return_counts=True)
        scores = scipy.special.ndtri((np.cumsum(counts) - counts / 2) / len(values))
        inner = max(1, int(_TAIL * len(knots)))
        low = (knots[inner] - knots[0]) / (scores[inner] - scores[0])
        high = (knots[-1] - knots[-1 - inner]) / (scores[-1] - scores[-1 - inner])
        steps = np.arange(_LOW_KNOTS if knots[0] > 0 else 1, 0, -1) / 2
        if knots[0] > 0:
            below = knots[0] * np.exp(-steps * min(low / knots[0], 2 * np.log(_STEEPEST)))
        else:
            below = knots[0] - steps * low
        ends = np.cumsum(counts)[:, None] - np.column_stack([counts - 0.5, 0 * counts + 0.5])
        spans = scipy.special.ndtri(ends / len(values))
        beyond = (spans[0, 0] - steps)[:, None] * [1, 1], spans[-1:, [1, 1]] + 1
        return cls(
            np.concatenate([below, knots, knots[-1:] + high]),
            np.concatenate([beyond[0][:, 0], scores, beyond[1][:, 0]]),
            len(knots),
            np.vstack([beyond[0], spans, beyond[1]]),
        )

    @property
    def _spans(self) -> Float[np.ndarray, "k 2"]:
        return np.column_stack([self.scores] * 2) if self.spans is None else self.spans

    @public
    @_keeping_masks
    def forward(self, values: ArrayInput) -> Numbers:
        return _broken_line(values, self.knots, self._spans, self.scores)

    @public
    @_keeping_masks
    def inverse(self, warped: ArrayInput) -> Numbers:
        knots = np.repeat(self.knots, 2)
        found = _broken_line(warped, self._spans.ravel(), np.column_stack([knots] * 2), knots)
        return found.clip(min=0) if self.knots[-1 - self.distinct] >= 0 else found

    def _log_jacobian(self, values: Values) -> float:
        slopes = np.diff(self.scores) / np.diff(self.knots)
        return float(np.log(slopes[np.searchsorted(self.knots, values)]).sum())

    def _ends_of_ties(self, values: Values, sides: np.ndarray) -> Values:
        knots = np.searchsorted(self.knots, values)
        return self._spans[knots, (sides < 0).astype(int)] - self.scores[knots]

    def _freedom(self) -> int:
        return self.distinct

    def __repr__(self) -> str:
        return f"normal scores of {self.distinct:,} distinct values"


def _broken_line(
    given: ArrayInput, xs: np.ndarray, limits: Float[np.ndarray, "k 2"], ys: np.ndarray
) -> Numbers:
    """`ys` at `xs`. The line comes to each at its first limit, and leaves at the second."""
    xp, x = _read(given)
    xs, kept = np.unique(xs.astype(x.dtype), return_index=True)  # float32 may join some
    (before, after), ys = limits[kept].T, ys[kept]
    slopes = (before[1:] - after[:-1]) / np.diff(xs.astype(np.float64))
    xs, after, ys, slopes = (xp.asarray(each.astype(x.dtype)) for each in (xs, after, ys, slopes))
    at = xp.clip(xp.searchsorted(xs, x, side="right") - 1, 0, len(slopes) - 1)
    return xp.where(x == xs[at], ys[at], after[at]) + slopes[at] * (x - xs[at])


def warp_for(name: str | None, values: Values, is_soft: np.ndarray) -> Warp | None:
    """Box-Cox's exponent is yet to be fitted. Its scale leaves that out of the Jacobian."""
    if name is None:
        return None
    if not isinstance(name, str) or name not in ("log", "box-cox", "normal-score"):
        raise ValueError(f"warp must be None, 'log', 'box-cox' or 'normal-score', not {name!r}.")
    if name == "normal-score":
        return NormalScores.of(values) if np.ptp(values) else None
    require_positive(values, name)
    exact = values if is_soft.all() else values[~is_soft]
    return (
        BoxCox()
        if name == "log"
        else BoxCox(0.0, float(np.exp(np.log(exact).mean())), float(values.max()))
    )
