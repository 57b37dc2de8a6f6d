"""The root and the blocks of a factor, and the earlier sites that each block is drawn from."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from gaussjax._src import host, threads
from gaussjax._src.aliases import Numbers
from gaussjax._src.linalg.sparse.ordering import (
    HostPoints,
    coarse_to_fine,
    compact_blocks,
    level_ends,
)
from gaussjax._src.pytree import cached_property, record

NEIGHBOURS = 256
WITNESS_SHARE = 8

Candidates = Int[np.ndarray, "blocks candidates"]


class _Search(NamedTuple):
    """A look round a block at one scale. Counts are shares of the neighbours wanted."""

    askers: int  # the members that look
    reach: float  # the sites that each looks at
    share: float  # of those, the nearest to the block that are taken


# From a block's own level to ever coarser ones, whose shares include some that are taken already.
_SEARCHES = (
    _Search(8, 0.9, 0.7),
    _Search(4, 0.7, 0.4),
    _Search(2, 0.4, 0.17),
    _Search(1, 0.2, 0.08),
)
# Each member's very nearest come first, however far, so that a lone one is not crowded out.
_OWN, _OWN_SHARE = 12, 1.0
_CANDIDATES_AT_ONCE = 2**18
# With more axes an exact search reads most of the tree.
EXACT_AXES = 6


@record
class Space:
    """Where sites lie. Each term of a sum may see them in its own way; the first view is all's."""

    views: tuple[HostPoints, ...]
    labels: Int[np.ndarray, " d"]

    def part(self, index: slice | np.ndarray) -> "Space":
        return Space(tuple(view[index] for view in self.views), self.labels[index])


def tidy_space(views: tuple[Numbers, ...], labels: Float[Numbers, "d k"]) -> Space:
    """A space on the host, without idle axes and without views that are much like the first."""
    kept: list[HostPoints] = []
    for given in views:
        view = np.asarray(given, np.float64)
        view = view[:, np.ptp(view, axis=0) > 0]
        if view.size and not any(are_alike(view, other) for other in kept):
            kept.append(view)
    names = np.asarray(labels)
    numbers = (
        np.unique(names, axis=0, return_inverse=True)[1] if names.size else np.zeros(len(names))
    )
    return Space(tuple(kept) or (np.zeros((len(names), 1)),), numbers.ravel().astype(np.int32))


def are_alike(one: HostPoints, other: HostPoints) -> bool:
    some = np.random.default_rng(0).integers(0, len(one), 64)
    a, b = pdist(one[some]), pdist(other[some])
    ratios = a[b > 0] / b[b > 0]
    return not a[b == 0].any() and (not ratios.size or ratios.max() <= 2 * ratios.min())


