"""The structure of a set of sites: their distinct places on some axes, and any even lattice."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gaussjax._src.inputs.coincidence import equal_rows, rounding_of

Places = Float[np.ndarray, "n q"]

# Of a step. Sites that are further off would have a local error of a tenth.
_MOST_SLIP = 0.05
# A lattice may have this many nodes for each site, as under the mask of a coast or a river.
MOST_NODES_A_SITE = 64
# A step is a whole fraction of the least gap, and under a third only for a handful of sites.
_FRACTIONS = (1, 2, 3)
_JUMP = 8  # gaps this many times smaller than the next may be the jitter of one coordinate


class SiteColumns(NamedTuple):
    """Sites by their coordinates, which broadcast to one shape. A grid's are not spelled out."""

    columns: tuple[Float[np.ndarray, "..."], ...]
    observed: Places

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(column.shape for column in self.columns))

    def on(self, axes: Sequence[int]) -> "SiteColumns":
        return SiteColumns(tuple(self.columns[at] for at in axes), self.observed[:, list(axes)])


class Numbering(NamedTuple):
    """The place of each site among `size`. For the target's, it is the sum of `parts`."""

    size: int
    parts: tuple[Int[np.ndarray, "..."], ...]
    observed: Int[np.ndarray, " n"]

    def of(self, sites: Int[np.ndarray, " s"], shape: tuple[int, ...]) -> Int[np.ndarray, " s"]:
        index = np.unravel_index(sites, shape)
        return sum((np.broadcast_to(part, shape)[index] for part in self.parts), 0 * sites)


def strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[at + 1 :]) for at in range(len(shape))]


class Distinct(NamedTuple):
    """The product of some sets of places, and then the observed places that are not in it."""

    sets: list[Places]
    others: Places
    numbering: Numbering

    @classmethod
    def of(cls, sites: SiteColumns) -> "Distinct":
        every, seen = list(range(len(sites.columns))), sites.observed
        is_product = len({column.shape for column in sites.columns}) != 1
        sets, ranks, found = [], [], []
        for axes in [[axis] for axis in every] if is_product else [every]:
            own = sites.columns[axes[0]]
            columns = [np.append(sites.columns[axis], seen[:, axis]) for axis in axes]
            first, group = equal_rows(columns)
            is_own = first < own.size
            rank = np.where(is_own, np.cumsum(is_own) - 1, -1)[group]
            sets.append(np.stack([column[first[is_own]] for column in columns], axis=1))
            ranks.append(rank[: own.size].reshape(own.shape))
            found.append(rank[own.size :])
        sizes = [len(each) for each in sets]
        count, steps = math.prod(sizes), strides(sizes)
        table = np.array(found, np.int64).reshape(len(sets), len(seen))
        observed, is_other = np.array(steps, np.int64) @ table, table.min(0, initial=0) < 0
        others = numbered_apart(seen, is_other, observed, count)
        parts = tuple(rank * step for rank, step in zip(ranks, steps, strict=True))
        return cls(sets, others, Numbering(count + len(others), parts, observed))

    @property
    def own_count(self) -> int:
        return self.numbering.size - len(self.others)

    def points(self) -> Places:
        index = np.indices([len(each) for each in self.sets]).reshape(len(self.sets), -1)
        own = np.hstack([each[rows] for each, rows in zip(self.sets, index, strict=True)])
        return np.vstack([own, self.others])


def numbered_apart(
    seen: Places, is_other: np.ndarray, numbers: Int[np.ndarray, " n"], start: int
) -> Places:
    """The distinct places of some rows, whose `numbers` are set to count from `start`."""
    if not is_other.any():
        return seen[:0]
    first, group = equal_rows(list(seen[is_other].T))
    numbers[is_other] = start + group
    return seen[is_other][first]


