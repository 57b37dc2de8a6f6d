"""Attempts at a sparse root: a first, and then more neighbours for the blocks at fault."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from gaussjax._src.backend.aliases import DType, Numbers
from gaussjax._src.backend.pytree import cached_property, take
from gaussjax._src.backend.rates import rates_in
from gaussjax._src.linalg import costs
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.pairs import Neighbourhoods, Space
from gaussjax._src.linalg.regression import Correlations
from gaussjax._src.roots.sparse.build import RootBuilder, misfits_and_pivots
from gaussjax._src.roots.sparse.layout import NEIGHBOURS, Layout, base_size, block_size
from gaussjax._src.roots.sparse.line import LineLayout, is_markov
from gaussjax._src.roots.sparse.plan import Plan, assemble, group_of
from gaussjax._src.roots.sparse.root import RoundedRoot

# A block with so many takes a second to factorise.
MOST_NEIGHBOURS = 2048
# About a second's work, between which Ctrl-C can land.
_JOBS_A_PIECE = 32
# Blocks are refined if their error seems to be over this share of the tolerance.
_MARGIN = 0.6
# How a block's error falls as its neighbours double, in the plane; and the least and the most that
# a sample is believed. It is trusted for two doublings.
_FALL_A_DOUBLING, _FALLS, _MOST_GROWTH = 2.6, (1.5, 5.0), 4
# The slots of a block in each group of a plan. Its work goes as their cube.
_SLOTS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128])
# A prior's worst error is 1.0 to 1.4 times its blocks' worst misfit.
_ERROR_OVER_MISFIT = 1.2
_LEAST_SITES_FOR_FALL = 20_000  # with fewer, a second sample would cost a tenth of the root
# One call's worth, which shows how hard a target is.
_SCREENED_BLOCKS = 8
# A block's error is about so many times its misfit, with what it takes over from earlier ones.
_WORST_OVER_TYPICAL = 1.5
# What a first root costs for each site, in the units of `work_of`; and the host's seconds for any.
_WORK_A_SITE, _OVERHEAD = 3.4e5, 0.1
# By the number of axes: the layout, block size and neighbours of an easy target's fine levels.
_LEAN = {1: (LineLayout, 32, 28), 2: (Layout, 48, 128)}
_MARKOV = LineLayout, 16, 12  # a block needs only the 6 or so earlier sites within, and 2 beyond
_LEAST_LEAN_SITES = 50_000  # below, the usual start takes only about a second
_LEAN_LEVELS, _LEAN_SAMPLE = 2, 32  # the finest, with 15 sites in 16; and the blocks tried of each
# On even layouts a level's worst misfit is up to so many times its median; and near pairs' errors
# are about twice the median misfit over the median pivot.
_WORST_OF_A_LEVEL, _LOCAL_OVER_TYPICAL = 15, 2


def work_of(blocks: float, size: int, neighbours: Any) -> Any:
    """The floating-point operations to factorise some blocks, their entries counted as 100 each."""
    rows = size + neighbours
    return blocks * (rows**3 / 3 + neighbours**2 * size + 100 * rows**2)


def growth_needed(
    excess: Float[np.ndarray, " blocks"], fall: float
) -> Float[np.ndarray, " blocks"]:
    """Of the neighbours of blocks that are so many times over the tolerance."""
    return np.clip(excess / _MARGIN, 1, 1e9) ** (1 / math.log2(fall))


def _tier_with(slots: Float[np.ndarray, " blocks"]) -> Int[np.ndarray, " blocks"]:
    return np.minimum(np.searchsorted(_SLOTS, slots), len(_SLOTS) - 1)


class Hardness(NamedTuple):
    """What a few blocks show of a target. The first two are as a `Workload` has them."""

    sparse_work: float = 1.0
    sweeps: int = 1
    tier: int = 0  # that most blocks need at least
    fall: float = _FALL_A_DOUBLING


class Start(NamedTuple):
    """What a first attempt gives each block."""

    layout: Layout
    slot_size: int
    tiers: Int[np.ndarray, " blocks"]  # its place in `_SLOTS`
    fall: float = _FALL_A_DOUBLING

    def as_hard_as(self, found: Hardness) -> "Start":
        return self._replace(tiers=np.maximum(self.tiers, found.tier), fall=found.fall)

    @classmethod
    def even(cls, space: Space, neighbours: int) -> "Start":
        layout = Layout.of(space, neighbours)
        return cls(layout, neighbours, np.zeros(len(layout.members), int))

    @classmethod
    def lean(
        cls, field: Correlations, space: Space, near: Neighbourhoods, tol: float, dtype: DType
    ) -> "Start | None":
        """Fewer neighbours for the fine levels, if a sample of their blocks shows that they do."""
        dim, axes = space.views[0].shape
        is_plain = len(space.views) == 1 and not space.labels.any()
        if dim < _LEAST_LEAN_SITES or axes not in _LEAN or not is_plain:
            return None
        kind, size, count = _MARKOV if axes == 1 and is_markov(field, space, near) else _LEAN[axes]
        layout, field = kind.of(space, count, size=size, near=near), field.rounded_up()
        tiers = np.ones(len(layout.members), int)
        for level in np.unique(layout.levels)[::-1][:_LEAN_LEVELS]:
            blocks = np.flatnonzero(layout.levels == level)
            tried = blocks[np.linspace(0, len(blocks) - 1, _LEAN_SAMPLE).astype(int)]
            if not layout.is_even(tried):  # the sample would not speak for the rest
                break
            group = group_of(layout, tried, count, count)
            misfit, pivots = misfits_and_pivots(field, group, count, dtype)
            typical, pivot = np.median(misfit), np.median(pivots)
            is_near = _WORST_OF_A_LEVEL * typical <= tol and misfit.max() <= _MARGIN * tol
            if not (is_near and _LOCAL_OVER_TYPICAL * typical <= tol * pivot):
                break
            tiers[blocks] = 0
        return None if tiers.mean() > 1 / 2 else cls(layout, count, tiers)


@dataclass(frozen=True)
class Attempt:
    """A plan being factorised. Its group `n` has `_SLOTS[n]` slots a block."""

    layout: Layout
    numbers: list[Int[np.ndarray, " n"]]  # in the layout, of each group's blocks
    plan: Plan
    builder: RootBuilder
    jobs: list[tuple[int, np.ndarray]]
    fall: float
    done: int = 0
    path: tuple[bytes, ...] = ()  # the groups of each attempt since the first, which decide it

    @classmethod
    def first(
        cls, field: Correlations, start: Start, dtype: DType, mesh: Mesh | None, spare: int = 0
    ) -> "Attempt":
        layout, m, tiers, fall = start
        numbers = [np.flatnonzero(tiers == tier) for tier in range(tiers.max(initial=0) + 1)]
        groups = [
            group_of(layout, blocks, m * int(_SLOTS[tier]), m, has_device=True)
            for tier, blocks in enumerate(numbers)
        ]
        plan = assemble(layout, groups, numbers, m)
        builder = RootBuilder(field, plan, dtype, mesh, spare)
        return cls(layout, numbers, plan, builder, builder.jobs(), fall)

    def advance(self) -> "Attempt":
        jobs = self.jobs[self.done :][:_JOBS_A_PIECE]
        self.builder.run(jobs)
        return replace(self, done=self.done + len(jobs))

    @cached_property
    def root(self) -> RoundedRoot:
        """Once every job is done."""
        return self.builder.factor()

    def tiers(self) -> Int[np.ndarray, " blocks"]:
        """The group of each block."""
        return np.repeat(np.arange(len(self.numbers)), [len(each) for each in self.numbers])

    def raised(self, by_site: Numbers, worst: float, goal: float) -> Int[np.ndarray, " blocks"]:
        """The group that each block needs for an error of `goal`, from what a search found."""
        members = np.concatenate([group.members for group in self.plan.groups])
        if not len(members):
            return self.tiers()
        seen = np.pad(by_site, (0, self.plan.dim + 1 - len(by_site)))[members].max(1)
        # The search sees only a few blocks. The others' misfits show what they likely get wrong.
        misfit = self.builder.misfits()
        typical = np.sort(misfit)[-1 - len(misfit) // 200]
        return self._tiers_for(np.maximum(seen, misfit * (worst / max(typical, 1e-30))) / goal)

    def plainly_needed(self, goal: float) -> Int[np.ndarray, " blocks"]:
        """As `raised`, for a prior whose misfits show with no search that it would miss `goal`."""
        excess = _ERROR_OVER_MISFIT * self.builder.misfits() / goal
        return self._tiers_for(excess) if 1 < excess.max(initial=0) < np.inf else self.tiers()

    def _tiers_for(self, excess: Float[np.ndarray, " blocks"]) -> Int[np.ndarray, " blocks"]:
        growth = np.minimum(growth_needed(excess, self.fall), _MOST_GROWTH)
        highest = max(0, np.sum(_SLOTS * self.plan.slot_size <= MOST_NEIGHBOURS) - 1)
        return np.minimum(_tier_with(_SLOTS[self.tiers()] * growth), highest)

    def work(self, tiers: Int[np.ndarray, " n"]) -> float:
        """To factorise blocks of these groups."""
        return float(np.sum(work_of(1, self.layout.size, self.plan.slot_size * _SLOTS[tiers])))

    def with_more(self, raised: Int[np.ndarray, " blocks"]) -> "Attempt":
        """The next attempt, which takes over the blocks that stay as they are."""
        layout, m, old = self.layout, self.plan.slot_size, self.builder
        every, tiers = np.concatenate(self.numbers), self.tiers()
        groups, numbers, kept = [], [], []
        for tier in range(raised.max() + 1):
            risen = every[(raised == tier) & (tiers < tier)]
            parts = [(group_of(layout, risen, m * int(_SLOTS[tier]), m), risen)]
            if tier < len(self.numbers):
                kept.append(np.flatnonzero(raised[tiers == tier] == tier))
                parts.insert(0, take((self.plan.groups[tier], self.numbers[tier]), kept[-1]))
            group, own = jax.tree.map(lambda *tables: np.concatenate(tables), *parts)
            groups.append(group)
            numbers.append(own)
        plan = assemble(layout, groups, numbers, m)
        builder = RootBuilder(old.field, plan, old.dtype, old.mesh, old.spare)
        for tier, blocks in enumerate(kept):
            builder.reuse(tier, np.arange(len(blocks)), old, (tier, blocks))
        path = self.path_to(raised)
        return Attempt(layout, numbers, plan, builder, builder.jobs(), self.fall, 0, path)

    def path_to(self, raised: Int[np.ndarray, " blocks"]) -> tuple[bytes, ...]:
        return *self.path, raised.astype(np.uint8).tobytes()


def sparse_seconds(work: Workload) -> float:
    """To build a root that meets its tolerance, to measure it, and to draw."""
    rates, sites, hardness = rates_in(np.float32), work.dim + work.observations, work.sparse_work
    attempts = 1 + math.log2(min(hardness, 8))
    a_site = costs.PLANNING + hardness * _WORK_A_SITE * rates_in(work.widest).batched
    building = (
        _OVERHEAD + min(sites, base_size(sites, NEIGHBOURS)) ** 3 * rates.product + sites * a_site
    )
    # Gathers keep a pass to a quarter of a product's rate. A search takes about 300 columns' worth.
    products = (NEIGHBOURS + block_size(NEIGHBOURS)) * sites * min(hardness, 4)
    a_pass, passes = 2 * products * 4 * rates.product, work.draws + 300 * attempts
    if not work.is_factorised:  # an iteration takes three
        passes += 3 * costs.SOLVE_ITERATIONS * (work.draws + 100 * attempts)
    return building + a_pass * passes


def screen(field: Correlations, start: Start, tol: float, dtype: DType) -> Hardness:
    """From a few blocks, before any real work."""
    if not len((layout := start.layout).members) or start.slot_size < NEIGHBOURS:
        return Hardness()
    blocks = np.unique(np.linspace(0, len(layout.members) - 1, _SCREENED_BLOCKS).astype(int))

    def misfits(tier: int) -> Float[np.ndarray, " blocks"]:
        group = group_of(layout, blocks, NEIGHBOURS * int(_SLOTS[tier]), NEIGHBOURS)
        found = misfits_and_pivots(field.rounded_up(), group, NEIGHBOURS, dtype)[0]
        return np.nan_to_num(found, posinf=0)

    misfit, tier, fall = misfits(0), 0, _FALL_A_DOUBLING
    typical = float(np.median(misfit))
    if _ERROR_OVER_MISFIT * typical > _MARGIN * tol and layout.dim >= _LEAST_SITES_FOR_FALL:
        misfit, tier = misfits(1), 1
        fall = float(np.clip(typical / max(np.median(misfit), 1e-30), *_FALLS))
    slots = _SLOTS[tier] * growth_needed(_WORST_OVER_TYPICAL * misfit / tol, fall)
    first, own, more = (
        work_of(1, layout.size, NEIGHBOURS * _SLOTS[x]) for x in (0, tier, _tier_with(slots))
    )
    work = float((own + np.mean(more * (more > own))) / first)
    is_hopeless = NEIGHBOURS * np.median(slots) > MOST_NEIGHBOURS
    sweeps = 1 + (typical > 0.01) + (typical > 0.04)
    return Hardness(math.inf if is_hopeless else work, sweeps, tier, fall)
