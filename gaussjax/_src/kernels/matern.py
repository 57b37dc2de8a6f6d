"""The Matérn kernel for any smoothness, without a Bessel function.

The correlation is a mixture of squared exponentials, `M(r) = E[exp(-r² / 2G)]` with `G` Gamma of
shape ν and mean 1. The trapezoid rule in `log G` gives it to rounding, but slowly. So for a known
ν the rule only serves to fit a short Chebyshev series.
"""

import functools
import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import chebyshev

from gaussjax._src.backend import primitives
from gaussjax._src.backend.aliases import ArrayInput, Numbers, Real, Scalar
from gaussjax._src.backend.exceptions import usual_numpy
from gaussjax._src.backend.pytree import has_tracer
from gaussjax._src.kernels.parameters import Kind, Parameter
from gaussjax._src.kernels.stationary import Stationary, distance, log_distance, with_slope

# The quadrature's nodes reach far enough for these, and beyond 50 no data tell ν from infinity.
_NU = Parameter(
    "nu", Kind.SHAPE, limits=(0.1, 50), advice="SquaredExponential is the limit of large nu."
)
_HIGHEST_CLOSED_FORM = 7.5  # beyond, the polynomial is as long as the series
# exp(-z) is zero in every dtype here; stopping keeps the polynomial from making inf * 0.
_FAR = 1000.0


class Matern(Stationary):
    """`variance * 2^(1-ν) / Γ(ν) * z^ν K_ν(z)`, with `z = sqrt(2 ν) r`.

    Args:
        nu: The smoothness, from 0.1 to 50. Each new number compiles anew. A traced `nu` does
            not, and can be differentiated, but each entry then costs a long quadrature.
        length_scale: As for `Exponential`, and so are `variance` and `rotation`.
    """

    _parameters = (_NU, *Stationary._parameters)
    _static = ("_known_nu",)
    _known_nu: float | None
    _traced_nu: Any  # a scalar, or None if nu is known

    def __init__(
        self,
        nu: Real = 1.5,
        length_scale: ArrayInput = 1.0,
        variance: Real = 1.0,
        rotation: ArrayInput | None = None,
    ) -> None:
        super().__init__(length_scale, variance, rotation)
        nu = _NU.read(nu)
        self._known_nu, self._traced_nu = (None, nu) if has_tracer(nu) else (float(nu), None)

    @property
    def nu(self) -> Real:
        return self._traced_nu if self._known_nu is None else self._known_nu

    def _correlation(self, squared: Scalar) -> Scalar:
        nu = self._known_nu
        if nu is None:
            value = _mixture(self._traced_nu, squared)
        elif nu % 1 == 0.5 and nu <= _HIGHEST_CLOSED_FORM:
            return _closed_form(int(nu), math.sqrt(2 * nu), squared)
        else:
            value = _series(_fit(nu, float(jnp.finfo(squared.dtype).eps)), squared)
        return jnp.where(squared > 0, value, _about_zero(self.nu, squared))


def _closed_form(order: int, rate: float, squared: Scalar) -> Scalar:
    """For `ν = order + 1/2`, at `z = rate * r`. Its slope is a multiple of the order below."""

    def value(squared: Scalar) -> Scalar:
        z = jnp.minimum(rate * distance(squared), _FAR)
        polynomial: float | Array = 0.0
        for k in range(order, -1, -1):
            polynomial = polynomial * z + 2**k * math.comb(order, k) / math.perm(2 * order, k)
        return polynomial * jnp.exp(-z)

    def slope(squared: Scalar) -> Scalar:
        return -(rate**2) / (4 * order - 2) * _closed_form(order - 1, rate, squared)

    return with_slope(value, slope)(squared) if order else value(squared)


def _about_zero(nu: Real, squared: Scalar) -> Scalar:
    """The Taylor terms that exist, which give the derivatives at zero up to the eighth."""
    total = term = jnp.ones_like(squared)
    for order in range(1, 5):
        if not has_tracer(nu) and nu <= order:
            break
        ratio = jnp.where(nu > order, -nu / (2 * order * jnp.where(nu > order, nu - order, 1)), 0)
        term = term * ratio * jnp.where(squared > 0, 0, squared)
        total = total + term
    return total


