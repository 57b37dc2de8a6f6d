"""Searching for the worst entry of `Cov X - V`.

A transposed pass and a forward pass give whole columns of `Cov X` exactly. Sums of many columns
first hint at where the error lies. The search starts there, at the sites that miss most of their
witnesses, and at random; and then takes the columns whose rows were worst, as a rook moves. What
it finds is a lower bound.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from gaussjax._src import hardware, primitives
from gaussjax._src.aliases import Columns, Count, Scalar, Sites, Vector
from gaussjax._src.linalg.pairs import Pairs
from gaussjax._src.linalg.sparse.factor import SparseFactor
from gaussjax._src.linalg.sparse.regression import Correlations
from gaussjax._src.linalg.sparse.suspects import (
    Chosen,
    Outline,
    outline_of,
    risky_pairs,
    scattered,
    suspects,
    worst_rows,
)
from gaussjax._src.linalg.tiles import product
from gaussjax._src.pytree import is_traced, take

COLUMNS = 32
_RANDOM, _LEADS = 10, 7
_HINT_ENTRIES = 2**26
# A smaller factor is quick to apply, so more of its pairs are tried.
_PAIR_SITES, _MOST_PAIR_BATCHES = 150_000, 12
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 7
# The search goes on while a round makes the worst entry this much worse.
_STILL_GROWING = 1.05


class Findings(NamedTuple):
    """The figures of an `Error`, and where the error lies."""

    worst: Scalar
    mean: Scalar
    wasserstein: Scalar
    local: Scalar
    by_site: Vector  # the largest error that each site was seen to have a part in


class _Search(NamedTuple):
    by_site: Vector
    is_tried: Bool[Array, " d"]
    hint: Vector
    by_pair: Float[Array, " pairs"]  # the largest error seen in a correlation with its difference


class _Mixture(NamedTuple):
    """Many sites, and weights that put each in one column."""

    numbers: Chosen
    sites: Sites
    weights: Float[Array, "s k"]


def _width(dim: int) -> int:
    """Columns to compare at once. Each has several copies, so a large factor takes half."""
    return COLUMNS if dim * COLUMNS <= hardware.batch_entries() else COLUMNS // 2


def _units(outline: Outline, sites: Chosen, sizes: Float[Array, " k"]) -> Columns:
    is_own = jnp.arange(outline.dim, dtype=sites.dtype)[:, None] == sites[None]
    return jnp.where(is_own, sizes[None].astype(outline.dtype), 0)


def _pair_errors(pairs: Pairs, errors: Columns, deviation: Vector) -> Float[Array, " pairs"]:
    sizes = jnp.abs(pairs.differences(errors * deviation[:, None])).max(1)
    return (pairs.relative(sizes.astype(pairs.spread.dtype) ** 2) ** 0.5).astype(errors.dtype)


@hardware.brisk()
def _mixtures(outline: Outline, field: Correlations) -> list[tuple[_Mixture, Columns]]:
    """Mixtures with their columns, each as many as are compared at once."""
    each = int(np.clip(_HINT_ENTRIES // (outline.dim * COLUMNS), 4, 64))
    count, rng = each * COLUMNS, np.random.default_rng(2)
    likely = suspects(
        outline, jnp.zeros(outline.dim, bool), min(count // 2, len(outline.misfit) + 1)
    )
    sites = jnp.concatenate(
        [likely, np.resize(rng.permutation(outline.dim), count - len(likely)).astype(np.int32)]
    )
    sizes = field.scale[sites] * rng.choice([-1, 1], count).astype(field.scale.dtype)
    mixing = jnp.tile(jnp.eye(COLUMNS, dtype=sizes.dtype), (each, 1)) * sizes[:, None]
    width = _width(outline.dim)
    zeros, own = jnp.zeros((outline.dim, width), outline.dtype), take(field.sites, sites)
    return [
        (_Mixture(sites, own, part), zeros.at[sites].add(part.astype(outline.dtype)))
        for part in jnp.split(mixing, COLUMNS // width, axis=1)
    ]


@hardware.brisk()
def _first_look(
    field: Correlations, pairs: Pairs, mixture: _Mixture, found: Columns, true: Columns
) -> _Search:
    def narrow(array: Array) -> Array:
        return array.astype(found.dtype)

    own = narrow(field.covariance.nugget[mixture.numbers, None] * mixture.weights)
    errors = (found - true).at[mixture.numbers].add(-own) * narrow(field.scale[:-1, None])
    hint = jnp.abs(errors).max(1)
    return _Search(
        jnp.zeros_like(hint), hint < 0, hint, _pair_errors(pairs, errors, narrow(field.deviation))
    )


def _hinted(factor: SparseFactor, outline: Outline, field: Correlations, pairs: Pairs) -> _Search:
    # Each step is awaited here and below, so that their large arrays are not all held at once.
    def look(mixture: _Mixture, vectors: Columns) -> _Search:
        found = jax.block_until_ready(factor.covariance_times(vectors))
        true = product(field.covariance, mixture.sites, mixture.weights).astype(factor.dtype)
        return jax.block_until_ready(_first_look(field, pairs, mixture, found, true))

    looks = [look(*part) for part in _mixtures(outline, field)]
    return functools.reduce(functools.partial(jax.tree.map, jnp.maximum), looks)


@hardware.brisk()
def _choose(outline: Outline, search: _Search) -> list[Chosen]:
    def best(scores: Vector, count: int) -> Chosen:
        return worst_rows(outline, jnp.where(search.is_tried, -1, scores), count)

    half = (COLUMNS - _RANDOM) // 2
    hinted, likely = best(search.hint, half), suspects(outline, search.is_tried, half)
    at_first = jnp.concatenate([scattered(outline.dim, _RANDOM), hinted, likely])
    later = jnp.concatenate(
        [best(search.by_site, COLUMNS - 2 * _LEADS), hinted[:_LEADS], likely[:_LEADS]]
    )
    sites = jnp.where(search.is_tried.any(), later, at_first)
    return jnp.split(sites, COLUMNS // _width(outline.dim))


@hardware.brisk()
def _unit_columns(outline: Outline, field: Correlations, sites: Chosen) -> Columns:
    return _units(outline, sites, field.scale[sites])


@hardware.brisk()
def _compare(
    field: Correlations, pairs: Pairs, search: _Search, sites: Chosen, found: Columns
) -> tuple[_Search, Columns]:
    """The search after it has seen these columns of `Cov X`, and the first ones' errors."""
    every = jnp.arange(len(found), dtype=sites.dtype)
    is_own = (every[:, None] == sites[None]) & (field.scale[sites] > 0)[None]
    true = jnp.where(is_own, 1, field.between(every, sites)).astype(found.dtype)
    errors = jax.lax.optimization_barrier(found * field.scale[:-1, None].astype(found.dtype) - true)
    sizes = jnp.where(jnp.isnan(errors), jnp.inf, jnp.abs(errors))
    by_site = jnp.maximum(search.by_site, sizes.max(1)).at[sites].max(sizes.max(0))
    by_pair = jnp.maximum(
        search.by_pair, _pair_errors(pairs, errors, field.deviation.astype(found.dtype))
    )
    is_tried = search.is_tried.at[sites].set(True)
    return _Search(by_site, is_tried, search.hint, by_pair), errors[:, :_RANDOM]


