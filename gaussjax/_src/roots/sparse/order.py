"""Sites from coarse to fine, in levels of compact blocks. Every CPU must break ties alike."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gaussjax._src.backend import engine, threads
from gaussjax._src.backend.pytree import padded
from gaussjax._src.inputs.coincidence import equal_rows
from gaussjax._src.linalg.pairs import HostPoints, Tree, copy_numbers, stable_order

_GROWTH = 4  # from level to level, which halves the spacing in the plane
_SHRINK = math.sqrt(2)  # which doubles the cells in the plane
_FINEST_GRID = 2.0**-50  # float64's resolution
_CELLS_A_SITE = 8  # up to which a table of the cells is quicker than a sort
_GRIDS_A_LEVEL = 2  # which halve the spacing
# Sites are graded if a cell has more, when a quarter are chosen. Even ones have up to about 20.
_MOST_IN_A_CELL = 30
# A patch is finished at the level that has chosen the first share of it, so that most of a block is
# left. Even sites reach the second within so many more grids. A patch that takes longer holds the
# edge of a cluster, and waits for the rest of that.
_PATCH, _PATCH_SHARES, _TAIL_GRIDS = 128, (0.4, 0.9), 3.5

# Of the members' nearest in earlier levels, a compact block has 0.6 to 1.1 for each member.
_NEAREST, _MOST_NEEDED = 4, 1.2

_Firsts = tuple[Int[np.ndarray, " n"], Callable[[], int]]


class _Grids:
    """Ever finer grids, each of whose newly occupied cells gives the site nearest its middle.

    The outermost middles lie on the sites' box, since a rim that comes late is poorly predicted.
    Sites with different labels are different variables, and never share a cell.
    """

    def __init__(self, points: HostPoints, labels: Int[np.ndarray, " d"]) -> None:
        self._rng, (dim, axes) = np.random.default_rng(0), points.shape
        self._mixers = self._rng.integers(0, 2**63, axes + 1, np.uint64) * np.uint64(2) + 1
        columns = np.array(points.T, order="C")
        extents = np.ptp(columns, axis=1)
        self._unit = (columns - columns.min(1)[:, None]) / np.where(extents, extents, 1)[:, None]
        self._extents, self._labels = extents / (extents.max() or 1), labels
        self._side, self._kinds = 1.0, int(labels.max()) + 1
        self.is_chosen = np.zeros(dim, bool)
        self.heads: list[Int[np.ndarray, " n"]] = []  # what each grid gave, in random order
        self.crowd: Callable[[], int] = lambda: 0  # the most sites in a cell of the last

    @property
    def is_finest(self) -> bool:
        return self._side <= _FINEST_GRID

    def shrink(self, among: Int[np.ndarray, " n"] | slice = slice(None)) -> bool:
        """Choose by the next grid. Returns whether it had more cells than there are sites."""
        cells, dim = [round(extent / self._side) for extent in self._extents], len(self._labels)
        strides = [
            math.prod(n + 1 for n in cells[:at]) * self._kinds for at in range(len(cells) + 1)
        ]
        own = self._unit[:, among], self._labels[among], self.is_chosen[among], cells
        if strides[-1] <= _CELLS_A_SITE * dim:
            weights = np.array([*strides[:-1], 1], np.uint64)
            new, self.crowd = _first_by_table(*_in_cells(*own, weights), strides[-1])
        else:
            new, self.crowd = _first_by_hash(*_in_cells(*own, self._mixers))
        new = new if isinstance(among, slice) else among[new]
        self.heads.append(new := self._rng.permutation(new[~self.is_chosen[new]]))
        self.is_chosen[new], self._side = True, self._side / _SHRINK
        return strides[-1] > dim

    def order(self, count: int) -> Int[np.ndarray, " d"]:
        """Spread in space up to `count` sites at least, and then at random."""
        places = None
        while sum(map(len, self.heads)) < min(count, places or count) and not self.is_finest:
            if self.shrink() and not len(self.heads[-1]):  # perhaps only repeats are left
                rows = np.column_stack([self._unit.T, self._labels])
                places = places or np.sum(copy_numbers(rows) == 0)
        return np.concatenate([*self.heads, self._rng.permutation(np.flatnonzero(~self.is_chosen))])

    def scales(self) -> Float[np.ndarray, " d"]:
        """How many grids it took to choose each site, with its place among that grid's."""
        found = np.full(len(self._labels), float(len(self.heads)))
        for number, head in enumerate(self.heads):
            found[head] = number + np.arange(len(head)) / max(len(head), 1)
        return found


