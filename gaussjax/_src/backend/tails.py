"""A standard normal's tail, however far out: SciPy's on the host, and the same within a program.

JAX has no `erfcx` or `ndtri_exp` in every release that we support. Far out, the asymptotic series
of Mills's ratio serves (Abramowitz and Stegun, 26.2.12).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from scipy import special

from gaussjax._src.backend.pytree import has_tracer

_FAR_OUT = -30.0  # `erfc` underflows at -37.5. From here the series is right to 1e-15
_LOG_FAR_OUT = float(special.log_ndtr(_FAR_OUT))
_ROOT_TAU = math.sqrt(math.tau)


def _far_ratio(x: Array) -> Array:
    """The chance below over the density."""
    x = jnp.minimum(x, _FAR_OUT)
    inverse, series = 1 / (x * x), jnp.ones_like(x)
    for odd in (11, 9, 7, 5, 3, 1):
        series = 1 - odd * inverse * series
    return -series / x


def _below(x: Array) -> Array:
    return jax.lax.erfc(-x / math.sqrt(2)) / 2


def log_below(x: Any) -> Any:
    if not has_tracer(x):
        return special.log_ndtr(x)
    is_far = x < _FAR_OUT
    chance = jnp.where(is_far, _far_ratio(x) / _ROOT_TAU, _below(x))
    return jnp.log(chance) - jnp.where(is_far, x * x / 2, 0)


def hazard(x: Any) -> Any:
    """The density over the chance below."""
    if not has_tracer(x):
        return math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))
    return jnp.where(x < _FAR_OUT, 1 / _far_ratio(x), jnp.exp(-x * x / 2) / _ROOT_TAU / _below(x))


def quantile_of_log(log_chance: Any) -> Any:
    if not has_tracer(log_chance):
        return special.ndtri_exp(log_chance)
    is_upper, far = log_chance > -math.log(2), jnp.minimum(log_chance, _LOG_FAR_OUT)
    near = jax.scipy.special.ndtri(jnp.where(is_upper, -jnp.expm1(log_chance), jnp.exp(log_chance)))
    # The series' first term inverted, and one step of Newton's: right to 1e-10.
    guess = -jnp.sqrt(-2 * far - jnp.log(-2 * math.tau * far))
    ratio = _far_ratio(guess)
    guess -= (jnp.log(ratio / _ROOT_TAU) - guess * guess / 2 - far) * ratio
    return jnp.where(log_chance < _LOG_FAR_OUT, guess, jnp.where(is_upper, -near, near))