def _round(
    factor: SparseFactor, outline: Outline, field: Correlations, pairs: Pairs, search: _Search
) -> tuple[_Search, Columns]:
    for sites in reversed(_choose(outline, search)):  # the random ones are in the first part
        found = jax.block_until_ready(factor.covariance_times(_unit_columns(outline, field, sites)))
        search, errors = jax.block_until_ready(_compare(field, pairs, search, sites, found))
    return search, errors


@hardware.brisk()
def _averages(factor: SparseFactor, errors: Columns) -> tuple[Scalar, Scalar]:
    """From the random columns: the mean error of a variance, and the Wasserstein distance."""
    sites, deviation = scattered(factor.dim, _RANDOM), factor.deviation
    mean = jnp.abs(errors[sites, jnp.arange(_RANDOM)]).mean()
    unit = jnp.where(deviation.max() > 0, deviation.max(), 1)
    columns = errors * (deviation / unit)[:, None] * (deviation / unit)[sites][None]
    # Its square is at most √d ‖E‖ (Powers and Størmer), and to second order tr(E V⁻¹ E) / 4.
    coarse = factor.dim * jnp.sqrt(jnp.mean(jnp.sum(columns**2, axis=0)))
    fine = factor.dim * jnp.mean(jnp.sum(factor.whiten(columns * unit) ** 2, axis=0)) / 4
    return mean, unit * jnp.sqrt(jnp.fmin(coarse, fine))


