"""The base and the blocks of a factor, and the earlier sites that each block is drawn from.

NumPy's quick sorts break ties differently on each kind of CPU. A plan must not, or a key's draws
would depend on the machine, and the hosts of a cluster would disagree.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gaussjax._src.backend import engine, threads
from gaussjax._src.backend.pytree import cached_property
from gaussjax._src.linalg.pairs import EXACT_AXES, Neighbourhoods, Space, Tree
from gaussjax._src.roots.sparse import ranking
from gaussjax._src.roots.sparse.order import (
    Levels,
    coarse_to_fine,
    compact_blocks,
    in_levels,
    split_if_scattered,
)

NEIGHBOURS = 256  # they meet the default tol on rough fields in the plane
WITNESS_SHARE = 8  # one witness for so many neighbours

Candidates = Int[np.ndarray, "blocks candidates"]


class _Scale(NamedTuple):
    """A look round a block at one scale. Counts are shares of the neighbours wanted."""

    queries: int  # the members that look
    reach: float  # the sites that each looks at
    share: float  # of those, the nearest to the block that are taken


# From a block's own level to ever coarser ones, whose shares include some that are taken already.
SCALES = (_Scale(8, 0.9, 0.7), _Scale(4, 0.7, 0.4), _Scale(2, 0.4, 0.17), _Scale(1, 0.2, 0.08))
# Each member's very nearest come first, however far, so that a lone one is not crowded out.
_OWN, _OWN_AMONG = 12, 288  # so many, and in proportion for more neighbours than the second
# Among evenly spread sites, the block's middle asks for all its members. It looks at so many sites
# at each scale, and this share of the neighbours is sure to go to the nearest of its own level.
_REACH_FROM_MIDDLE, _SURE_SHARE = (2.2, 0.95, 0.4, 0.16), 0.6
# Of that search's radius. Uniform sites give 0.2 or more, and a cluster's edge 0.15 or less.
_LEAST_SURE = 0.19
_LEAST_JOBS_FOR_DEVICE = 32  # of one shape: about a second of the host's, which compiling costs
_SPARSER = 6  # a full block then has twice as many others among its sites as it has neighbours
_UNEVEN = 3  # the widest block over the narrowest; uniform sites give about 2


def block_size(neighbours: int) -> int:
    return int(np.clip(3 * neighbours // 8, 4, 192))


def base_size(dim: int, neighbours: int) -> int:
    return min(dim, max(2 * neighbours, min(8 * neighbours, 4096)))


class Layout:
    """Sites go by their place in `order` here, and by their own number in what is returned.

    The number `dim` stands for no site.
    """

    def __init__(
        self,
        space: Space,
        levels: Levels,
        size: int,
        is_fenced: bool = False,
        near: Neighbourhoods | None = None,
    ) -> None:
        """Fenced blocks see only the base. `near` has every site's nearest, and spares a search."""
        order, ends, is_graded = levels
        self.dim, self.size, self._ends, self._is_fenced = len(order), size, ends, is_fenced
        self._trees: dict[tuple[int, int], Tree] = {}
        self._near, points = near, space.views[0].take(order, axis=0)

        def blocks_of(span: tuple[int, int]) -> Int[np.ndarray, "blocks size"]:
            found = compact_blocks(own := points[slice(*span)], size)
            return split_if_scattered(found, own, points[: span[0]]) if is_graded else found

        cut = threads.side_by_side(blocks_of, list(itertools.pairwise(ends))[::-1])
        rng, blocks = np.random.default_rng(0), [np.empty((0, self.size), int)]
        for start, leaves in zip(ends, cut[::-1], strict=False):
            # In random order, so that chains of dependence are short and waves are few.
            blocks.append(rng.permutation(np.where(leaves < 0, self.dim, start + leaves)))
        self.levels = np.repeat(np.arange(len(blocks)), [len(level) for level in blocks])
        self.base = order[: ends[0]].astype(np.int32)
        self.members = np.append(order, self.dim).astype(np.int32)[np.concatenate(blocks)]

        # Places follow the blocks, so that sites searched together lie together in memory.
        is_site = self.members < self.dim
        self._order = np.concatenate([self.base, self.members[is_site], [np.int32(self.dim)]])
        self._views = [view.take(self._order[:-1], axis=0) for view in space.views]
        # A block in two regions is split, but for a few sites.
        middles = self.members[np.arange(len(is_site)), is_site.sum(1) // 2]
        self._owners = None if space.owners is None else space.owners[middles]
        self._members = np.full(is_site.shape, self.dim)
        self._members[is_site] = np.arange(ends[0], self.dim)
        numbers = np.arange(-1, len(is_site) + 1, dtype=np.int32)
        self._block_of = np.repeat(numbers, np.r_[ends[0], is_site.sum(1), 1])

    @classmethod
    def of(
        cls,
        space: Space,
        neighbours: int,
        base: int | None = None,
        size: int | None = None,
        near: Neighbourhoods | None = None,
        has_full_blocks: bool = False,
    ) -> "Layout":
        """With `has_full_blocks`, their number follows from that of the sites."""
        dim, size = len(space.labels), size or block_size(neighbours)
        space, levels = cls._ordered(space, base or base_size(dim, neighbours), size)
        is_patchy = (levels.is_graded or space.owners is not None) and not has_full_blocks
        levels = levels._replace(is_graded=is_patchy)
        return cls(space, levels, size, near=near)

    @staticmethod
    def _ordered(space: Space, base: int, size: int) -> tuple[Space, Levels]:
        """With the space to search in."""
        return space, in_levels(space.views[0], space.labels, base, size)

    @classmethod
    def around(cls, space: Space, wanted: int) -> "Layout":
        """Blocks of the first `wanted` sites, whose neighbours are all among the others."""
        others, dim = space.part(slice(wanted, None)), len(space.labels)
        order = coarse_to_fine(others.views[0], others.labels, (dim - wanted) // 4)
        order = np.append(wanted + order, np.arange(wanted))
        # Sites far sparser than the others share few neighbours, so their blocks are small.
        size = block_size(NEIGHBOURS) // (8 if dim - wanted >= _SPARSER * wanted else 1)
        return cls(space, Levels(order, [dim - wanted, dim]), size, True)

    def is_even(self, blocks: Int[np.ndarray, " n"]) -> bool:
        """Whether some blocks of one level are of about one width."""
        members = self._members[blocks]
        widths = np.ptp(self._views[0][members[(members < self.dim).all(1)]], axis=1).max(1)
        return bool(len(widths) and widths.max() < _UNEVEN * widths.min())

    def neighbours(
        self, blocks: Int[np.ndarray, " n"], count: int, has_device: bool = False
    ) -> Int[np.ndarray, "n count"]:
        """The earlier sites nearest to a block's members, at every scale, the most needed first.

        A caller `has_device` unless it may be a program's callback, which would wait for itself.
        """
        found, step = np.full((len(blocks), count), self.dim), max(1, engine.CACHED // (8 * count))
        owners, jobs = 0 * blocks if self._owners is None else self._owners[blocks], []
        for level, owner in np.unique(np.column_stack([self.levels[blocks], owners]), axis=0):
            rows = np.flatnonzero((self.levels[blocks] == level) & (owners == owner))
            seen = self._heads(level), [owner] if owner else range(len(self._views))
            jobs += [(part, *seen) for part in np.split(rows, range(step, len(rows), step))]
        self._plant({(view, head) for _, heads, views in jobs for head in heads for view in views})
        followers = self._followers
        # On more axes, a ball about the middle holds mostly sites that are far from every member.
        is_flat = len(self._views) == 1 and self._views[0].shape[1] <= 2 and not self._is_fenced
        is_long = has_device and len(jobs) >= _LEAST_JOBS_FOR_DEVICE

        def keep(rows: np.ndarray, lines: list[tuple[Candidates, float]]) -> None:
            lines = [(followers[blocks[rows]], 1.0), *lines]
            places = np.concatenate(
                [(np.arange(line.shape[1]) + 1) / share for line, share in lines]
            )
            merged = np.hstack([line for line, _ in lines])[:, np.argsort(places, kind="stable")]
            found[rows] = first_distinct(merged, count, self.dim)

        def fill(rows: np.ndarray, heads: list[int], views: Iterable[int]) -> None:
            if is_flat:
                rank = ranking.on_device if is_long and len(rows) == step else ranking.by_gap
                lines, is_even = self._lines_from_middle(blocks[rows], heads, count, rank)
                keep(rows[is_even], [(line[is_even], share) for line, share in lines])
                rows = rows[~is_even]
            if len(rows):
                own = blocks[rows]
                keep(rows, [x for view in views for x in self._lines(own, view, heads, count)])

        threads.side_by_side(lambda job: fill(*job), jobs)
        return self._order[found]

    def _heads(self, level: int) -> list[int]:
        """For each scale, how many of the first sites a block of this level sees."""
        heads = self._ends[level - self._is_fenced :: -1]
        return [*heads, *(max(1, self._ends[0] // 4**n) for n in (1, 2, 3))][: len(SCALES)]

    def _plant(self, wanted: set[tuple[int, int]]) -> None:
        """Make the trees of these views and heads, before any threads ask them."""
        new = sorted(wanted - self._trees.keys(), key=lambda key: -key[1])
        # The smallest is made alone, and then the largest beside the others.
        new = new[-1:] + new[:-1]
        trees = threads.side_by_side(lambda key: Tree(self._views[key[0]][: key[1]], 32), new)
        self._trees |= zip(new, trees, strict=True)

    def _leaders(self) -> Int[np.ndarray, " d"]:
        """The place of the site that is nearest to each."""
        if self._near is None:
            self._plant({(0, self.dim)})
            return np.minimum(
                self._trees[0, self.dim].nearest(self._views[0], 2)[:, 1], self.dim - 1
            )
        places, leaders = np.empty((2, self.dim), np.int32)
        places[self._order[:-1]] = np.arange(self.dim)
        leaders[places[self._near.sites]] = places[self._near.partners[:, 0]]
        return leaders

    @cached_property
    def _followers(self) -> Candidates:
        """For each block, the earlier sites whose nearest is in it, the farthest first.

        One on the fringe of a cluster is among no member's nearest, and would be drawn apart.
        """
        points, blocks = self._views[0], len(self._members)
        if self._is_fenced or points.shape[1] > EXACT_AXES:
            return np.empty((blocks, 0), int)
        sites, leaders = np.arange(self.dim), self._leaders()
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

    def _lines_from_middle(
        self, blocks: np.ndarray, heads: list[int], count: int, rank: Callable[..., ranking.Ranks]
    ) -> tuple[list[tuple[Candidates, float]], Bool[np.ndarray, " n"]]:
        """As `_lines`, by one search a scale; and for which blocks that is enough.

        It is where every member is sure to get all the earlier sites out to a fair distance, and
        to have one among them. Clusters and their fringes fail that test.
        """
        points, members = self._views[0], self._members[blocks]
        members = points.take(np.where(members == self.dim, members[:, :1], members), 0)
        middle = (members.min(1) + members.max(1)) / 2
        members = members - middle[:, None]
        lines: list[tuple[Candidates, float]] = []
        for head, scale, reach in zip(heads, SCALES, _REACH_FROM_MIDDLE, strict=True):
            pool = self._trees[0, head].nearest(middle, min(int(reach * count) + 2, head))
            sites = points.take(pool, 0) - middle[:, None]
            radius = np.linalg.norm(sites[:, -1], axis=1)[:, None, None] + 1e-300
            pool = np.where(self._block_of[pool] < blocks[:, None], pool, self.dim)
            own, others = (ranking.on_grid(x / radius) for x in (members, sites))
            order, gaps, closest = rank(own, others, pool == self.dim)
            if not lines:
                last = gaps[:, min(int(_SURE_SHARE * count), gaps.shape[1] - 1), None]
                inside = np.maximum(1 - np.linalg.norm(members / radius, axis=2), 0)
                sure = np.minimum(last, inside**2)
                is_even = (closest < sure).all(1) & (sure.min(1) > _LEAST_SURE**2)
            lines.append((np.take_along_axis(pool, order[:, :count], axis=1), scale.share))
        return lines, is_even

    def _lines(
        self, blocks: np.ndarray, view: int, heads: list[int], count: int
    ) -> Iterator[tuple[Candidates, float]]:
        """Lists of candidates for each block, best first, and the share of the places for each."""
        points, members = self._views[view], self._members[blocks]
        members = np.where(members == self.dim, members[:, :1], members)

        def earlier(queries: np.ndarray, head: int, each: int) -> Int[np.ndarray, "n queries each"]:
            near = self._trees[view, head].nearest(points.take(queries.ravel(), 0), min(each, head))
            near = near.reshape(*queries.shape, -1)
            return np.where(self._block_of[near] < blocks[:, None, None], near, self.dim)

        def by_rank(near: Int[np.ndarray, "n queries each"], most: int) -> Candidates:
            line = near.swapaxes(1, 2).reshape(len(blocks), -1)
            return first_distinct(line, min(most, line.shape[1]), self.dim)

        # Ranks count earlier sites only, and a member that sees none asks the level before. A stray
        # from a cluster that comes later would otherwise be drawn with no site of that cluster.
        own = earlier(members, heads[0], max(_OWN, _OWN * count // _OWN_AMONG))
        own = np.take_along_axis(own, np.argsort(own == self.dim, axis=2, kind="stable"), axis=2)
        is_lone, few = own[..., 0] == self.dim, min(_OWN // 3, heads[1])
        if is_lone.any():
            own[is_lone, :few] = self._trees[view, heads[1]].nearest(points[members[is_lone]], few)
        yield by_rank(own, count), 1.0
        places = points.take(members, 0)
        spread = np.take_along_axis(members, _farthest_first(places, SCALES[0].queries), axis=1)
        for head, scale in zip(heads, SCALES, strict=True):
            queries = spread[:, : scale.queries]
            pool = by_rank(earlier(queries, head, int(scale.reach * count) + 2), 2 * count)
            sites = points.take(pool, 0, mode="clip")
            order = ranking.by_gap(*ranking.in_own_units(places, sites), pool == self.dim).order
            yield np.take_along_axis(pool, order, axis=1), scale.share


def _farthest_first(
    members: Float[np.ndarray, "n size axes"], count: int
) -> Int[np.ndarray, "n count"]:
    """The middle member, and then each farthest from those before, so that no stray lacks one."""
    rows = np.arange(len(members))

    def apart(places: Float[np.ndarray, "n axes"]) -> Float[np.ndarray, "n size"]:
        steps = members - places[:, None]
        return np.einsum("nsa,nsa->ns", steps, steps)

    chosen, gaps = [apart(members.mean(1)).argmin(1)], np.inf
    while len(chosen) < count:
        gaps = np.minimum(gaps, apart(members[rows, chosen[-1]]))
        chosen.append(gaps.argmax(1))
    return np.stack(chosen, axis=1)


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
