"""Where sites lie, and each with its nearest distinct one: where small differences show."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from gaussjax._src.backend import eager, engine, host, pieces, precision
from gaussjax._src.backend.aliases import Columns, DType, Numbers, Vector
from gaussjax._src.backend.pytree import is_traced, record, take
from gaussjax._src.inputs.coincidence import equal_rows
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.regression import Correlations

GROUP_SIZE = 16  # near sites that leave most of what any would of a variance
GROUPS = 64  # 8 at the tightest pairs, 8 far out and 48 from all over
_SEARCHED_SITES, _SEARCHED_ENTRIES = 2048, 2**27  # a fraction of a second

# With more axes an exact search reads most of the tree.
EXACT_AXES = 6
# A search reads this many rows at one place in about the time of its descent.
_CROWD = 64

HostPoints = Float[np.ndarray, "d axes"]


@record
class Space:
    """Where sites lie. Each term of a sum may see them in its own way; the first view is all's."""

    views: tuple[HostPoints, ...]
    labels: Int[np.ndarray, " d"]
    owners: Int[np.ndarray, " d"] | None = None  # the one view in which each looks for neighbours

    def part(self, index: slice | np.ndarray) -> "Space":
        return take(self, index)


def tidy_space(views: tuple[Numbers, ...], labels: Float[Numbers, "d k"]) -> Space:
    """A space on the host, without idle axes and without views that are much like the first."""
    kept: list[HostPoints] = []
    for given in views:
        view = np.asarray(given, np.float64)
        view = view[:, np.ptp(view, axis=0) > 0]
        if view.size and not any(are_alike(view, other) for other in kept):
            kept.append(view)
    names = np.asarray(labels)
    numbers = equal_rows(names.T)[1] if names.size else np.zeros(len(names))
    return Space(tuple(kept) or (np.zeros((len(names), 1)),), numbers.astype(np.int32))


def are_alike(one: HostPoints, other: HostPoints) -> bool:
    some = np.random.default_rng(0).integers(0, len(one), 64)
    a, b = pdist(one[some]), pdist(other[some])
    ratios = a[b > 0] / b[b > 0]
    return not a[b == 0].any() and (not ratios.size or ratios.max() <= 2 * ratios.min())


def nearest(tree: KDTree, points: HostPoints, count: int) -> Int[np.ndarray, "d count"]:
    """The rows of the tree's points, nearest first. Any that are missing are `tree.n`."""
    slack, workers = 0 if tree.m <= EXACT_AXES else 1, host.cores() if len(points) > 2**15 else 1
    return tree.query(points, count, eps=slack, workers=workers)[1].reshape(len(points), count)


def copy_numbers(points: HostPoints) -> Int[np.ndarray, " d"]:
    """For each row, how many earlier ones are at the same place."""
    order, rows = np.lexsort(points.T), np.arange(len(points))
    is_new = np.append(True, (np.diff(points[order], axis=0) != 0).any(1))
    numbers = np.empty_like(rows)
    numbers[order] = rows - np.maximum.accumulate(np.where(is_new, rows, 0))
    return numbers


