"""Rising maps that make skewed values Gaussian."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Float

from gaussjax._src.backend.aliases import ArrayInput, Numbers
from gaussjax._src.backend.exceptions import public

Values = Float[np.ndarray, " n"]

_TAIL = 0.1  # the share of the data that sets the slope beyond each end
# Below positive data, knots half a standard deviation apart close in on zero, but never by more
# than this factor each, so that they stay apart in float32.
_LOW_KNOTS, _STEEPEST = 16, 3.0


def _read(values: ArrayInput) -> tuple[Any, Numbers]:
    """JAX's arrays stay JAX's, and all else is NumPy's, unrounded."""
    if isinstance(values, jax.Array):
        return jnp, values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)
    return np, np.asarray(values, np.float64)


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
    """

    exponent: float = 0.0
    scale: float = 1.0

    @public
    def forward(self, values: ArrayInput) -> Numbers:
        xp, values = _read(values)
        if self.exponent <= 0 or isinstance(values, jax.core.Tracer) or (values < 0).any():
            require_positive(values, "log" if self == BoxCox() else "box-cox")
        with np.errstate(divide="ignore"):
            logs = xp.log(values / self.scale)
        return xp.expm1(self.exponent * logs) / self.exponent if self.exponent else logs

    @public
    def inverse(self, warped: ArrayInput) -> Numbers:
        xp, warped = _read(warped)
        if not self.exponent:
            return self.scale * xp.exp(warped)
        # A Gaussian has some chance beyond the end of the range. That goes to the end.
        least, inner = xp.finfo(warped.dtype).eps - 1, self.exponent * warped
        found = self.scale * xp.exp(xp.log1p(xp.maximum(inner, least)) / self.exponent)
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

    If no value was negative, then nor is any that `inverse` gives.
    """

    knots: Float[np.ndarray, " k"]
    scores: Float[np.ndarray, " k"]
    distinct: int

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
        return cls(
            np.concatenate([below, knots, knots[-1:] + high]),
            np.concatenate([scores[0] - steps, scores, scores[-1:] + 1]),
            len(knots),
        )

    @public
    def forward(self, values: ArrayInput) -> Numbers:
        return _broken_line(values, self.knots, self.scores)

    @public
    def inverse(self, warped: ArrayInput) -> Numbers:
        found = _broken_line(warped, self.scores, self.knots)
        return found.clip(min=0) if self.knots[-1 - self.distinct] >= 0 else found

    def _log_jacobian(self, values: Values) -> float:
        slopes = np.diff(self.scores) / np.diff(self.knots)
        return float(np.log(slopes[np.searchsorted(self.knots, values)]).sum())

    def _freedom(self) -> int:
        return self.distinct

    def __repr__(self) -> str:
        return f"normal scores of {self.distinct:,} distinct values"


def _broken_line(given: ArrayInput, xs: np.ndarray, ys: np.ndarray) -> Numbers:
    xp, x = _read(given)
    xs, kept = np.unique(xs.astype(x.dtype), return_index=True)  # float32 may join some
    ys, slopes = ys[kept], np.diff(ys[kept]) / np.diff(xs.astype(np.float64))
    xs, ys, slopes = (xp.asarray(each.astype(x.dtype)) for each in (xs, ys, slopes))
    at = xp.clip(xp.searchsorted(xs, x, side="right") - 1, 0, len(slopes) - 1)
    return ys[at] + slopes[at] * (x - xs[at])


def warp_for(name: str | None, values: Values) -> Warp | None:
    """Box-Cox's exponent is yet to be fitted."""
    if name is None:
        return None
    if not isinstance(name, str) or name not in ("log", "box-cox", "normal-score"):
        raise ValueError(f"warp must be None, 'log', 'box-cox' or 'normal-score', not {name!r}.")
    if name == "normal-score":
        return NormalScores.of(values) if np.ptp(values) else None
    require_positive(values, name)
    return BoxCox() if name == "log" else BoxCox(0.0, float(np.exp(np.log(values).mean())))
