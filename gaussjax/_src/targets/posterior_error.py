"""The error of conditional draws from a sparse factor, relative to the posterior's variances.

A conditional draw is `A x`, where `x` is a prior draw and `A` is Matheron's rule. So to first order
its covariance is off by `A (Cov x - V) Aᵀ`, whose columns are searched as those of a prior are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from gaussjax._src import hardware, noise
from gaussjax._src.aliases import Columns, Count, Scalar, Seed, Sites, Vector
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.pairs import Pairs, least_variance
from gaussjax._src.linalg.sparse import suspects
from gaussjax._src.linalg.sparse.factor import SparseFactor
from gaussjax._src.linalg.sparse.search import Findings
from gaussjax._src.linalg.tiles import product
from gaussjax._src.products import matmul
from gaussjax._src.pytree import is_traced, take
from gaussjax._src.targets.kriging import Kriging

_SITES, _RANDOM, _PAIRS = 24, 8, 8
_PILOT_DRAWS = 32
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 5
# `V` meets only the observations with the largest weights, so many that it costs these entries.
_ENTRIES, _LEAST_SUPPORT = 2**29, 4096
# With more sites × observations than this, sums of columns would lose too many of their weights.
_HINT_ENTRIES, _HINT_SITES = 2**30, 2048
_SEED = np.array([0, 3], np.uint32)


class _Search(NamedTuple):
    variance: Float[Array, " d"]  # from the pilot draws, or exact once a site has been tried
    floor: Float[Array, " d"]
    by_site: Float[Array, " d+n"]
    is_tried: Bool[Array, " d+n"]
    worst: Scalar
    local: Scalar
    mean_error: Scalar


def prior_draws(
    factor: SparseFactor, nugget: Vector, seed: Seed, count: int, first: Count = 0
) -> Columns:
    """From the factor of a noise-free field."""
    normals = noise.normal_matrix(seed, factor.dim, count, factor.dtype, first)
    return noise.add_noise(factor.colour(normals), nugget, noise.derive(seed, 0), first)


def measure(
    factor: SparseFactor, prior: Covariance, kriging: Kriging, pairs: Pairs
) -> tuple[Findings, Scalar]:
    """Also the largest error seen in the kriging mean, in posterior standard deviations."""
    outline, is_fixed = suspects.outline_of(factor, pairs), is_traced(factor, prior)
    pilot = kriging.finish(prior_draws(factor, prior.nugget, _SEED, _PILOT_DRAWS))
    search, pairs = _begin(pilot, prior, pairs)
    hint = None
    if not is_fixed and prior.dim * kriging.solver.observed.dim <= _HINT_ENTRIES:
        hint = _hint(factor, prior, kriging, search.variance)
    for number in range(1 if is_fixed else _MOST_ROUNDS):
        sites, chosen, mixing = _choose(outline, search, pairs, hint)
        residual, gaps = _gaps(factor, prior, kriging, sites, mixing)
        own = _variances(factor.colour_transposed(residual), prior.nugget, residual)
        shifts = _shifts(kriging.weights, gaps)
        before, (search, found) = (
            search,
            _absorb(search, kriging.finish(gaps), shifts, own, sites, chosen),
        )
        if not number:
            averages = found
        if number + 1 >= _LEAST_ROUNDS and not float(search.worst) > 1.3 * float(before.worst):
            break
    return Findings(search.worst, *averages, search.local, search.by_site), search.mean_error


def _gaps(
    factor: SparseFactor, prior: Covariance, kriging: Kriging, sites: suspects.Chosen, mixing: Array
) -> tuple[Columns, Columns]:
    """`Aᵀ` times some combinations of sites, and `Cov x - V` times that."""
    weights = kriging.weights_of(sites, mixing).astype(factor.dtype)
    residual, kept, support = _residuals(sites, mixing, weights, prior)
    return residual, factor.covariance_times(kept) - product(prior, *support)


def _hint(factor: SparseFactor, prior: Covariance, kriging: Kriging, variance: Vector) -> Vector:
    """Sums of many columns show where the error lies, though not how large it is."""
    rng, known = np.random.default_rng(0), hardware.to_host(variance)
    scale = np.where(known > 0, known, np.inf) ** -0.5
    sites = rng.permutation(kriging.dim)[:_HINT_SITES].astype(np.int32)
    is_in = np.arange(len(sites))[:, None] % (_SITES + _PAIRS) == np.arange(_SITES + _PAIRS)
    mixing = (is_in * (scale[sites] * rng.choice([-1, 1], len(sites)))[:, None]).astype(
        factor.dtype
    )
    errors = kriging.finish(
        _gaps(factor, prior, kriging, jnp.asarray(sites), jnp.asarray(mixing))[1]
    )
    sizes = np.abs(hardware.to_host(errors)).max(1) * scale
    return jnp.asarray(np.pad(sizes, (0, prior.dim - kriging.dim)), factor.dtype)


@hardware.brisk()
def _begin(pilot: Columns, prior: Covariance, pairs: Pairs) -> tuple[_Search, Pairs]:
    floor, zero = least_variance(prior)[: len(pilot)], jnp.zeros((), pilot.dtype)
    variance = jnp.maximum(jnp.mean(pilot**2, axis=1), floor)
    by_site, is_tried = jnp.zeros(prior.dim, pilot.dtype), jnp.arange(prior.dim) >= len(pilot)
    spread = jnp.mean(pairs.differences(pilot) ** 2, axis=1)
    search = _Search(variance, floor, by_site, is_tried, zero, zero, zero)
    return search, Pairs(pairs.first, pairs.second, spread, pairs.floor)


@hardware.brisk()
def _choose(
    outline: suspects.Outline,
    search: _Search,
    pairs: Pairs,
    hint: Vector | None,
) -> tuple[suspects.Chosen, Pairs, Float[Array, "sites k"]]:
    """Some sites, some pairs, and the matrix that makes the pairs' differences of their ends."""
    variance, by_site, is_tried = search.variance, search.by_site, search.is_tried
    dim, count = len(variance), _SITES - _RANDOM
    shrinkage = jnp.where(variance > 0, outline.deviation[:dim] ** 2 / variance, 0)
    risk = suspects.site_misfits(outline) * jnp.pad(shrinkage**0.5, (0, outline.dim - dim))
    risk = risk if hint is None else hint
    widest = suspects.worst_rows(outline, jnp.pad(variance, (0, outline.dim - dim)), 4)
    at_first = (
        suspects.scattered(dim, _RANDOM),
        widest,
        suspects.worst_rows(outline, risk, count - 4),
    )
    later = suspects.worst_rows(
        outline, jnp.where(is_tried, -1, by_site if hint is None else by_site + hint / 4), _SITES
    )
    sites = jnp.minimum(jnp.where(by_site.any(), later, jnp.concatenate(at_first)), dim - 1)
    pairs = suspects.risky_pairs(outline, pairs, (by_site + 1e-3 * risk)[pairs.first], _PAIRS)
    mixing = jnp.vstack(
        [
            jnp.eye(_SITES + _PAIRS, dtype=by_site.dtype),
            -jnp.eye(_PAIRS, _SITES + _PAIRS, _SITES, by_site.dtype),
        ]
    )
    return jnp.concatenate([sites, pairs.first, pairs.second]), pairs, mixing