@hardware.brisk()
def _risky_batches(outline: Outline, pairs: Pairs, search: _Search) -> Pairs:
    batches = int(np.clip(_PAIR_SITES // outline.dim, 1, _MOST_PAIR_BATCHES))
    chosen = risky_pairs(outline, pairs, search.by_pair, batches * COLUMNS)
    return jax.tree.map(lambda field: field.reshape(-1, _width(outline.dim)), chosen)


@hardware.brisk()
def _differences(outline: Outline, batches: Pairs, number: Count) -> Columns:
    pairs = take(batches, number)
    sizes = pairs.relative(jnp.ones_like(pairs.spread)) ** 0.5
    return _units(outline, pairs.first, sizes) - _units(outline, pairs.second, sizes)


@hardware.brisk()
def _squares(whitened: Columns) -> Float[Array, " k"]:
    return jnp.sum(whitened**2, axis=0)


def _spreads(factor: SparseFactor, outline: Outline, batches: Pairs) -> Float[Array, "batches k"]:
    """The variances of the pairs' differences in draws, each over the true one or its floor."""

    def spreads(number: Count) -> Float[Array, " k"]:
        return _squares(factor.colour_transposed(_differences(outline, batches, number)))

    numbers = np.arange(len(batches.first), dtype=np.int32)
    if is_traced(factor, batches):
        return jax.lax.map(spreads, numbers)
    return jax.device_put(np.stack([hardware.to_host(spreads(number)) for number in numbers]))


@hardware.brisk()
def _conclude(
    search: _Search,
    pairs: Pairs,
    spreads: Float[Array, "batches k"],
    averages: tuple[Scalar, Scalar],
) -> Findings:
    local = jnp.abs(spreads - pairs.relative(pairs.spread).astype(spreads.dtype))
    worst = search.by_site.max()
    by_site = jnp.maximum(search.by_site, jnp.minimum(search.hint / 2, worst))
    by_site = by_site.at[pairs.first].max(local).at[pairs.second].max(local)
    return Findings(worst, *averages, local.max(), by_site)


def measure(factor: SparseFactor, field: Correlations, pairs: Pairs) -> Findings:
    """This may be traced."""
    outline = outline_of(factor, pairs)
    search = _hinted(factor, outline, field, pairs)
    look = functools.partial(_round, factor, outline, field, pairs)
    search, errors = look(search)
    averages = jax.block_until_ready(_averages(factor, errors))
    del errors
    if is_traced(factor, field):
        search = primitives.fori_loop(0, _LEAST_ROUNDS, lambda _, s: look(s)[0], search)
    else:
        for _ in range(_MOST_ROUNDS):
            before, search = search, look(search)[0]
            old, new = (hardware.to_host(state.by_site).max() for state in (before, search))
            if not new > _STILL_GROWING * old:
                break
    batches = _risky_batches(outline, pairs, search)
    return _conclude(search, batches, _spreads(factor, outline, batches), averages)