class Spacing(NamedTuple):
    """Even steps along one axis."""

    start: float
    step: float  # 0 if there is one node
    nodes: int
    slip: float  # the furthest that a site is from its node

    def position(self, coordinates: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return (coordinates - self.start) / self.step if self.step else np.zeros(coordinates.shape)


def spacing_of(values: Float[np.ndarray, " n"], most_nodes: int) -> Spacing | None:
    """The finest steps, within reason, that distinct and rising values lie at."""
    if len(values) == 1:
        return Spacing(float(values[0]), 0.0, 1, 0.0)
    offsets, gaps = values - values[0], np.diff(values)
    rising = np.sort(gaps)
    leasts = rising[np.append(True, rising[1:] > _JUMP * rising[:-1])]
    for least in leasts[leasts * most_nodes >= offsets[-1]]:
        unit = gaps[(gaps >= least) & (gaps < 1.25 * least)].mean()
        for fraction in _FRACTIONS:
            nodes = np.append(0, np.cumsum(np.rint(gaps * (fraction / unit))))
            if nodes[-1] >= most_nodes:
                break
            centred = nodes - nodes.mean()
            step = (centred @ offsets) / (centred @ centred)
            slips = offsets - step * nodes
            low, high = slips.min(), slips.max()
            if high - low <= 2 * _MOST_SLIP * step:
                start = values[0] + (low + high) / 2
                return Spacing(float(start), float(step), int(nodes[-1]) + 1, (high - low) / 2)
    return None


class Lattice(NamedTuple):
    """A box of nodes that holds the target's sites, and then the observed places off its nodes."""

    steps: Float[np.ndarray, " q"]
    shape: tuple[int, ...]
    others: Places  # from the first node, in the points' units
    numbering: Numbering


def spacings_of(sites: SiteColumns, places: int) -> list[Spacing] | None:
    """None unless the target's sites, which are at about so many `places`, lie on a lattice."""
    room, found = MOST_NODES_A_SITE * places, []
    for column in sites.columns:
        if (spacing := spacing_of(np.unique(column), room)) is None:
            return None
        found.append(spacing)
        room //= spacing.nodes
    return found


def lattice_of(sites: SiteColumns, spacings: list[Spacing], margins: Sequence[int]) -> Lattice:
    """The box grows, within bounds, to give sites off the lattice so many nodes on either side."""
    seen, own = sites.observed, np.array([spacing.nodes for spacing in spacings])
    start, steps, _, slips = np.array(spacings).T
    position = np.stack([each.position(x) for each, x in zip(spacings, seen.T, strict=True)], 1)
    nearest = np.rint(position)
    rounding = 8 * np.finfo(float).eps * (np.abs(start) + steps * own)
    is_on = (np.abs(seen - start - nearest * steps) <= 1.01 * slips + rounding).all(1)
    # On every side, so that another well seldom means another box to compile for.
    reach = np.where(steps > 0, margins, 0) * (not is_on.all())
    before = reach - nearest.min(0, initial=0)
    after = reach + (nearest - own + 1).max(0, initial=0)
    # A box of a million nodes is quick in any case, and eight times the target's is bearable.
    if np.prod(before + own + after) > max(2**20, 8 * own.prod()):
        most = np.maximum(own // 4, margins)
        before, after = np.minimum(before, most), np.minimum(after, most)
    before, shape = before.astype(np.int64), (before + own + after).astype(np.int64)
    nearest, jumps = nearest + before, np.array(strides(shape.tolist()), np.int64)
    is_on &= ((nearest >= 0) & (nearest < shape)).all(1)
    observed = np.where(is_on[:, None], nearest, 0).astype(np.int64) @ jumps
    others = numbered_apart(seen, ~is_on, observed, shape.prod()) - start + before * steps
    parts = tuple(
        (np.rint(each.position(column)).astype(np.int64) + offset) * jump
        for each, column, offset, jump in zip(spacings, sites.columns, before, jumps, strict=True)
    )
    numbering = Numbering(int(shape.prod()) + len(others), parts, observed)
    return Lattice(steps, tuple(shape.tolist()), others, numbering)


def most_moved(sites: SiteColumns, axis: int, spacing: Spacing) -> Int[np.ndarray, " s"]:
    """The sites that a lattice moves furthest along an axis, each with those beside it there."""
    column, shape = sites.columns[axis], sites.shape
    if spacing.slip <= rounding_of(column):
        return np.zeros(0, int)
    values = np.unique(column)
    nodes = np.rint(position := spacing.position(values))
    slips, is_shared = position - nodes, np.diff(nodes) == 0
    changes = np.abs(np.diff(slips))
    pairs = [changes.argmax(), (changes * is_shared).argmax(), np.diff(values).argmin()]
    chosen = np.unique([slips.argmin(), slips.argmax(), *pairs, *np.add(pairs, 1)])
    own_nodes, found = np.rint(spacing.position(column)), []
    for value, node in zip(values[chosen], nodes[chosen], strict=True):
        beside = [(own_nodes == node + step) & (column != value) for step in (-1, 0, 1)]
        if column.shape != shape:  # a grid, any of whose lines will do
            along = [int(each.argmax()) for each in (column == value, *beside) if each.any()]
            found += [at * strides(shape)[axis] for at in along]
            continue
        found.append(site := int((column == value).argmax()))
        for rows in filter(len, map(np.flatnonzero, beside)):
            others = (x.ravel() for at, x in enumerate(sites.columns) if at != axis)
            gaps = sum((np.abs(x[rows] - x[site]) / (np.ptp(x) or 1) for x in others), 0 * rows)
            found.append(rows[gaps.argmin()])
    return np.unique(found)