def coarse_to_fine(
    points: HostPoints, labels: Int[np.ndarray, " d"], count: int
) -> Int[np.ndarray, " d"]:
    """An order whose heads, up to `count` sites long, are spread in space and not by density."""
    return _Grids(points, labels).order(count)


class Levels(NamedTuple):
    order: Int[np.ndarray, " d"]  # the sites, from coarse to fine
    ends: list[int]  # of the base and of each level
    is_graded: bool = False  # so that a level may lie in patches


def in_levels(
    points: HostPoints, labels: Int[np.ndarray, " d"], base: int, block_size: int
) -> Levels:
    """A level halves the spacing wherever it has sites. Among even sites it is enough to count."""
    ends, grids = level_ends(len(points), base, block_size), _Grids(points, labels)
    order = grids.order(ends[-2] if len(ends) > 1 else 0)
    if grids.crowd() <= _MOST_IN_A_CELL:
        return Levels(order, ends)
    first, place = equal_rows([*points.T, labels])
    if len(first) < len(points):  # copies crowd a cell, but no finer grid would part them
        points, labels = points[first], labels[first]
        (grids := _Grids(points, labels)).order(min(ends[-2], len(first) // _GROWTH))
        if grids.crowd() <= _MOST_IN_A_CELL:
            return Levels(order, ends)
    own, last = _graded_scales(grids, points)
    if len(first) < len(place):
        is_first = first[place] == np.arange(len(place))
        own, last = np.where(is_first, own[place], np.inf), last[place]
    order = np.lexsort((own, scales := np.minimum(own, last)))
    scales, ends = scales[order], [base]
    while (start := ends[-1]) < len(order):
        end = min(np.searchsorted(scales, scales[start] + _GRIDS_A_LEVEL), _GROWTH * start)
        ends.append(min(int(end + (base - end) % block_size), len(order)))
    return Levels(order, ends, is_graded=True)


def _graded_scales(
    grids: _Grids, points: HostPoints
) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]]:
    """Each site's own scale, and that at which all that is left of its patch is drawn.

    Without the second, the close pairs of sparse regions would come in the finest levels. Their
    blocks would be scattered all over, and too wide for any neighbours that they could share.
    """
    patches = compact_blocks(points, _PATCH)
    is_site = patches >= 0
    early, most = (np.ceil(share * is_site.sum(1)).astype(int) for share in _PATCH_SHARES)
    while not grids.is_finest:
        is_open = np.sum(grids.is_chosen[patches] & is_site, axis=1) < most
        if not is_open.any():
            break
        grids.shrink(np.sort(patches[is_open][is_site[is_open]]))
    own, last = grids.scales(), np.empty(len(points))
    rising = np.sort(np.where(is_site, own[patches], np.inf))
    early, most = (rising[np.arange(len(rising)), count - 1] for count in (early, most))
    last[patches[is_site]] = np.maximum(early, most - _TAIL_GRIDS).repeat(is_site.sum(1))
    return own, last