class Tree:
    """A k-d tree for points that may repeat.

    All the rows at one place share a leaf, which every search nearby would read in full. So a
    search sees only the first of them, as many as it could return.
    """

    def __init__(self, points: HostPoints, leaf_size: int) -> None:
        self._points, self._leaf_size = points, leaf_size
        self._whole = KDTree(points, leaf_size, balanced_tree=False)
        self.order = self._whole.indices  # of the leaves, in which searches are quickest
        is_crowded = (np.diff(points[self.order[::_CROWD]], axis=0) == 0).all(1).any()
        self._copies = copy_numbers(points) if is_crowded else None
        self._thinned: dict[int, tuple[KDTree, np.ndarray]] = {}

    def nearest(self, points: HostPoints, count: int) -> Int[np.ndarray, "d count"]:
        if self._copies is None:
            return nearest(self._whole, points, count)
        if count not in self._thinned:
            rows = np.flatnonzero(self._copies < count)
            tree = KDTree(self._points[rows], self._leaf_size, balanced_tree=False)
            self._thinned[count] = tree, np.append(rows, len(self._points))
        tree, rows = self._thinned[count]
        return rows[nearest(tree, points, count)]

    def partners(self, rows: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The other row that is nearest to each, if there is another."""
        two = np.minimum(self.nearest(self._points.take(rows, axis=0), 2), len(self._points) - 1)
        return np.where(two[:, 0] == rows, two[:, 1], two[:, 0])


class _SortedLine:
    """What a `Tree` does, on one axis."""

    def __init__(self, points: HostPoints) -> None:
        self.order = stable_order(points[:, 0])
        self._line = points[self.order, 0]

    def nearest(self, points: HostPoints, count: int) -> Int[np.ndarray, "d count"]:
        width = min(2 * count, len(self._line))
        starts = np.clip(np.searchsorted(self._line, points) - count, 0, len(self._line) - width)
        ranks = starts + np.arange(width)
        best = np.argsort(np.abs(self._line[ranks] - points), axis=1, kind="stable")[:, :count]
        return self.order[starts + best]

    def partners(self, rows: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        gaps, found = np.diff(self._line, prepend=-np.inf, append=np.inf), np.empty_like(self.order)
        beside = np.arange(len(found)) + np.where(gaps[:-1] <= gaps[1:], -1, 1)
        found[self.order] = self.order[beside]
        return found[rows]


def stable_order(values: Float[np.ndarray, " d"]) -> Int[np.ndarray, " d"]:
    """A stable `argsort`. Without ties the quick one agrees, in a quarter of the time."""
    order = np.argsort(values)
    return order if np.diff(values[order]).all() else np.argsort(values, kind="stable")


@record
class Neighbourhoods:
    groups: Int[Numbers, "groups size"]  # a sample of sites, each among those nearest to it
    sites: Int[Numbers, " pairs"]
    partners: Int[Numbers, "pairs candidates"]  # nearest first


def _spread_out(dim: int, count: int) -> Int[np.ndarray, " count"]:
    """Every site, or a sample that no regular layout is in step with."""
    if dim <= count:
        return np.arange(dim, dtype=np.int32)
    return np.sort(np.random.default_rng(0).choice(dim, count, replace=False)).astype(np.int32)


def _least(keys: Float[np.ndarray, " n"], count: int) -> Int[np.ndarray, " count"]:
    """Their places, least first. Ties go to the earlier."""
    last = min(count, len(keys)) - 1
    places = np.flatnonzero(keys <= np.partition(keys, last)[last])
    return places[np.argsort(keys[places], kind="stable")[:count]]


def by_distance(space: Space) -> Neighbourhoods:
    points, dim = space.views[0], len(space.labels)
    is_quick = points.shape[1] <= EXACT_AXES
    tree = _SortedLine(points) if points.shape[1] == 1 else Tree(points, 16)
    sites = tree.order.astype(np.int32) if is_quick else _spread_out(dim, _SEARCHED_SITES)
    own, partners = points.take(sites, axis=0), tree.partners(sites)
    gaps = functools.reduce(np.add, np.abs(own - points.take(partners, axis=0)).T)
    remoteness = functools.reduce(np.maximum, np.abs(points - own[len(sites) // 2]).T)
    extremes = sites[_least(gaps, 8)], _least(-remoteness, 8)
    queries = np.resize(np.concatenate([*extremes, _spread_out(dim, 48)]), GROUPS)
    groups = tree.nearest(points[queries], min(GROUP_SIZE, dim))
    if not gaps.all() or space.labels.any():
        apart = 4 * np.abs(points).max() + 1  # so that a partner is of the same variable
        places = np.column_stack([points, apart * space.labels])
        first = equal_rows(places.T)[0]
        two = nearest(KDTree(places[first], 16, balanced_tree=False), places[sites], 2)
        partners = first[np.minimum(two[:, 1], len(first) - 1)]
    return Neighbourhoods(groups.astype(np.int32), sites, partners[:, None].astype(np.int32))


def by_correlation(covariance: Covariance) -> Neighbourhoods:
    """For sites with no coordinates at hand. Only a sample of them is searched."""
    most = 4 * GROUPS if is_traced(covariance) else _SEARCHED_SITES
    count = int(np.clip(_SEARCHED_ENTRIES // covariance.dim, GROUPS, most))
    return _by_correlation(Correlations.of(covariance), _spread_out(covariance.dim, count))


@engine.quick_jit()
def _by_correlation(field: Correlations, sites: Int[Array, " n"]) -> Neighbourhoods:
    every = jnp.arange(field.covariance.dim, dtype=np.int32)

    def closest(site: Array) -> tuple[Array, Array]:
        closeness = jnp.abs(field.between(site[None], every)[0]).astype(np.float32)
        return jax.lax.top_k(jnp.where(every == site, 2, closeness), min(GROUP_SIZE, len(every)))

    closeness, groups = pieces.in_a_loop(jax.vmap(closest), sites, 2**22 // len(every))
    tightest = jax.lax.top_k(closeness[:, min(1, len(every) - 1)], min(8, len(sites)))[1]
    chosen = jnp.resize(jnp.concatenate([tightest, _spread_out(len(sites), 56)]), (GROUPS,))
    return Neighbourhoods(groups[chosen], sites, groups[:, min(1, len(every) - 1) :])


@record
class Pairs:
    first: Int[Array, " pairs"]
    second: Int[Array, " pairs"]
    spread: Float[Array, " pairs"]  # the variance of their difference
    floor: Float[Array, " pairs"]  # the least spread that the result could show well

    def differences(self, vectors: Columns) -> Float[Array, "pairs k"]:
        first, second = (vectors.take(x, axis=0, mode="clip") for x in (self.first, self.second))
        return first - second

    def relative(self, errors: Float[Array, " pairs"]) -> Float[Array, " pairs"]:
        xp = eager.library(self, errors)
        scale = xp.maximum(self.spread, self.floor)
        return xp.where(scale > 0, errors / xp.where(scale > 0, scale, 1), 0)


def rounding_variance(variance: Numbers, mean: Numbers, dtype: DType) -> Numbers:
    """About what rounding a draw to `dtype` adds to its variance."""
    tiny = precision.eps(dtype) / 4
    return variance * tiny**2 + (mean * tiny) ** 2


def least_share(working: DType) -> float:
    """Of the prior's variance. Less is rounding, so errors are measured against this instead."""
    return 1e-4 if working == precision.NARROW else 1e-10  # a thousand times a factor's ridge


@eager.bookkeeping()
def least_variance(covariance: Covariance) -> Vector:
    return least_share(covariance.dtype) * covariance.variance()


def least_spread(variance: Vector, mean: Vector, working: DType, result: DType) -> Vector:
    """The least variance of a difference that draws could show well."""
    rounding = 2e3 * rounding_variance(variance, mean, result)
    return eager.library(variance).maximum(least_share(working) * variance, rounding)


@eager.bookkeeping(3)
def pairs_of(covariance: Covariance, found: Neighbourhoods, mean: Vector, result: DType) -> Pairs:
    xp, sites, variance = eager.library(covariance), covariance.sites(), covariance.variance()
    first, others = xp.asarray(found.sites), xp.asarray(found.partners)
    a, b = xp.repeat(first, others.shape[1]), others.ravel()
    shared = covariance.entries(take(sites, a), take(sites, b), len(a))
    spreads = xp.where(a == b, 0, (variance[a] - shared) + (variance[b] - shared))
    spreads = spreads.reshape(others.shape)
    choice = xp.argmax(spreads > 0, axis=1)[:, None]
    second, spread = (xp.take_along_axis(x, choice, axis=1)[:, 0] for x in (others, spreads))
    least = least_spread(variance, mean, covariance.dtype, result)
    return Pairs(first, second, spread, xp.maximum(least[first], least[second]))
