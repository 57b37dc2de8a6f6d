"""The root and the blocks of a factor, and the earlier sites that each block is drawn from.

NumPy's quick sorts break ties differently on each kind of CPU. A plan must not, or a key's draws
would depend on the machine, and the hosts of a cluster would disagree.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from gaussjax._src.backend import threads
from gaussjax._src.backend.pytree import cached_property
from gaussjax._src.linalg.pairs import EXACT_AXES, HostPoints, Space, nearest

NEIGHBOURS = 256  # they meet the default tol on rough fields in the plane
WITNESS_SHARE = 8  # one witness for so many neighbours

Candidates = Int[np.ndarray, "blocks candidates"]


_GROWTH = 4  # from level to level, which halves the spacing in the plane
_SHRINK = math.sqrt(2)  # which doubles the cells in the plane
_FINEST_GRID = 2.0**-50  # float64's resolution


class _Scale(NamedTuple):
    """A look round a block at one scale. Counts are shares of the neighbours wanted."""

    askers: int  # the members that look
    reach: float  # the sites that each looks at
    share: float  # of those, the nearest to the block that are taken


# From a block's own level to ever coarser ones, whose shares include some that are taken already.
_SCALES = (
    _Scale(8, 0.9, 0.7),
    _Scale(4, 0.7, 0.4),
    _Scale(2, 0.4, 0.17),
    _Scale(1, 0.2, 0.08),
)
# Each member's very nearest come first, however far, so that a lone one is not crowded out.
_OWN, _OWN_SHARE = 12, 1.0
_CANDIDATES_AT_ONCE = 2**18  # a cache's worth


def block_size(neighbours: int) -> int:
    return int(np.clip(3 * neighbours // 8, 4, 192))


def root_size(dim: int, neighbours: int) -> int:
    return min(dim, max(2 * neighbours, min(8 * neighbours, 4096)))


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
            heads = [*heads, *(max(1, self._ends[0] // 4**n) for n in (1, 2, 3))][: len(_SCALES)]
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
        for head, scale in zip(heads, _SCALES, strict=True):
            askers = members[:, (2 * np.arange(scale.askers) + 1) * self.size // (2 * scale.askers)]
            pool = by_rank(earlier(askers, head, int(scale.reach * count) + 2), 2 * count)
            gaps = _gaps(points[np.minimum(pool, self.dim - 1)], points[members])
            order = np.argsort(np.where(pool == self.dim, np.inf, gaps), axis=1, kind="stable")
            yield np.take_along_axis(pool, order, axis=1), scale.share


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


def coarse_to_fine(
    points: HostPoints, labels: Int[np.ndarray, " d"], count: int
) -> Int[np.ndarray, " d"]:
    """An order whose heads, up to `count` sites long, are spread in space and not by density.

    Grids shrink by √2, and each newly occupied cell gives the site nearest its middle. The
    outermost middles lie on the sites' box, since a rim that comes late is poorly predicted. Sites
    with different labels are different variables, and never share a cell.
    """
    rng = np.random.default_rng(0)
    dim, axes = points.shape
    mixers = rng.integers(0, 2**63, axes + 1, np.uint64) * np.uint64(2) + np.uint64(1)
    columns = np.array(points.T)
    extents = np.ptp(columns, axis=1)
    unit = (columns - columns.min(1)[:, None]) / np.where(extents > 0, extents, 1)[:, None]
    extents, salt = extents / (extents.max() or 1), labels.astype(np.uint64) * mixers[-1]
    is_chosen, heads, side, found = np.zeros(dim, bool), [], 1.0, 0
    while found < count and side > _FINEST_GRID:
        keys, offset = salt.copy(), np.zeros(dim)
        for axis in range(axes):
            scaled = unit[axis] * float(round(extents[axis] / side)) + 0.5
            cell = np.floor(scaled)
            keys += cell.astype(np.uint64) * mixers[axis]
            offset += (scaled - cell - 0.5) ** 2
        # The low bits rank a cell's sites: any that is chosen, and then from the middle out.
        rank = np.where(is_chosen, 0, 1 + offset * (4000 / max(axes, 1))).astype(np.uint64)
        keys = ((keys ^ (keys >> np.uint64(29))) << np.uint64(10)) | rank
        by_cell = np.argsort(keys)
        keys = keys[by_cell]
        ties = _run_starts(keys)
        earliest = np.minimum.reduceat(by_cell, ties)  # quicker than a stable sort
        new = np.sort(earliest[_run_starts(keys[ties] >> np.uint64(10))])
        new = rng.permutation(new[~is_chosen[new]])
        heads.append(new)
        is_chosen[new], found, side = True, found + len(new), side / _SHRINK
    return np.concatenate([*heads, rng.permutation(np.flatnonzero(~is_chosen))])


def _run_starts(values: Int[np.ndarray, " n"]) -> Int[np.ndarray, " runs"]:
    return np.flatnonzero(np.append(True, values[1:] != values[:-1]))


def level_ends(dim: int, root: int, block_size: int) -> list[int]:
    """Where the root and each level end. Levels grow up to fourfold, and hold whole blocks."""
    if dim <= root:
        return [dim]
    levels = math.ceil(math.log(dim / root, _GROWTH))
    ends = [root * (dim / root) ** (level / levels) for level in range(levels)]
    return [*(root + int((end - root) // block_size) * block_size for end in ends), dim]


def compact_blocks(points: HostPoints, block_size: int) -> Int[np.ndarray, "blocks size"]:
    """The leaves of a k-d tree. The last is filled up with -1."""
    count = len(points)
    order, columns = np.arange(count), np.array(points.T)
    edges = np.array([0, -(-count // block_size)])  # of the nodes, counted in blocks
    while (np.diff(edges) > 1).any():
        starts = edges[:-1] * block_size
        nodes, sizes = np.arange(len(starts)), np.diff(starts, append=count)
        low = np.minimum.reduceat(columns, starts, axis=1)
        widths = np.maximum.reduceat(columns, starts, axis=1) - low
        widest = widths.argmax(0)
        along = columns[np.repeat(widest, sizes), np.arange(count)]
        along -= np.repeat(low[widest, nodes], sizes)
        along *= np.repeat(0.5 / np.maximum(widths[widest, nodes], 1e-300), sizes)
        moved = np.argsort(along + np.repeat(nodes, sizes), kind="stable")
        order, columns = order[moved], np.take(columns, moved, axis=1)
        edges = np.union1d(edges, (edges[:-1] + edges[1:]) // 2)
    return np.append(order, np.full(-count % block_size, -1)).reshape(-1, block_size)