def _in_cells(
    unit: Float[np.ndarray, "axes d"],
    labels: Int[np.ndarray, " d"],
    is_chosen: np.ndarray,
    cells: list[int],
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A key to each site's cell, and its rank there: any that is chosen, then the middle out."""
    keys, ranks = np.empty(len(labels), np.uint64), np.empty(len(labels), np.int64)

    step = engine.CACHED // 8  # a site has so many numbers

    def fill(start: int) -> None:
        own = slice(start, start + step)
        key, offset = labels[own].astype(np.uint64) * weights[-1], 0.0
        for axis, count in enumerate(cells):
            scaled = unit[axis, own] * float(count) + 0.5
            cell = scaled.astype(np.int64)
            key += cell.view(np.uint64) * weights[axis]
            offset += (scaled - cell - 0.5) ** 2
        keys[own], ranks[own] = key, (1 + offset * (4000 / max(len(cells), 1))) * ~is_chosen[own]

    threads.side_by_side(fill, range(0, len(labels), step))
    return keys, ranks


def _first_by_table(keys: np.ndarray, ranks: np.ndarray, cells: int) -> _Firsts:
    """The sites that rank first in their cells, in order; and the most in a cell.

    Ties go to the earlier.
    """
    none, keys = np.iinfo(np.int64).max, keys.view(np.int64)
    best = np.full(cells, none)
    np.minimum.at(best, keys, ranks << 32 | np.arange(len(keys)))
    return np.sort(best[best < none] & (2**32 - 1)), lambda: np.bincount(keys).max()


def _first_by_hash(keys: np.ndarray, ranks: np.ndarray) -> _Firsts:
    """The same, for more cells than a table could hold."""
    keys = ((keys ^ (keys >> np.uint64(29))) << np.uint64(10)) | ranks.view(np.uint64)
    by_cell = np.argsort(keys)
    keys = keys[by_cell]
    ties = _run_starts(keys)
    earliest = np.minimum.reduceat(by_cell, ties)  # quicker than a stable sort
    cells = _run_starts(keys[ties] >> np.uint64(10))
    return np.sort(earliest[cells]), lambda: np.diff(ties[cells], append=len(keys)).max()


def _run_starts(values: Int[np.ndarray, " n"]) -> Int[np.ndarray, " runs"]:
    return np.flatnonzero(np.append(True, values[1:] != values[:-1]))


def level_ends(dim: int, base: int, block_size: int) -> list[int]:
    """Where the base and each level end. Levels grow up to fourfold, and hold whole blocks."""
    if dim <= base:
        return [dim]
    levels = math.ceil(math.log(dim / base, _GROWTH))
    ends = [base * (dim / base) ** (level / levels) for level in range(levels)]
    return [*(base + int((end - base) // block_size) * block_size for end in ends), dim]


def compact_blocks(points: HostPoints, block_size: int) -> Int[np.ndarray, "blocks size"]:
    """The leaves of a k-d tree. The last is filled up with -1."""
    count = len(points)
    order, columns = np.arange(count), np.array(points.T, order="C")
    if len(columns) == 1:
        order = stable_order(columns[0])
    edges = np.array([0, -(-count // block_size)])  # of the nodes, counted in blocks
    while len(columns) > 1 and (np.diff(edges) > 1).any():
        starts = edges[:-1] * block_size
        nodes, sizes = np.arange(len(starts)), np.diff(starts, append=count)
        low = np.minimum.reduceat(columns, starts, axis=1)
        widths = np.maximum.reduceat(columns, starts, axis=1) - low
        widest = widths.argmax(0)
        along = columns.take(np.repeat(widest * count, sizes) + np.arange(count))
        along -= np.repeat(low[widest, nodes], sizes)
        along *= np.repeat(0.5 / np.maximum(widths[widest, nodes], 1e-300), sizes)
        # One integer holds a site's node, its position to about 1e-10, and its row in the node.
        firsts, low_bits = np.repeat(starts, sizes), int(sizes.max()).bit_length()
        bits = 62 - low_bits - len(nodes).bit_length()
        keys = np.repeat(nodes << bits, sizes) + (along * 2.0**bits).astype(np.int64)
        keys = np.sort(keys << low_bits | np.arange(count) - firsts)
        moved = firsts + (keys & (2**low_bits - 1))
        order, columns = order[moved], np.take(columns, moved, axis=1)
        edges = np.union1d(edges, (edges[:-1] + edges[1:]) // 2)
    return np.append(order, np.full(-count % block_size, -1)).reshape(-1, block_size)


def split_if_scattered(
    blocks: Int[np.ndarray, "blocks size"], points: HostPoints, earlier: HostPoints
) -> Int[np.ndarray, "more size"]:
    """Blocks of `points`, filled up with -1, cut until the members of each share their nearest."""
    near, size = Tree(earlier, 32).nearest(points, _NEAREST), blocks.shape[1]

    def needs(blocks: np.ndarray) -> Int[np.ndarray, " blocks"]:
        sites = np.sort(near[np.where(blocks < 0, blocks[:, :1], blocks)].reshape(len(blocks), -1))
        return 1 + np.count_nonzero(np.diff(sites), axis=1)

    def halves(block: np.ndarray) -> list[np.ndarray]:
        """At the widest gap along its longest side, where gaps near the middle count for more."""
        block = block[block >= 0]
        along = points[block, np.ptp(points[block], axis=0).argmax()]
        order, before = np.argsort(along, kind="stable"), np.arange(1, len(block))
        cut = 1 + np.argmax(np.diff(along[order]) * before * before[::-1])
        return [padded(half, size, fill=-1) for half in np.split(block[order], [cut])]

    # One that is mostly a gap is in two patches, each of which needs every scale round it.
    sides = np.sort(points[np.where(blocks < 0, blocks[:, :1], blocks)], axis=1)
    is_torn = 2 * np.diff(sides, axis=1).max((1, 2), initial=0) > np.ptp(sides, axis=1).max(1)
    found, most = [], max(_NEAREST, _MOST_NEEDED * size)
    while (is_scattered := is_torn | (needs(blocks) > most)).any():
        found.append(blocks[~is_scattered])
        blocks = np.array([half for block in blocks[is_scattered] for half in halves(block)])
        is_torn = np.False_
    return np.concatenate([*found, blocks])
