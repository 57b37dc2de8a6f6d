"""The layout of an easy target on one axis."""

import numpy as np
from jaxtyping import Float, Int

from gaussjax._src.backend import eager, engine, precision, threads
from gaussjax._src.backend.aliases import Numbers, Scalar
from gaussjax._src.backend.pytree import cached_property
from gaussjax._src.linalg.pairs import Neighbourhoods, Space, stable_order
from gaussjax._src.linalg.regression import Correlations
from gaussjax._src.roots.sparse import layout
from gaussjax._src.roots.sparse.layout import SCALES, Candidates, Layout
from gaussjax._src.roots.sparse.order import Levels, level_ends

_Sorted = tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]  # sites on a line, and where

_MARKOV_ROUNDING = 64  # in a product of two correlations, which were rounded at each step


def is_markov(field: Correlations, space: Space, near: Neighbourhoods) -> bool:
    """Whether a site seems to screen one side of the line from the other, near it and far."""
    sites = np.unique(np.asarray(near.groups)[:, :4])
    sites = sites[stable_order(space.views[0][sites, 0])]
    return float(_unscreened(field, sites)) <= _MARKOV_ROUNDING * precision.eps(field.scale.dtype)


@eager.bookkeeping()
def _unscreened(field: Correlations, sites: Int[Numbers, " n"]) -> Scalar:
    """The most that a correlation differs from the product of the two by way of the next site."""
    xp, table = eager.library(field), field.table(sites, sites)
    return abs(xp.triu(table[:-1] - xp.diag(table, 1)[:, None] * table[1:], 2)).max(initial=0)


class LineLayout(Layout):
    """On one axis a block is an interval, and sorted lists take the place of trees.

    Sites go by their ranks, and each level takes about every fourth of the next. However uneven the
    spacing, a block then has few earlier sites among its members, and some just beyond each end.
    """

    @staticmethod
    def _ordered(space: Space, base: int, size: int) -> tuple[Space, Levels]:
        ends = level_ends(dim := len(space.labels), base, size)
        line, ranks, levels = stable_order(space.views[0][:, 0]), np.empty((dim, 1)), []
        ranks[line, 0] = np.arange(dim)
        for end in ends[-2::-1]:
            kept = np.arange(end) * (len(line) - 1) // max(end - 1, 1)
            levels.append(np.delete(line, kept))
            line = line[kept]
        return Space((ranks,), space.labels), Levels(np.concatenate([line, *levels[::-1]]), ends)

    def neighbours(
        self, blocks: Int[np.ndarray, " n"], count: int, has_device: bool = False
    ) -> Int[np.ndarray, "n count"]:
        found, step = (np.empty((len(blocks), count), np.int32), engine.CACHED // (4 * count))
        for level in np.unique(self.levels[blocks]):
            lists = [(x, self._views[0][x, 0]) for x in map(self._sorted, self._heads(level))]

            def fill(rows: np.ndarray, lists: list[_Sorted] = lists) -> None:
                found[rows] = layout.first_distinct(
                    self._beside(blocks[rows], lists, count), count, self.dim
                )

            rows = np.flatnonzero(self.levels[blocks] == level)
            threads.side_by_side(fill, np.split(rows, range(step, len(rows), step)))
        return self._order[found]

    def _sorted(self, head: int) -> Int[np.ndarray, " head"]:
        return self._left_to_right[self._left_to_right < head]

    @cached_property
    def _left_to_right(self) -> Int[np.ndarray, " d"]:
        places = np.empty(self.dim, np.int32)
        places[self._views[0][:, 0].astype(int)] = np.arange(self.dim)
        return places

    def _beside(self, blocks: np.ndarray, lists: list[_Sorted], count: int) -> Candidates:
        """The earlier sites on each side of each member, and then outwards at every scale."""
        line, members = self._views[0][:, 0], self._members[blocks]
        places = line[np.where(members == self.dim, members[:, :1], members)]

        def earlier(sites: np.ndarray, ranks: np.ndarray) -> Candidates:
            near = sites.take(ranks.reshape(len(blocks), -1), mode="clip")
            return np.where(self._block_of[near] < blocks[:, None], near, self.dim)

        ends, outwards = np.stack([places.min(1), places.max(1)], axis=1), []
        steps = np.arange(count // 2)[:, None] * [-1, 1] + [-1, 1]
        for (sites, along), scale in zip(lists, SCALES, strict=True):
            ranks = along.searchsorted(ends)[:, None] + steps[: 2 + int(scale.share * len(steps))]
            outwards.append(earlier(sites, ranks))
        turns = [
            np.arange(x.shape[1]) // 2 / y.share for x, y in zip(outwards, SCALES, strict=True)
        ]
        outside = np.hstack(outwards)[:, np.argsort(np.concatenate(turns), kind="stable")]
        inside = earlier(lists[1][0], lists[1][1].searchsorted(places)[..., None] + [-1, 0])
        return np.hstack([outside[:, :2], inside, outside[:, 2:]])
