"""The Matérn kernel for any smoothness, without a Bessel function.

The correlation is a mixture of squared exponentials, `M(r) = E[exp(-r² / 2G)]` with `G` Gamma of
shape ν and mean 1. The trapezoid rule in `log G` gives it to rounding, but slowly. So for a known
ν the rule only serves to fit a short Chebyshev series, which compiled code takes as data.
"""

import functools
import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from gaussjax._src.backend import compiled, primitives
from gaussjax._src.backend.aliases import ArrayInput, DType, Numbers, Real, Scalar
from gaussjax._src.backend.exceptions import usual_numpy
from gaussjax._src.backend.pytree import has_tracer
from gaussjax._src.kernels.base import Kernel
from gaussjax._src.kernels.parameters import Kind, Parameter
from gaussjax._src.kernels.stationary import Stationary, distance, log_distance, with_slope

# The quadrature's nodes reach far enough for these, and beyond 50 no data tell ν from infinity.
_NU = Parameter(
    "nu", Kind.SHAPE, limits=(0.1, 50), advice="SquaredExponential is the limit of large nu."
)
_HIGHEST_CLOSED_FORM = 7.5  # beyond, the polynomial is as long as the series
# exp(-z) is zero in every dtype here; stopping keeps the polynomial from making inf * 0.
_FAR = 1000.0
# By a number's bytes: the fewest terms that keep every ν within its rounding, or about 1e-13.
_TERMS = {4: 18, 8: 46}

# Its rows: a `_Frame` and its power's slope along ν; the coefficients; and theirs along x and ν.
Table = Float[Numbers, "4 terms"]


class Matern(Stationary):
    """`variance * 2^(1-ν) / Γ(ν) * z^ν K_ν(z)`, with `z = sqrt(2 ν) r`.

    Args:
        nu: The smoothness, from 0.1 to 50. Half-integers up to 7.5 have closed forms, and all
            others share one compiled program. A traced `nu` costs each entry a long quadrature.
        length_scale: As for `Exponential`, and so are `variance` and `rotation`.
    """

    _parameters = (_NU, *Stationary._parameters)
    _static = (*Kernel._static, "_known_nu")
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

    @property
    def _has_closed_form(self) -> bool:
        nu = self._known_nu
        return nu is not None and nu % 1 == 0.5 and nu <= _HIGHEST_CLOSED_FORM

    def _with(self, name: str, value: Any) -> Kernel:
        if name == "nu":
            return self._replace(_known_nu=float(value), _traced_nu=None)
        return super()._with(name, value)

    def _ready(self, dtype: DType) -> Kernel:
        is_tabulated = self._known_nu is not None and not self._has_closed_form
        return Stationary._ready(TabulatedMatern(self, dtype) if is_tabulated else self, dtype)

    def _correlation(self, squared: Scalar) -> Scalar:
        nu = self._known_nu
        if nu is None:
            value = _mixture(self._traced_nu, squared)
            return jnp.where(squared > 0, value, _about_zero(self.nu, squared))
        if self._has_closed_form:
            return _closed_form(int(nu), math.sqrt(2 * nu), squared)
        return self._ready(squared.dtype)._cast(squared.dtype)._correlation(squared)  # type: ignore[attr-defined]


class TabulatedMatern(Stationary):
    """A Matérn kernel with its series as data. Along `nu` it has a first derivative only."""

    _parameters = Matern._parameters
    nu: Float[Numbers, ""]
    table: Table

    def __init__(self, kernel: Matern, dtype: DType) -> None:
        self.length_scale, self.variance = kernel.length_scale, kernel.variance
        self.rotation, self.nu = kernel.rotation, np.asarray(kernel.nu, dtype)
        self.table = table_for(float(kernel.nu), np.dtype(dtype))

    def _correlation(self, squared: Scalar) -> Scalar:
        value = _tabulated(self.table, self.nu, squared)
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


class _Frame(NamedTuple):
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


class _Rule(NamedTuple):
    """The trapezoid rule at some distances, for any ν near the one that it was made for."""

    nodes: Float[np.ndarray, " nodes"]
    deficits: Float[np.ndarray, "n nodes"]  # one less each squared exponential
    terms: Float[np.ndarray, "n nodes"]

    @classmethod
    def at(cls, nu: float, log_r: Float[np.ndarray, " n"]) -> "_Rule":
        nodes = np.arange(-50 / nu - 10, 7, 0.15 / math.sqrt(max(nu, 4)))
        exponent = -0.5 * np.exp(np.minimum(2 * log_r[:, None] - nodes, 600))
        return cls(nodes, -np.expm1(exponent), np.exp(exponent))

    def weights(self, nu: float) -> Float[np.ndarray, " nodes"]:
        weights = np.exp(_log_density(nu, self.nodes, np))
        return weights / weights.sum()

    def minus_log(self, nu: float) -> Float[np.ndarray, " n"]:
        weights = self.weights(nu)
        deficit, far = self.deficits @ weights, -np.log(np.maximum(self.terms @ weights, 1e-300))
        return np.where(deficit < 0.5, -np.log1p(-np.minimum(deficit, 0.5)), far)

    def slope(self, nu: float) -> Float[np.ndarray, " n"]:
        """Of `-log M`, along ν."""
        weights, score = self.weights(nu), _log_density(1.0, self.nodes, np)
        change, value = weights * (score - weights @ score), self.terms @ weights
        moved = np.where(value > 0.5, self.deficits @ change, -(self.terms @ change))
        return moved / np.maximum(value, 1e-300)