@hardware.brisk()
def _residuals(
    sites: suspects.Chosen, mixing: Array, weights: Columns, prior: Covariance
) -> tuple[Columns, Columns, tuple[Sites, Columns]]:
    """The chosen rows of `A`; those with their small weights left out; and what is left in."""
    dim, scale = prior.dim - len(weights), prior.scale()
    residual = jnp.vstack(
        [jnp.zeros((dim, mixing.shape[1]), weights.dtype).at[sites].add(mixing), -weights]
    )
    sizes = jnp.abs(residual) / scale[:, None]
    shares = (sizes / jnp.maximum(sizes.max(0, keepdims=True), 1e-30)).max(1).at[sites].set(2)
    count = min(len(weights) + min(dim, len(sites)), max(_LEAST_SUPPORT, _ENTRIES // len(residual)))
    support = suspects.largest(shares, count)
    kept = jnp.zeros_like(residual).at[support].set(residual[support])
    return residual, kept, take((prior.sites(), residual), support)


@hardware.brisk()
def _variances(whitened: Columns, nugget: Vector, residual: Columns) -> Float[Array, " k"]:
    return jnp.sum(whitened**2 + nugget[:, None] * residual**2, axis=0)


@hardware.brisk()
def _shifts(weights: Float[Array, "n 1"], gaps: Columns) -> Float[Array, " k"]:
    """How far the kriging mean is off at the chosen sites."""
    return matmul(weights.T.astype(gaps.dtype), gaps[-len(weights) :])[0]


@hardware.brisk()
def _absorb(
    search: _Search,
    errors: Columns,
    shifts: Float[Array, " k"],
    own: Float[Array, " k"],
    sites: suspects.Chosen,
    pairs: Pairs,
) -> tuple[_Search, tuple[Scalar, Scalar]]:
    """The search after these columns; and the mean error and Wasserstein distance they give."""
    dim, sites, by_site = len(search.variance), sites[:_SITES], search.by_site
    variance = search.variance.at[sites].set(jnp.maximum(own[:_SITES], search.floor[sites]))
    scale = jnp.where(variance > 0, jax.lax.rsqrt(variance), 0)
    sizes = jnp.nan_to_num(
        jnp.abs(errors[:, :_SITES]) * scale[:, None] * scale[sites][None], nan=jnp.inf
    )
    exact = Pairs(pairs.first, pairs.second, own[_SITES:], pairs.floor)
    local = exact.relative(jnp.abs(jnp.diagonal(pairs.differences(errors[:, _SITES:]))))
    shifts = jnp.abs(shifts[:_SITES]) * scale[sites]
    by_site = (
        by_site.at[:dim].max(sizes.max(1)).at[sites].max(sizes.max(0)).at[pairs.first].max(local)
    )
    mean = sizes[sites[:_RANDOM], jnp.arange(_RANDOM)].mean()
    unit = jnp.maximum(variance.max(), 1e-30)
    frobenius = jnp.sqrt(jnp.mean(jnp.sum((errors[:, :_RANDOM] / unit) ** 2, axis=0)))
    largest = map(jnp.maximum, search[-3:], (sizes.max(), local.max(), shifts.max()))
    after = _Search(variance, search.floor, by_site, search.is_tried.at[sites].set(True), *largest)
    return after, (mean, jnp.sqrt(dim * frobenius * unit))
