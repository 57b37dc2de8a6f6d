"""Building a factor that meets a tolerance, by giving more neighbours to the blocks at fault."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from gaussjax._src import hardware
from gaussjax._src.aliases import DType
from gaussjax._src.exceptions import TooLargeError
from gaussjax._src.linalg.sparse import build
from gaussjax._src.linalg.sparse.factor import SparseFactor
from gaussjax._src.linalg.sparse.layout import NEIGHBOURS, Layout, block_size
from gaussjax._src.linalg.sparse.plan import Group, Plan, assemble, first_plan, group_of
from gaussjax._src.linalg.sparse.regression import Correlations
from gaussjax._src.linalg.sparse.search import Findings
from gaussjax._src.pytree import take

Made = TypeVar("Made")

MOST_NEIGHBOURS = 2048
_MOST_ATTEMPTS = 8
_JOBS_A_PIECE = 32
# Blocks are refined if their error seems to be over this share of the tolerance.
_MARGIN = 0.6
_FALL_A_DOUBLING = 2.6
_MOST_RISE = 2
_STALLED = 0.85


class Verdict(NamedTuple, Generic[Made]):
    findings: Findings
    made: Made  # whatever the judge built on the factor
    other: float = 0.0  # a further figure that must be within the tolerance

    @property
    def size(self) -> float:
        return float(np.max([self.findings.worst, self.findings.local, self.other]))


@dataclasses.dataclass(frozen=True)
class Attempt:
    """A plan being factorised."""

    layout: Layout
    numbers: list[Int[np.ndarray, " n"]]  # in the layout, of each group's blocks
    plan: Plan
    workshop: build.Workshop
    jobs: list[tuple[int, np.ndarray]]
    done: int = 0


@dataclasses.dataclass(frozen=True)
class Draft(Generic[Made]):
    attempt: Attempt | None = None
    factor: SparseFactor | None = None  # the latest that was judged
    verdict: Verdict[Made] | None = None
    history: tuple[tuple[float, ...], ...] = ()  # rows for an `Error`
    sizes: tuple[float, ...] = ()
    work: float = 0.0
    is_done: bool = False
    budgets: tuple[float, float] = (0.0, math.inf)  # any between these would have led here too

    def follows_from(self, budget: float) -> bool:
        return self.budgets[0] <= budget and (
            budget < self.budgets[1] or self.budgets[1] == math.inf
        )


def work_of(blocks: float, size: int, neighbours: int) -> float:
    """The floating-point operations to factorise some blocks, their entries counted as 100 each."""
    rows = size + neighbours
    return blocks * (rows**3 / 3 + neighbours**2 * size + 100 * rows**2)


def doublings_needed(excess: Float[np.ndarray, " blocks"]) -> Int[np.ndarray, " blocks"]:
    """How often to double the neighbours of blocks that are so many times over the tolerance."""
    falls = np.log(np.maximum(excess, 1e-30)) / math.log(_FALL_A_DOUBLING)
    return np.where(excess > _MARGIN, np.clip(np.ceil(falls), 1, 16), 0).astype(int)


def attempts_needed(sizes: tuple[float, ...], goal: float) -> float:
    """How many more would reach `goal`, if each cut the error as the last one did."""
    if len(sizes) < 2 or sizes[-1] <= goal:
        return 1.0
    left = float(_MOST_ATTEMPTS - len(sizes))
    if not 0 < goal < sizes[-1] < sizes[-2]:
        return left
    return min(left, max(1.0, math.log(sizes[-1] / goal) / math.log(sizes[-2] / sizes[-1])))


def first_neighbours(tol: float) -> int:
    return NEIGHBOURS // 2 if tol >= 0.05 else NEIGHBOURS if tol >= 2e-3 else 2 * NEIGHBOURS


@dataclasses.dataclass(frozen=True)
class Refiner(Generic[Made]):
    field: Correlations
    dim: int
    layout_for: Callable[[int], Layout]  # from a number of neighbours
    judge: Callable[[SparseFactor], Verdict[Made]]
    tol: float
    neighbours: int  # at first
    dtype: DType  # of the stored factor
    mesh: Mesh | None = None
    budget: float = math.inf  # of `work_of`

    def finish(self, draft: Draft[Made]) -> Draft[Made]:
        while not draft.is_done:
            draft = self.advance(draft)
        return draft

    def advance(self, draft: Draft[Made]) -> Draft[Made]:
        attempt = draft.attempt
        if attempt is None:
            return self._begin(self.neighbours)
        if attempt.done < len(attempt.jobs):
            jobs = attempt.jobs[attempt.done :][:_JOBS_A_PIECE]
            attempt.workshop.run(jobs)
            return replace(draft, attempt=replace(attempt, done=attempt.done + len(jobs)))
        factor = attempt.workshop.factor()
        verdict = self.judge(factor)
        verdict = verdict._replace(findings=jax.tree.map(hardware.to_host, verdict.findings))
        row = (len(draft.history) + 1, *map(float, verdict.findings[:4]))
        history, sizes = (*draft.history, row), (*draft.sizes, verdict.size)
        draft = replace(
            draft, factor=factor, verdict=verdict, history=history, sizes=sizes, is_done=True
        )
        return draft if verdict.size <= self.tol else self.improve(draft, self.tol)

    def _begin(self, neighbours: int) -> Draft[Made]:
        size = block_size(neighbours)
        build.require_room(
            self.dim // size, self.dim // size, size, neighbours, self.dtype, self.mesh
        )
        layout = self.layout_for(neighbours)
        blocks = np.arange(len(layout.members))
        plan = first_plan(layout, neighbours)
        workshop = build.Workshop(self.field, plan, self.dtype, self.mesh)
        attempt = Attempt(layout, [blocks], plan, workshop, workshop.jobs())
        return Draft(attempt, work=work_of(len(blocks), size, neighbours))

    def improve(self, draft: Draft[Made], goal: float) -> Draft[Made]:
        """The next attempt at an error of `goal`, or the same draft if none is worth making."""
        old, verdict = draft.attempt, draft.verdict
        if old is None or verdict is None or len(draft.sizes) >= _MOST_ATTEMPTS:
            return draft
        stalls = int(np.sum(np.divide(draft.sizes[1:], draft.sizes[:-1]) > _STALLED))
        m = old.plan.slot_size
        tiers = np.repeat(np.arange(len(old.numbers)), [len(each) for each in old.numbers])
        rises = np.minimum(doublings_needed(_errors(old, verdict) * 2**stalls / goal), _MOST_RISE)
        raised = np.minimum(tiers + rises, max(0, int(math.log2(MOST_NEIGHBOURS / m))))
        chosen = raised > tiers
        step = sum(work_of(1, old.layout.size, m * 2**n) for n in raised[chosen].tolist())
        foreseen = draft.work + step * attempts_needed(draft.sizes, goal)
        if not chosen.any() or stalls > 2:
            return draft
        if foreseen > self.budget:
            return replace(draft, budgets=(draft.budgets[0], foreseen))
        try:
            attempt = self._with_more(old, raised)
        except TooLargeError:
            return draft
        work, budgets = draft.work + step, (max(draft.budgets[0], foreseen), math.inf)
        return replace(draft, attempt=attempt, work=work, budgets=budgets, is_done=False)

    def _with_more(self, old: Attempt, raised: Int[np.ndarray, " blocks"]) -> Attempt:
        """Group `n` has `2ⁿ` slots a block. `raised` has each block's new group."""
        layout, m, every = old.layout, old.plan.slot_size, np.concatenate(old.numbers)
        tiers = np.repeat(np.arange(len(old.numbers)), [len(each) for each in old.numbers])
        groups, numbers, kept = [], [], []
        for tier in range(raised.max() + 1):
            risen = every[(raised == tier) & (tiers < tier)]
            parts: list[tuple[Group, np.ndarray]] = [
                (group_of(layout, risen, m * 2**tier, m), risen)
            ]
            if tier < len(old.numbers):
                kept.append(np.flatnonzero(raised[tiers == tier] == tier))
                parts.insert(0, take((old.plan.groups[tier], old.numbers[tier]), kept[-1]))
            group, own = jax.tree.map(lambda *tables: np.concatenate(tables), *parts)
            groups.append(group)
            numbers.append(own)
        plan = assemble(layout, groups, numbers, m)
        workshop = build.Workshop(self.field, plan, self.dtype, self.mesh)
        for tier, blocks in enumerate(kept):
            workshop.reuse(tier, np.arange(len(blocks)), old.workshop, (tier, blocks))
        return Attempt(layout, numbers, plan, workshop, workshop.jobs())


def _errors(attempt: Attempt, verdict: Verdict[Made]) -> Float[np.ndarray, " blocks"]:
    """What each block was seen to get wrong, or likely does: the search sees only a few."""
    members = np.concatenate([group.members for group in attempt.plan.groups])
    if not len(members):
        return np.zeros(0)
    seen = np.append(verdict.findings.by_site, 0)[members].max(1)
    misfit = np.asarray(attempt.workshop.parts.misfit)
    typical = np.sort(misfit)[-1 - len(misfit) // 200]
    return np.maximum(seen, misfit * (verdict.size / max(typical, 1e-30)))