def block_size(neighbours: int) -> int:
    return int(np.clip(3 * neighbours // 8, 4, 192))


def root_size(dim: int, neighbours: int) -> int:
    return min(dim, max(2 * neighbours, min(8 * neighbours, 4096)))


def nearest(tree: KDTree, points: HostPoints, count: int) -> Int[np.ndarray, "d count"]:
    """The rows of the tree's points, nearest first. Any that are missing are `tree.n`."""
    slack, workers = 0 if tree.m <= EXACT_AXES else 1, host.cores() if len(points) > 2**15 else 1
    return tree.query(points, count, eps=slack, workers=workers)[1].reshape(len(points), count)


class Layout:
    """Sites go by their place in `order` here, and by their own number in what is returned.

    The number `dim` stands for no site.
    """

    def __init__(
        self, space: Space, order: np.ndarray, ends: list[int], size: int, is_fenced: bool = False
    ) -> None:
        """`ends` are the root's and each level's. Fenced blocks see only the root."""
        self.dim, self.size, self._ends, self._is_fenced = len(order), size, ends, is_fenced
        self._views = [view[order] for view in space.views]
        self._order = np.append(order, self.dim).astype(np.int32)
        self._trees: dict[tuple[int, int], KDTree] = {}

        rng, blocks = np.random.default_rng(0), [np.empty((0, self.size), int)]
        for start, end in itertools.pairwise(self._ends):
            leaves = compact_blocks(self._views[0][start:end], self.size)
            # In random order, so that chains of dependence are short and waves are few.
            blocks.append(rng.permutation(np.where(leaves < 0, self.dim, start + leaves)))
        self._members = np.concatenate(blocks)
        self.levels = np.repeat(np.arange(len(blocks)), [len(level) for level in blocks])
        self._block_of = np.full(self.dim + 1, -1)
        self._block_of[self._members] = np.arange(len(self._members))[:, None]
        self._block_of[self.dim] = len(self._members)
        self.root, self.members = self._order[: ends[0]], self._order[self._members]

    @classmethod
    def of(cls, space: Space, neighbours: int, root: int | None = None) -> "Layout":
        dim, size = len(space.labels), block_size(neighbours)
        ends = level_ends(dim, root or root_size(dim, neighbours), size)
        order = coarse_to_fine(space.views[0], space.labels, ends[-2] if len(ends) > 1 else 0)
        return cls(space, order, ends, size)

    @classmethod
    def around(cls, space: Space, wanted: int) -> "Layout":
        """Blocks of the first `wanted` sites, whose neighbours are all among the others."""
        others, dim = space.part(slice(wanted, None)), len(space.labels)
        order = coarse_to_fine(others.views[0], others.labels, (dim - wanted) // 4)
        return cls(
            space, np.append(wanted + order, np.arange(wanted)), [dim - wanted, dim], 64, True
        )

    def neighbours(self, blocks: Int[np.ndarray, " n"], count: int) -> Int[np.ndarray, "n count"]:
        """The earlier sites nearest to a block's members, at every scale, the most needed first."""
        found = np.full((len(blocks), count), self.dim)
        step, jobs = max(1, _CANDIDATES_AT_ONCE // (8 * count)), []
        for level in np.unique(self.levels[blocks]):
            heads = self._ends[level - self._is_fenced :: -1]
            heads = [*heads, *(max(1, self._ends[0] // 4**n) for n in (1, 2, 3))][: len(_SEARCHES)]
            for view, head in itertools.product(range(len(self._views)), heads):
                self._tree(view, head)  # before the threads, which would each build it
            rows = np.flatnonzero(self.levels[blocks] == level)
            jobs += [(part, heads) for part in np.split(rows, range(step, len(rows), step))]
        followers = self._followers

        def fill(rows: np.ndarray, heads: list[int]) -> None:
            lines = [(followers[blocks[rows]], _OWN_SHARE)] + [
                line
                for view in range(len(self._views))
                for line in self._lines(blocks[rows], view, heads, count)
            ]
            places = np.concatenate(
                [(np.arange(line.shape[1]) + 1) / share for line, share in lines]
            )
            merged = np.hstack([line for line, _ in lines])[:, np.argsort(places, kind="stable")]
            found[rows] = first_distinct(merged, count, self.dim)

        threads.side_by_side(lambda job: fill(*job), jobs)
        return self._order[found]

    def _tree(self, view: int, head: int) -> KDTree:
        if (view, head) not in self._trees:
            self._trees[view, head] = KDTree(self._views[view][:head], 32, balanced_tree=False)
        return self._trees[view, head]

    @cached_property
    def _followers(self) -> Candidates:
        """For each block, the earlier sites whose nearest is in it, the farthest first.

        One on the fringe of a cluster is among no member's nearest, and would be drawn apart.
        """
        points, blocks = self._views[0], len(self._members)
        if self._is_fenced or points.shape[1] > EXACT_AXES:
            return np.empty((blocks, 0), int)
        tree = self._tree(0, self.dim)
        sites = tree.indices
        leaders = np.minimum(nearest(tree, points[sites], 2)[:, 1], self.dim - 1)
        is_earlier = self._block_of[sites] < self._block_of[leaders]
        sites, leaders = sites[is_earlier], leaders[is_earlier]
        order = np.lexsort(
            (-np.abs(points[sites] - points[leaders]).sum(1), self._block_of[leaders])
        )
        owners = self._block_of[leaders[order]]
        ranks = np.arange(len(order)) - np.searchsorted(owners, owners)
        table, fits = np.full((blocks, self.size), self.dim), ranks < self.size
        table[owners[fits], ranks[fits]] = sites[order[fits]]
        return table

    def _lines(
        self, blocks: np.ndarray, view: int, heads: list[int], count: int
    ) -> Iterator[tuple[Candidates, float]]:
        """Lists of candidates for each block, best first, and the share of the places for each."""
        points, members = self._views[view], self._members[blocks]
        members = np.where(members == self.dim, members[:, :1], members)

        def earlier(askers: np.ndarray, head: int, each: int) -> Int[np.ndarray, "n askers each"]:
            near = nearest(self._tree(view, head), points[askers.ravel()], min(each, head))
            near = near.reshape(*askers.shape, -1)
            return np.where(self._block_of[near] < blocks[:, None, None], near, self.dim)

        def by_rank(near: Int[np.ndarray, "n askers each"], most: int) -> Candidates:
            line = near.swapaxes(1, 2).reshape(len(blocks), -1)
            return first_distinct(line, min(most, line.shape[1]), self.dim)

        # Ranks count earlier sites only, and a member that sees none asks the level before. A stray
        # from a cluster that comes later would otherwise be drawn with no site of that cluster.
        own = earlier(members, heads[0], _OWN)
        own = np.take_along_axis(own, np.argsort(own == self.dim, axis=2, kind="stable"), axis=2)
        is_lone, few = own[..., 0] == self.dim, min(_OWN // 3, heads[1])
        if is_lone.any():
            own[is_lone, :few] = nearest(self._tree(view, heads[1]), points[members[is_lone]], few)
        yield by_rank(own, count), _OWN_SHARE
        for head, search in zip(heads, _SEARCHES, strict=True):
            askers = members[
                :, (2 * np.arange(search.askers) + 1) * self.size // (2 * search.askers)
            ]
            pool = by_rank(earlier(askers, head, int(search.reach * count) + 2), 2 * count)
            gaps = _gaps(points[np.minimum(pool, self.dim - 1)], points[members])
            order = np.argsort(np.where(pool == self.dim, np.inf, gaps), axis=1, kind="stable")
            yield np.take_along_axis(pool, order, axis=1), search.share


def _gaps(
    sites: Float[np.ndarray, "n c axes"], members: Float[np.ndarray, "n size axes"]
) -> Float[np.ndarray, "n c"]:
    """Squared distances to the nearest member, in each block's own units."""
    centre = members[:, :1]
    sites, members = sites - centre, members - centre
    unit = (
        np.abs(sites[:, :8]).max((1, 2), keepdims=True)
        + np.abs(members).max((1, 2), keepdims=True)
        + 1e-300
    )
    sites, members = (
        np.clip(sites / unit, -1e15, 1e15).astype(np.float32),
        (members / unit).astype(np.float32),
    )
    lifted = np.concatenate([-2 * members, np.sum(members**2, axis=2, keepdims=True)], axis=2)
    crossed = lifted @ np.concatenate([sites, np.ones_like(sites[..., :1])], axis=2).swapaxes(1, 2)
    return crossed.min(1) + np.einsum("nca,nca->nc", sites, sites)


def first_distinct(
    candidates: Int[np.ndarray, "n c"], count: int, none: int
) -> Int[np.ndarray, "n count"]:
    """The first `count` different entries of each row, other than `none`, which fills the rest."""
    candidates = np.pad(
        candidates, ((0, 0), (0, max(1, count - candidates.shape[1]))), constant_values=none
    )
    last = candidates.shape[1] - 1
    bits = last.bit_length()
    keys = np.sort((candidates.astype(np.int64) << bits) | np.arange(last + 1))
    values, columns = keys >> bits, (keys & (2**bits - 1)).astype(np.int32)
    is_spare = values == none
    is_spare[:, 1:] |= values[:, 1:] == values[:, :-1]
    columns[is_spare] = last
    return np.take_along_axis(candidates, np.sort(columns)[:, :count], axis=1)
