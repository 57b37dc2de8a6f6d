"""The one search for the worst entry of `D = Cov X - V`, for priors and posteriors alike.

A transposed pass and a forward pass of a root give whole columns of `Cov X` exactly. Sums of many
columns first hint at where the error lies. The search starts there, at the sites that the root
itself suspects, and at random; and then takes the columns whose rows were worst, as a rook moves.
Last it tries the differences of the riskiest near pairs. What it finds is a lower bound.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from gaussjax._src.backend import hardware, meshes, primitives
from gaussjax._src.backend.aliases import Columns, Real, Scalar, Sites, Vector
from gaussjax._src.backend.pytree import is_traced, take
from gaussjax._src.linalg.pairs import Pairs
from gaussjax._src.linalg.regression import Correlations
from gaussjax._src.linalg.tiles import product
from gaussjax._src.roots.base import Outline, Root, TriangularRoot

Chosen = Int[Array, " k"]

# A pass costs about as much for these as for one. The first round takes `_RANDOM` of them at random
# and the rest from hints and suspects, and a later round still takes `_LEADS` from each of those.
COLUMNS, _RANDOM, _LEADS = 32, 10, 7
# Hints read at most so many covariances, which takes about as long as a pass at 1e5 sites.
_HINT_ENTRIES = 2**26
# A small root is quick to apply, so batches of pairs are tried up to the cost of one at this size.
_PAIR_SITES, _MOST_PAIR_BATCHES = 150_000, 12


class Findings(NamedTuple):
    """The figures of an `Error`, and where the error lies."""

    worst: Scalar
    mean: Scalar
    wasserstein: Scalar
    local: Scalar
    by_site: Vector  # the largest error that each site was seen to have a part in
    of_mean: Real = 0.0  # the largest seen in the target's mean, in its standard deviations


class Image(NamedTuple):
    """What a `Gap` says of some combinations of sites, each of which has about unit variance."""

    errors: Columns  # `D` times them
    deviations: Float[Array, " k"] | None = None  # theirs, where the gap's `scale` is an estimate
    shifts: Float[Array, " k"] | None = None  # the errors in their means, if there can be any


class Gap(abc.ABC):
    """`D`, as the search sees it."""

    # Rounds after the first: under a trace, and at most. They go on while the worst entry grows so.
    traced_rounds, most_rounds, growth = 2, 7, 1.05
    most_pair_batches = _MOST_PAIR_BATCHES

    root: Root
    outline: Outline
    scale: Vector  # one over the target's standard deviations, or 0
    pairs: Pairs
    suspects: tuple[Chosen, Float[Array, " k"]]  # with how much each is suspected
    hint: Vector | None = None  # a guess at each site's error, if sums of columns would cost much

    @abc.abstractmethod
    def times(self, sites: Chosen, mixing: Float[Array, "sites k"]) -> Image: ...

    @abc.abstractmethod
    def local_errors(self, pairs: Pairs) -> Float[Array, " pairs"]:
        """The relative errors in the variances of their differences."""

    def whitening(self) -> TriangularRoot | None:
        """A root of the target's covariance, if there is one."""
        return None


class PriorGap(Gap):
    def __init__(self, root: Root, field: Correlations, pairs: Pairs) -> None:
        self.root, self.field, self.pairs, self.outline = root, field, pairs, root.outline(pairs)
        self.scale, self.suspects = _scale_and_suspects(field, self.outline)

    def times(self, sites: Chosen, mixing: Float[Array, "sites k"]) -> Image:
        # Each step is awaited, so that their large arrays are not all held at once.
        vectors, own = _placed(self.outline, self.field, sites, mixing)
        found = jax.block_until_ready(self.root.covariance_times(vectors))
        del vectors
        true = product(self.field.covariance, own, mixing)
        return Image(_less(found, true, self.field.covariance.nugget, sites, mixing))

    def local_errors(self, pairs: Pairs) -> Float[Array, " pairs"]:
        vectors = _placed(self.outline, self.field, *differences(pairs))[0]
        return _spread_errors(self.root.colour_transposed(vectors), pairs)

    def whitening(self) -> TriangularRoot | None:
        return self.root if isinstance(self.root, TriangularRoot) else None