def _power(nu: float) -> float:
    return 2 * min(nu, 1.0)


def _frame(nu: float, eps: float) -> _Frame:
    power, negligible = _power(nu), eps / 64
    lowest = math.log(negligible) / power - 2
    ends = np.linspace(1, 6, 51)
    highest = float(ends[np.argmax(_Rule.at(nu, ends).minus_log(nu) > -math.log(negligible))])
    pole = highest + 6
    a = 2 / (1 / (pole - highest) - 1 / (pole - lowest))
    return _Frame(power, lowest, highest, pole, a, 1 - a / (pole - highest))


class _Band(NamedTuple):
    """What all ν in half an octave share."""

    frame: _Frame
    log_r: Float[np.ndarray, " n"]
    rule: _Rule
    projection: Float[np.ndarray, "terms n"]  # with `upper`, the weighted least squares of a curve
    upper: Float[np.ndarray, "terms terms"]
    to_derivative: Float[np.ndarray, "terms terms"]

    def series(self, curve: Float[np.ndarray, " n"]) -> Float[np.ndarray, " terms"]:
        return scipy.linalg.solve_triangular(self.upper, self.projection @ curve)


@functools.cache  # there are 19 for a dtype
def _band(number: int, dtype: np.dtype) -> _Band:
    nu, terms, eps = 2 ** (number / 2), _TERMS[dtype.itemsize], float(np.finfo(dtype).eps)
    frame, x = _frame(nu, eps), chebyshev.chebpts1(3 * max(_TERMS.values()))
    log_r = frame.pole - frame.a / (x - frame.b)
    rule = _Rule.at(nu, log_r)
    # How far M moves with the curve; the floor keeps the fit tame where M is 0 or 1.
    values = rule.minus_log(nu)
    weights = values * np.exp(-values) + max(8 * eps, 1e-10)
    basis, upper = np.linalg.qr(chebyshev.chebvander(x, terms - 1) * weights[:, None])
    derivative = np.pad(chebyshev.chebder(np.eye(terms)), ((0, 1), (0, 0)))
    return _Band(frame, log_r, rule, basis.T * weights, upper, derivative)


@functools.lru_cache(maxsize=32)
@usual_numpy()  # it may first run as the user's own program is traced
def table_for(nu: float, dtype: np.dtype) -> Table:
    band = _band(math.floor(2 * math.log2(nu)), dtype)
    values, power, growth = band.rule.minus_log(nu), _power(nu), 2.0 * (nu < 1)
    curve = band.series(np.log(values) - power * band.log_r)
    along_nu = band.series(band.rule.slope(nu) / values - growth * band.log_r)
    head = np.resize([power, *band.frame[1:], growth], len(curve))
    return np.stack([head, curve, band.to_derivative @ curve, along_nu]).astype(dtype)


def _clenshaw(coefficients: Float[Numbers, " terms"], x: Scalar) -> Scalar:
    near: float | Array = 0.0
    far: float | Array = 0.0
    for order in range(len(coefficients) - 1, 0, -1):
        near, far = (2 * x) * near + (coefficients[order] - far), near
    return x * near + (coefficients[0] - far)


def _abscissae(table: Table, squared: Scalar) -> tuple[_Frame, Scalar, Scalar]:
    numbers: list[Any] = [table[0, place] for place in range(len(_Frame._fields))]
    frame = _Frame(*numbers)
    log_r = jnp.minimum(log_distance(squared), frame.highest + 1)
    inside = jnp.clip(log_r, frame.lowest, frame.highest)
    return frame, log_r, frame.a / (frame.pole - inside) + frame.b


@jax.custom_jvp
@compiled.jit  # traced once, however many programs use it
def _tabulated(table: Table, nu: Scalar, squared: Scalar) -> Scalar:
    frame, log_r, x = _abscissae(table, squared)
    curve = _clenshaw(table[1], x) + frame.power * log_r
    return jnp.where(log_r < frame.highest, jnp.exp(-jnp.exp(curve)), 0)


@compiled.jit
def _slopes(table: Table, squared: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
    """Along ν and the squared distance, by series of their own: cheaper than through Clenshaw's."""
    frame, log_r, x = _abscissae(table, squared)
    along_curve = -value * jnp.exp(
        jnp.minimum(_clenshaw(table[1], x) + frame.power * log_r, math.log(_FAR))
    )
    along_x = jnp.where(log_r > frame.lowest, _clenshaw(table[2], x), 0)
    along_log_r = along_x * (x - frame.b) ** 2 / frame.a + frame.power
    return (
        along_curve * (_clenshaw(table[3], x) + table[0, len(frame)] * log_r),
        along_curve * along_log_r / jnp.where(squared > 0, 2 * squared, 1),
    )


@functools.partial(_tabulated.defjvp, symbolic_zeros=True)
def _tabulated_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    value = _tabulated(*primals)
    pairs = zip(_slopes(primals[0], primals[2], value), tangents[1:], strict=True)
    changes = (slope * step for slope, step in pairs if not isinstance(step, SymbolicZero))
    return value, sum(changes, jnp.zeros_like(value))
