"""Frequencies for a stationary kernel's waves, by Bochner's theorem.

Drawn from the spectrum as it stands, a thousand would seldom include the high ones, which are all
that dense data leave open. So half are, and half are even in the logarithm, up to well beyond the
data's spacing. Each is weighted by the spectrum over that mixture, and they are stratified.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import Polynomial

from gaussjax._src.backend import fourier, noise, precision
from gaussjax._src.backend.aliases import DType, Numbers, Points, Scalar, Seed
from gaussjax._src.backend.exceptions import usual_numpy
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import has_tracer
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import AxisNumbers, Kernel
from gaussjax._src.kernels.periodic import Periodic
from gaussjax._src.kernels.stationary import (
    PoweredExponential,
    Spherical,
    SquaredExponential,
    Stationary,
    Wendland,
)

_EDGE, _CELLS = 30.0, 2**16  # of the logarithm of a frequency, in inverse length scales
_STEP = 2 * _EDGE / _CELLS
_BEYOND_SPACING = 30.0  # the highest frequency, times the spacing
_SPACING_WITHOUT_DATA = 0.03  # in length scales
_NEGLIGIBLE = 1e-18  # a share of the variance that float64 cannot show
_RESOLVED = 400.0  # above, a compact kernel's spectrum is taken without its ripples
_HARMONICS = 2**13  # of a periodic kernel, which is enough for a length scale of 0.001
_SPACED_SITES = 64

Masses = Float[Numbers, " cells"]


def _logs(widening: int = 1) -> Float[np.ndarray, " cells"]:
    return (np.arange(widening * _CELLS) - widening * _CELLS // 2) * _STEP


def _normalised(logs: np.ndarray) -> Masses:
    masses = np.exp(logs - logs.max())
    return masses / masses.sum()


def _squared_exponential(axes: int, logs: np.ndarray) -> Masses:
    return _normalised(axes * logs - np.exp(2 * np.minimum(logs, _EDGE)) / 2)


def _matern(nu: float, axes: int) -> Masses:
    """The radius squared is a ratio of gamma variables, whose far tail joins the last cell."""
    tail = scipy.special.betainc(nu, axes / 2, 2 * nu / (2 * nu + math.exp(2 * _EDGE)))
    masses = _normalised(axes * _logs() - (nu + axes / 2) * np.log(2 * nu + np.exp(2 * _logs())))
    return np.append(masses[:-1] * (1 - tail), masses[-1] + tail)


def _compact(polynomial: Polynomial, power: int) -> Masses:
    """In three axes, by quadrature; and then as a power, which it tends to."""
    radii, (nodes, weights) = np.exp(_logs()), np.polynomial.legendre.leggauss(256)
    nodes, is_resolved = (nodes + 1) / 2, (radii > 1e-3) & (radii < _RESOLVED)
    own, masses = radii[is_resolved], np.zeros(_CELLS)
    transform = np.sin(own[:, None] * nodes) @ (weights * nodes * polynomial(nodes))
    masses[is_resolved] = np.maximum(transform, 0) * own**2
    is_last = is_resolved & (radii > _RESOLVED - 16 * np.pi)
    level = np.average(masses[is_last] * radii[is_last] ** power, weights=radii[is_last])
    masses = np.where(radii < _RESOLVED, masses, level / radii**power)
    return masses / masses.sum()


def _powered(power: float, axes: int) -> Masses:
    """A normal frequency times the root of a stable variable, which Kanter's formula gives.

    Its logarithm is a sum of three independent ones, so their tables are convolved.
    """
    from scipy import signal  # it takes a fifth of a second to import

    logs, a = _logs(8), power / 2
    masses, share = _squared_exponential(axes, logs - math.log(2) / 2), (1 - a) / (2 * a)
    if a < 1:
        edges = np.append(logs - _STEP / 2, logs[-1] + _STEP / 2)
        left = np.pi / (1 + np.exp(np.linspace(-12, 80, 2**15)))  # of an angle, to π
        own, other = (np.sin(x * (np.pi - left)) for x in (a, 1 - a))
        heights = np.log(own / np.sin(left)) / (2 * a) + share * np.log(other / own)
        above = np.exp(np.interp(edges, np.maximum.accumulate(heights), np.log(left / np.pi), 0))
        exponential = -np.expm1(-np.exp(np.minimum(-edges / share, 700)))
        for survival in (above, exponential):
            masses = signal.fftconvolve(masses, -np.diff(survival))[len(logs) // 2 :][: len(logs)]
    low, masses, high = np.split(np.maximum(masses, 0), [7 * _CELLS // 2, 9 * _CELLS // 2])
    masses[[0, -1]] += low.sum(), high.sum()
    return masses / masses.sum()


@functools.lru_cache(maxsize=32)
@usual_numpy()
def _masses(kind: type, shape: float, axes: int) -> Masses:
    rest = Polynomial([1, -1])
    if issubclass(kind, Spherical):
        return _compact(rest**2 * Polynomial([1, 0.5]), 1)
    if issubclass(kind, Wendland):
        return _compact(rest**4 * Polynomial([1, 4]), 3)
    if issubclass(kind, SquaredExponential):
        return _squared_exponential(axes, _logs())
    return _powered(shape, axes) if issubclass(kind, PoweredExponential) else _matern(shape, axes)


def spectra_of(term: Kernel, axes: int) -> list[Masses | None]:
    """For each of its leaves that is radial, the chances of the cells of the log frequency."""

    def masses(leaf: Kernel, own: AxisNumbers) -> Masses | None:
        if not isinstance(leaf, Stationary):
            return None
        if has_tracer(shape := getattr(leaf, "nu", getattr(leaf, "power", 0.5))):
            raise ValueError(
                f"target: the smoothness of its {type(leaf).__name__} is traced, and sets the "
                "spectrum. Give it as a plain number, and build the target inside jit."
            )
        return _masses(type(leaf), float(shape), len(own))

    return [masses(*pair) for pair in term._leaves(axes)]


def _stratified(
    masses: Masses, band: Bool[Array, " cells"], shares: Float[Array, "k f"]
) -> tuple[Int[Array, "k f"], Float[Array, "k f"]]:
    """Cells by an even mixture of the spectrum and the band, and their weights."""
    mixture = (
        jax.lax.stop_gradient(masses + band.astype(masses.dtype) / band.sum(dtype=masses.dtype)) / 2
    )
    ends = jnp.cumsum(mixture)
    cells = jnp.minimum(jnp.searchsorted(ends, shares * ends[-1]), len(ends) - 1)
    return cells, masses[cells] / jnp.where(mixture > 0, mixture, 1)[cells]


def _spacing(scaled: Float[Array, "n q"]) -> Scalar:
    """Of the closer sites, since an optimiser's crowd round its best."""
    if len(scaled) < 2:
        return jnp.asarray(_SPACING_WITHOUT_DATA, scaled.dtype)

    def nearest(site: Array) -> Scalar:
        squares = jnp.sum((scaled - site[None]) ** 2, axis=1)
        return jnp.where(squares > 0, squares, 1).min() ** 0.5

    some = scaled[np.linspace(0, len(scaled) - 1, _SPACED_SITES).astype(int)]
    return jnp.sort(jax.lax.map(nearest, some))[_SPACED_SITES // 8]


class _Randomness(NamedTuple):
    """Addressed by the wave and by the draw."""

    seed: Seed
    waves: Int[Array, "1 f"]
    draws: Int[Array, "k 1"]
    dtype: DType

    def part(self, *path: int) -> "_Randomness":
        return self._replace(seed=noise.derive(self.seed, *path))

    def uniform(self) -> Float[Array, "k f"]:
        return noise.uniform(self.seed, self.waves, self.draws, self.dtype)

    def shares(self, is_shuffled: bool) -> Float[Array, "k f"]:
        """One in each of so many equal parts of the unit interval."""
        ranks = jnp.argsort(self.part(0).uniform()) if is_shuffled else self.waves
        return (ranks.astype(self.dtype) + self.part(1).uniform()) / self.waves.size


def _radial(
    leaf: Stationary, masses: Masses, points: Points, random: _Randomness, is_shuffled: bool
) -> tuple[Float[Array, "k f q"], Float[Array, "k f"]]:
    count, masses = points.shape[1], jnp.asarray(masses)
    eye, logs = jnp.eye(count, dtype=points.dtype), jnp.asarray(_logs(), points.dtype)
    scaling = jnp.column_stack(leaf._features(Coordinates(eye, eye)))
    spacing = _spacing(jax.lax.stop_gradient(matmul(points, scaling)))
    left = jnp.cumsum(masses[::-1])[::-1]
    low = logs[jnp.sum(left > 0.5) - 1]
    high = jnp.maximum(jnp.log(_BEYOND_SPACING / spacing), low + 2)
    band = (logs >= low) & (logs <= high) & (left > _NEGLIGIBLE)
    cells, weights = _stratified(masses, band, random.shares(is_shuffled))
    # A compact kernel on fewer axes is a slice of that on three.
    axes = jnp.arange(leaf._max_axes or count, dtype=np.uint32)[None, None]
    numbers = random.waves[..., None] * axes.size + axes
    ways = noise.normal(random.part(2).seed, numbers, random.draws[..., None], points.dtype)
    radii = jnp.exp(logs[cells] + _STEP * (random.part(3).uniform() - 0.5))
    ways = ways[..., :count] * (radii / jnp.linalg.norm(ways, axis=2))[..., None]
    return matmul(ways.reshape(-1, count), scaling.T).reshape(ways.shape), weights


def _harmonics(leaf: Periodic, count: int, random: _Randomness) -> tuple[Array, Array]:
    """Each axis has its own whole multiples of the period's frequency."""
    dtype, ways, weights = random.dtype, list[Array](), jnp.ones((), random.dtype)
    heights = np.sin(np.pi * np.arange(2 * _HARMONICS) / (2 * _HARMONICS)).astype(dtype) ** 2
    periods, scales = (jnp.broadcast_to(x, (count,)) for x in (leaf.period, leaf.length_scale))
    for axis, (period, scale) in enumerate(zip(periods, scales, strict=True)):
        masses = fourier.forward(jnp.exp(-2 * heights / scale**2)[None])[0].real / _HARMONICS
        is_live, own = masses > 8 * precision.eps(dtype), random.part(4, axis)
        masses = jnp.where(is_live, masses, 0).at[0].multiply(0.5)
        cells, weight = _stratified(masses, is_live, own.shares(True))
        signs = jnp.where(own.part(2).uniform() < 0.5, -2 * np.pi, 2 * np.pi).astype(dtype)
        ways, weights = [*ways, signs * cells.astype(dtype) / period], weights * weight
    return jnp.stack(ways, axis=2), weights


def frequencies_of(
    term: Kernel, spectra: list[Masses | None], points: Points, seed: Seed, draws: int, count: int
) -> tuple[Float[Array, "k f q"], Float[Array, "k f"]]:
    """In radians a unit, for each draw; and the variance of each one's wave. `points` are data.

    A product's frequency is the sum of its factors'.
    """
    numbers = noise.counters(0, count)[None], noise.counters(0, draws)[:, None]
    found = jnp.zeros((draws, count, points.shape[1]), points.dtype)
    variances = jnp.full((draws, count), 1 / count, points.dtype)
    for at, ((leaf, axes), masses) in enumerate(
        zip(term._leaves(points.shape[1]), spectra, strict=True)
    ):
        random = _Randomness(noise.derive(seed, at), *numbers, points.dtype)
        variances *= leaf._value("variance")
        if isinstance(leaf, Stationary) and masses is not None:
            ways, weights = _radial(leaf, masses, points[:, np.array(axes)], random, at > 0)
        elif isinstance(leaf, Periodic):
            ways, weights = _harmonics(leaf, len(axes), random)
        else:
            continue
        found, variances = found.at[..., np.array(axes)].add(ways), variances * weights
    return found, variances