@hardware.quick_jit()
def _scale_and_suspects(
    field: Correlations, outline: Outline
) -> tuple[Vector, tuple[Chosen, Array]]:
    sites = jnp.concatenate([outline.suspect, outline.alone[:1]])
    return field.scale[:-1], (sites, jnp.pad(outline.misfit, (0, 1)))


@hardware.quick_jit()
def _placed(
    outline: Outline, field: Correlations, sites: Chosen, mixing: Array
) -> tuple[Columns, Sites]:
    zeros = jnp.zeros((outline.dim, mixing.shape[1]), outline.deviation.dtype)
    return zeros.at[sites].add(mixing.astype(zeros.dtype)), take(field.sites, sites)


@hardware.quick_jit()
def _less(found: Columns, true: Columns, nugget: Vector, sites: Chosen, mixing: Array) -> Columns:
    own = nugget[sites, None] * mixing
    return (found - true.astype(found.dtype)).at[sites].add(-own.astype(found.dtype))


@hardware.quick_jit()
def differences(pairs: Pairs) -> tuple[Chosen, Float[Array, "sites k"]]:
    """The pairs' ends, and the mixing that makes their differences of about unit variance."""
    sizes = jnp.diag(pairs.relative(jnp.ones_like(pairs.spread)) ** 0.5)
    return jnp.concatenate([pairs.first, pairs.second]), jnp.vstack([sizes, -sizes])


@hardware.quick_jit()
def _spread_errors(whitened: Columns, pairs: Pairs) -> Float[Array, " pairs"]:
    true = pairs.relative(pairs.spread).astype(whitened.dtype)
    return jnp.abs(jnp.sum(whitened**2, axis=0) - true)


class _Seen(NamedTuple):
    """What the search has seen so far."""

    scale: Vector
    by_site: Vector
    is_tried: Bool[Array, " d"]
    hint: Vector
    by_pair: Float[Array, " pairs"]  # the largest error in a correlation with its difference
    of_mean: Scalar