def _log_density(nu: Real, log_g: Numbers, xp: ModuleType) -> Numbers:
    return nu * (log_g - xp.expm1(log_g))


def _mixture(nu: Scalar, squared: Scalar) -> Scalar:
    # These nodes are dense where a large ν peaks, and reach far into a small ν's left tail.
    steps = np.linspace(-2.8, 1.6, 400)
    nodes = jnp.asarray(4 * steps - np.expm1(-2 * steps), squared.dtype)
    spacing = jnp.asarray(4 + 2 * np.exp(-2 * steps), squared.dtype)
    weights = jax.nn.softmax(_log_density(nu, nodes, jnp) + jnp.log(spacing))

    @jax.checkpoint
    def term(node: Scalar, weight: Scalar) -> Scalar:
        exponent = jnp.minimum(2 * log_distance(squared) - node, math.log(2 * _FAR))
        return weight * jnp.exp(-0.5 * jnp.exp(exponent))

    total, _ = primitives.scan(
        lambda partial, pair: (partial + term(*pair), None),
        jnp.zeros_like(squared),
        (nodes, weights),
    )
    return total


class _Series(NamedTuple):
    """`log(-log M) = power * t + Σ c_k T_k(x)`, with `t = log r` and `x = a / (pole - t) + b`.

    Fitting `-log M` to relative accuracy keeps `1 - M` right for close points, which decides
    whether a block is positive definite.
    """

    power: float
    lowest: float
    highest: float
    pole: float
    a: float
    b: float
    coefficients: tuple[float, ...]


def _minus_log_correlation(nu: float, log_r: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    nodes = np.arange(-50 / nu - 10, 7, 0.15 / math.sqrt(max(nu, 4)))
    weights = np.exp(_log_density(nu, nodes, np))
    weights /= weights.sum()
    exponent = -0.5 * np.exp(np.minimum(2 * log_r[:, None] - nodes, 600))
    deficit = -np.expm1(exponent) @ weights
    far = -np.log(np.maximum(np.exp(exponent) @ weights, 1e-300))
    return np.where(deficit < 0.5, -np.log1p(-np.minimum(deficit, 0.5)), far)


@functools.lru_cache(maxsize=128)
@usual_numpy()  # it may first run as the user's own program is traced
def _fit(nu: float, eps: float) -> _Series:
    power, negligible = 2 * min(nu, 1.0), eps / 64
    lowest = math.log(negligible) / power - 2
    ends = np.linspace(1, 6, 51)
    highest = float(ends[np.argmax(_minus_log_correlation(nu, ends) > -math.log(negligible))])
    pole = highest + 6
    a = 2 / (1 / (pole - highest) - 1 / (pole - lowest))
    b = 1 - a / (pole - highest)

    x = chebyshev.chebpts1(256)
    log_r = pole - a / (x - b)
    values = _minus_log_correlation(nu, log_r)
    curve = np.log(values) - power * log_r
    tolerance = max(eps / 2, 1e-13)
    # How far M moves with the curve; the floor keeps the fit tame where M is 0 or 1.
    weights = values * np.exp(-values) + 10 * tolerance
    for degree in range(6, 64):
        coefficients = chebyshev.chebfit(x, curve, degree, w=weights, full=True)[0]
        if np.max(np.abs(chebyshev.chebval(x, coefficients) - curve) * weights) < tolerance:
            break
    return _Series(power, lowest, highest, pole, a, b, tuple(map(float, coefficients)))


def _series(fit: _Series, squared: Scalar) -> Scalar:
    log_r = jnp.minimum(log_distance(squared), fit.highest + 1)
    x = fit.a / (fit.pole - jnp.clip(log_r, fit.lowest, fit.highest)) + fit.b
    near: float | Array = 0.0
    far: float | Array = 0.0
    for coefficient in fit.coefficients[:0:-1]:  # Clenshaw's recurrence
        near, far = (2 * x) * near + (coefficient - far), near
    curve = x * near + (fit.coefficients[0] - far)
    return jnp.where(log_r < fit.highest, jnp.exp(-jnp.exp(curve + fit.power * log_r)), 0)