def measure(gap: Gap) -> Findings:
    """This may be traced."""
    outline, is_fixed = gap.outline, is_traced(gap.root, gap.scale)

    def look(seen: _Seen) -> tuple[_Seen, Columns]:
        for sites, mixing in reversed(_choose(outline, gap.suspects, seen)):  # the random ones last
            image = gap.times(sites, mixing)
            seen, errors = jax.block_until_ready(_absorb(seen, gap.pairs, sites, image))
        return seen, errors

    seen, errors = look(_hinted(gap))
    averages = jax.block_until_ready(_averages(errors, seen.scale, gap.whitening()))
    del errors
    if is_fixed and gap.traced_rounds:
        seen = primitives.fori_loop(0, gap.traced_rounds, lambda _, old: look(old)[0], seen)
    for _ in range(0 if is_fixed else gap.most_rounds):
        before, seen = seen, look(seen)[0]
        old, new = (meshes.to_host(state.by_site).max() for state in (before, seen))
        if not new > gap.growth * old:
            break
    count = int(np.clip(_PAIR_SITES // outline.dim, 1, gap.most_pair_batches))
    batches = _risky_pairs(outline, gap.pairs, seen.by_pair, count * COLUMNS)
    if is_fixed:
        local = jax.lax.map(gap.local_errors, batches)
    else:
        batches = jax.tree.map(meshes.to_host, batches)
        each = (gap.local_errors(take(batches, number)) for number in range(len(batches.first)))
        local = jax.device_put(np.stack(list(map(meshes.to_host, each))))
    return _conclude(seen, batches, local, averages)


def _width(dim: int) -> int:
    """Columns to compare at once. Each has several copies, so a large root takes half."""
    return COLUMNS if dim * COLUMNS <= hardware.batch_entries() else COLUMNS // 2


def _largest(scores: Float[Array, " n"], count: int) -> Chosen:
    """The places of the largest scores, repeated if there are too few."""
    places = jax.lax.top_k(scores.astype(np.float32), min(count, len(scores)))[1]
    return jnp.resize(places, (count,))


def _scattered(dim: int) -> Int[np.ndarray, " random"]:
    return np.random.default_rng(1).integers(0, dim, _RANDOM, np.int32)


def _likeliest(suspects: tuple[Chosen, Array], is_barred: Bool[Array, " d"], count: int) -> Chosen:
    sites, scores = suspects
    chosen = sites[_largest(jnp.where(is_barred[sites], -1, scores), count)]
    return jnp.minimum(chosen, len(is_barred) - 1)


def best_of_blocks(outline: Outline, scores: Vector) -> tuple[Chosen, Float[Array, " k"]]:
    """The site of each block with the highest score, and those in no block; with their scores."""
    members = outline.members
    of_members = scores.at[members].get(mode="fill", fill_value=-2)
    best = jnp.take_along_axis(members, of_members.argmax(1)[:, None], axis=1)[:, 0]
    sites = jnp.concatenate([best, outline.alone])
    return jnp.minimum(sites, outline.dim - 1), scores.at[sites].get(mode="fill", fill_value=-2)


def _hinted(gap: Gap) -> _Seen:
    seen = _nothing_seen(gap.outline, gap.scale, gap.pairs, gap.hint)
    for sites, mixing in _mixtures(gap.suspects, gap.scale) if gap.hint is None else ():
        seen = jax.block_until_ready(_take_hint(seen, gap.pairs, gap.times(sites, mixing).errors))
    return seen


@hardware.quick_jit()
def _nothing_seen(outline: Outline, scale: Vector, pairs: Pairs, hint: Vector | None) -> _Seen:
    zeros = jnp.zeros_like(outline.deviation)
    by_pair = jnp.zeros(len(pairs.first), zeros.dtype)
    return _Seen(scale, zeros, zeros < 0, zeros if hint is None else hint, by_pair, zeros[0])


@hardware.quick_jit()
def _mixtures(suspects: tuple[Chosen, Array], scale: Vector) -> list[tuple[Chosen, Array]]:
    """Many sites, and weights that put each in one column."""
    dim, rng = len(scale), np.random.default_rng(2)
    each = int(np.clip(_HINT_ENTRIES // (dim * COLUMNS), 4, 64))
    count = each * COLUMNS
    likely = _likeliest(suspects, jnp.zeros(dim, bool), min(count // 2, len(suspects[0])))
    others = np.resize(rng.permutation(dim), count - len(likely)).astype(np.int32)
    sites = jnp.concatenate([likely, others])
    sizes = scale[sites] * rng.choice([-1, 1], count).astype(scale.dtype)
    mixing = jnp.tile(jnp.eye(COLUMNS, dtype=sizes.dtype), (each, 1)) * sizes[:, None]
    return [(sites, part) for part in jnp.split(mixing, COLUMNS // _width(dim), axis=1)]


def _pair_errors(seen: _Seen, pairs: Pairs, errors: Columns) -> Float[Array, " pairs"]:
    sizes = jnp.abs(pairs.differences(errors)).max(1).astype(pairs.spread.dtype)
    return jnp.maximum(seen.by_pair, (pairs.relative(sizes**2) ** 0.5).astype(errors.dtype))


@hardware.quick_jit()
def _take_hint(seen: _Seen, pairs: Pairs, errors: Columns) -> _Seen:
    hint = jnp.maximum(seen.hint, jnp.abs(errors).max(1) * seen.scale.astype(errors.dtype))
    return seen._replace(hint=hint, by_pair=_pair_errors(seen, pairs, errors))


@hardware.quick_jit()
def _choose(
    outline: Outline, suspects: tuple[Chosen, Array], seen: _Seen
) -> list[tuple[Chosen, Array]]:
    def best(scores: Vector, count: int) -> Chosen:
        sites, highest = best_of_blocks(outline, jnp.where(seen.is_tried, -1, scores))
        return sites[_largest(highest, count)]

    half = (COLUMNS - _RANDOM) // 2
    hinted, likely = best(seen.hint, half), _likeliest(suspects, seen.is_tried, half)
    at_first = jnp.concatenate([_scattered(outline.dim), hinted, likely])
    worst = best(seen.by_site, COLUMNS - 2 * _LEADS)
    later = jnp.concatenate([worst, hinted[:_LEADS], likely[:_LEADS]])
    parts = jnp.split(
        jnp.where(seen.is_tried.any(), later, at_first), COLUMNS // _width(outline.dim)
    )
    return [(sites, jnp.diag(seen.scale[sites])) for sites in parts]


@hardware.quick_jit()
def _absorb(seen: _Seen, pairs: Pairs, sites: Chosen, image: Image) -> tuple[_Seen, Columns]:
    """The search after it has seen these columns, and the first ones' errors as correlations."""
    errors, scale, of_mean = image.errors, seen.scale, seen.of_mean
    if image.deviations is not None:
        gain = jnp.where(image.deviations > 0, 1 / image.deviations, 0)
        errors, scale = errors * gain[None], scale.at[sites].set(scale[sites] * gain)
        if image.shifts is not None:
            of_mean = jnp.maximum(of_mean, jnp.abs(image.shifts * gain).max())
    by_pair, errors = (
        _pair_errors(seen, pairs, errors),
        errors * scale[:, None].astype(errors.dtype),
    )
    sizes = jnp.where(jnp.isnan(errors), jnp.inf, jnp.abs(errors))
    by_site = jnp.maximum(seen.by_site, sizes.max(1)).at[sites].max(sizes.max(0))
    is_tried = seen.is_tried.at[sites].set(True)
    return _Seen(scale, by_site, is_tried, seen.hint, by_pair, of_mean), errors[:, :_RANDOM]


@hardware.quick_jit()
def _averages(errors: Columns, scale: Vector, root: TriangularRoot | None) -> tuple[Scalar, Scalar]:
    """From the random columns: the mean error of a variance, and the Wasserstein distance."""
    dim, sites = len(scale), _scattered(len(scale))
    deviation = jnp.where(scale > 0, 1 / scale, 0).astype(errors.dtype)
    unit = jnp.where(deviation.max() > 0, deviation.max(), 1)
    columns = errors * (deviation / unit)[:, None] * (deviation / unit)[sites][None]
    # Its square is at most √d ‖D‖ (Powers and Størmer), and to second order tr(D V⁻¹ D) / 4.
    square = dim * jnp.sqrt(jnp.mean(jnp.sum(columns**2, axis=0)))
    if root is not None:
        fine = dim * jnp.mean(jnp.sum(root.whiten(columns * unit) ** 2, axis=0)) / 4
        square = jnp.fmin(square, fine)
    return jnp.abs(errors[sites, jnp.arange(_RANDOM)]).mean(), unit * jnp.sqrt(square)


@hardware.quick_jit(3)
def _risky_pairs(outline: Outline, pairs: Pairs, seen: Float[Array, " pairs"], count: int) -> Pairs:
    """In batches: those with the most error `seen`, those that are not linked, and the tightest."""

    def over_spread(of_sites: Vector) -> Float[Array, " pairs"]:
        sizes = (of_sites * outline.deviation**2).astype(pairs.spread.dtype)
        return pairs.relative(sizes[pairs.first] + sizes[pairs.second]).astype(seen.dtype)

    missed = over_spread(outline.site_misfits() + 1e-6)
    tightest = _largest(over_spread(jnp.ones_like(outline.deviation)), count // 8)
    unlinked = _largest(jnp.where(outline.is_linked, -1 / missed, missed), count // 4)
    chosen = jnp.concatenate([_largest(seen, count - count // 4 - count // 8), unlinked, tightest])
    return take(pairs, chosen.reshape(-1, _width(outline.dim)))


@hardware.quick_jit()
def _conclude(
    seen: _Seen, pairs: Pairs, local: Float[Array, "batches k"], averages: tuple[Scalar, Scalar]
) -> Findings:
    worst = seen.by_site.max()
    by_site = jnp.maximum(seen.by_site, jnp.minimum(seen.hint / 2, worst))
    by_site = by_site.at[pairs.first].max(local).at[pairs.second].max(local)
    return Findings(worst, *averages, local.max(), by_site, seen.of_mean)
