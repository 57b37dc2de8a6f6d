"""Adding neighbours to a sparse root, until the error of a model's draws meets a tolerance."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jax.sharding import Mesh

from gaussjax._src.backend import engine
from gaussjax._src.backend.aliases import Numbers
from gaussjax._src.backend.exceptions import TooLargeError
from gaussjax._src.backend.rates import rates_in
from gaussjax._src.kriging.cells import Cells
from gaussjax._src.kriging.mean_error import MeanError, mean_error
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.sweeper import share_in_reach, sweep_seconds
from gaussjax._src.roots.dense import dense_seconds
from gaussjax._src.roots.sparse.build import require_factor_room
from gaussjax._src.roots.sparse.layout import NEIGHBOURS, block_size
from gaussjax._src.roots.sparse.refine import Attempt, Hardness, Start, screen, sparse_seconds
from gaussjax._src.targets.approximation import Approximation, at_most, factored_field, stored_dtype
from gaussjax._src.targets.model import Model, data_free, noise_free

DEFAULT_TOL = 1e-2
# The error seen in a kriging mean, in posterior standard deviations, for each unit of `tol`.
MEAN_ERROR = 2.0
# Three take any block to the most neighbours. The rest are for blocks that show late.
_MOST_ATTEMPTS = 8
# An attempt that leaves this share of the error has stalled, and the next aims twice as low.
_STALLED = 0.85
# A lean start that is off by up to this factor is refined once, at less cost than a new one.
_NEAR_MISS = 2.5
# Under this many seconds, finding out how hard a target is would cost more than it could save.
_NOT_WORTH_A_LOOK = 0.3
_KEPT_SHARE = 1 / 8  # of the free memory, that a first attempt may hold once it has been refined
# What an audit holds for each site at its peak, measured at 5e5 to 2e6 sites.
_PRIOR_AUDIT_BYTES, _POSTERIOR_AUDIT_BYTES = 200, 1400


@noise_free
def _start(model: Model, tol: float) -> Start:
    space, count, lean = model.conditioner.placed(), first_neighbours(tol), None
    # A posterior's errors are larger than its blocks' misfits show.
    if count == NEIGHBOURS and not model.conditioned:
        near = model.conditioner.neighbourhoods()
        lean = Start.lean(factored_field(model), space, near, tol, stored_dtype(model))
    return lean or Start.even(space, count)


@dataclass(frozen=True)
class Refinement:
    """How far a `Refiner` has got."""

    attempt: Attempt | None = None
    latest: Approximation | None = None  # the last that was finished
    by_site: Numbers | None = None  # where its error lies
    history: tuple[tuple[float, ...], ...] = ()  # rows for an `Error`
    sizes: tuple[float, ...] = ()  # of each attempt, the largest figure that `tol` covers
    work: float = 0.0
    is_done: bool = False
    budgets: tuple[float, float] = (0.0, math.inf)  # any between these would have led here too
    of_mean: MeanError | None = None  # in place of a history, where only moments are wanted

    @property
    def finished(self) -> Approximation:
        assert self.latest is not None
        return self.latest

    @property
    def is_over_budget(self) -> bool:
        return self.budgets[1] < math.inf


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


class Refiner:
    """With `neighbours`, it measures nothing. It gives up rather than take over `patience` s."""

    def __init__(
        self,
        model: Model,
        tol: float = DEFAULT_TOL,
        neighbours: int | None = None,
        mesh: Mesh | None = None,
        patience: float = math.inf,
    ) -> None:
        self.model, self.tol, self.neighbours, self.mesh = model, tol, neighbours, mesh
        # In the units of `work_of`.
        self.budget = patience / rates_in(np.float32).batched if patience < math.inf else patience
        # Only a solve by the root itself makes its error hang on the values.
        self._owner = model.centred if model.is_factorised else model
        self._is_prior = not (model.conditioned or neighbours)  # and so its misfits are its errors
        self._options = tol, neighbours, mesh and mesh.device_ids

    def _audit_bytes(self) -> int:
        a_site = _POSTERIOR_AUDIT_BYTES if self.model.conditioned else _PRIOR_AUDIT_BYTES
        return 0 if self.neighbours else a_site * (self.model.dim + self.model.observations)

    def _kept(self) -> dict[str, Refinement]:
        return self._owner.latest(Refiner, self._options, dict)

    def _attempts(self) -> dict[tuple[bytes, ...], Attempt]:
        """The first and the last that were finished, for any values and noise."""
        model = self.model
        inputs = self._options, model.dtype.itemsize, model.grain
        return model.conditioner.latest(Attempt, inputs, dict) if model.conditioned else {}

    def start(self) -> Refinement:
        """Another's work only if this would come to the same: no result may hang on others."""
        known = self._kept().get("finished", Refinement())
        least, most = known.budgets
        if least > self.budget or (self.budget >= most and known.is_over_budget):
            return Refinement()
        if known.latest is None or known.latest.model is self.model:
            return known
        return replace(known, latest=Approximation.of(self.model, known.latest.root))

    def finish(self, state: Refinement) -> Refinement:
        while not state.is_done:
            state = self.advance(state)
        return state

    def advance(self, state: Refinement) -> Refinement:
        attempt = state.attempt
        if attempt is None:
            return self._begin()
        if attempt.done < len(attempt.jobs):
            return replace(state, attempt=attempt.advance())
        if self._is_prior and not (state.sizes or self._is_lean(attempt)):
            better = self._next(state, attempt, attempt.plainly_needed(self.tol), 1)
            if better.attempt is not attempt:
                return better
        latest = Approximation.of(self.model, attempt.root)
        has_met_tol = bool(state.sizes) and min(state.sizes) <= self.tol
        state = replace(state, latest=latest, is_done=True)
        state = state if self.neighbours else self._judge(state, latest)
        if not has_met_tol:  # beyond, it is refined for one estimate's bias
            self._keep(attempt, state)
        return state

    def _keep(self, attempt: Attempt, state: Refinement) -> None:
        attempts = self._attempts()
        if state.is_done:
            for path in set(attempts) - {()}:
                attempts.pop(path, None)
        is_small = attempt.builder.nbytes < _KEPT_SHARE * engine.free_memory()
        if state.is_done or (is_small and not attempt.path):
            attempts[attempt.path] = attempt
        if state.is_done and state.of_mean is None:
            self._kept()["finished"] = state

    def _judge(self, state: Refinement, latest: Approximation) -> Refinement:
        audit = latest.audit()
        found, of_mean = audit.findings, audit.of_mean(latest.kriging) if latest.kriging else 0.0
        size = float(np.max([found.worst, found.local, of_mean / MEAN_ERROR]))
        history = (*state.history, (len(state.history) + 1, *map(float, found[:4])))
        state = replace(state, by_site=found.by_site, history=history, sizes=(*state.sizes, size))
        return state if size <= self.tol else self.improve(state, self.tol)

    def _begin(self) -> Refinement:
        model, dtype, fixed = self.model, stored_dtype(self.model), self.neighbours
        # The blocks are factorised anyway, and refuse what this sample of sites misses.
        model.require_valid(0)
        if (attempt := self._attempts().get(())) is None:
            count = first_neighbours(self.tol) if fixed is None else at_most(model, fixed)
            size, spare = block_size(count), self._audit_bytes()
            blocks = (model.dim + model.observations) // size
            require_factor_room(blocks, blocks, size, count, dtype, self.mesh, spare)
            space = model.conditioner.placed()
            start = Start.even(space, count) if fixed else _start(model, self.tol)
            if self._is_prior and start.slot_size == NEIGHBOURS and self.tol <= DEFAULT_TOL:
                start = start.as_hard_as(_hardness(model, self.tol))
            attempt = Attempt.first(factored_field(model), start, dtype, self.mesh, spare)
        return Refinement(attempt, work=attempt.work(attempt.tiers()))

    def improve(self, state: Refinement, goal: float) -> Refinement:
        """The next attempt at an error of `goal`, or a finished state if none is worth making."""
        old, sizes = state.attempt, state.sizes
        if old is None or state.by_site is None or len(sizes) >= _MOST_ATTEMPTS:
            return state
        if self._is_lean(old) and (len(sizes) > 1 or sizes[-1] > _NEAR_MISS * goal):
            return self._afresh(state, old)
        stalls = int(np.sum(np.divide(sizes[1:], sizes[:-1]) > _STALLED))
        raised = old.raised(state.by_site, sizes[-1], goal / 2**stalls)
        return state if stalls > 2 else self._next(state, old, raised, attempts_needed(sizes, goal))

    def _is_lean(self, attempt: Attempt) -> bool:
        return attempt.plan.slot_size < first_neighbours(self.tol)

    def _next(
        self, state: Refinement, old: Attempt, raised: np.ndarray, attempts: float
    ) -> Refinement:
        """With the blocks in those groups, if so many such steps are within the budget."""
        if not (step := old.work(raised[raised > old.tiers()])):
            return state
        foreseen = state.work + step * attempts
        if foreseen > self.budget:
            return replace(state, budgets=(state.budgets[0], foreseen))
        try:
            attempt = self._attempts().get(old.path_to(raised)) or old.with_more(raised)
        except TooLargeError:
            return state
        work, budgets = state.work + step, (max(state.budgets[0], foreseen), math.inf)
        return replace(state, attempt=attempt, work=work, budgets=budgets, is_done=False)

    def _afresh(self, state: Refinement, old: Attempt) -> Refinement:
        """A target that is less easy than it looked gets the usual start, which refines better."""
        start = Start.even(self.model.conditioner.placed(), first_neighbours(self.tol))
        field, dtype = old.builder.field, old.builder.dtype
        try:
            attempt = Attempt.first(field, start, dtype, self.mesh, self._audit_bytes())
        except TooLargeError:
            return state
        return replace(state, attempt=attempt, work=attempt.work(start.tiers), is_done=False)


class MomentRefiner(Refiner):
    """For a posterior's means and variances alone, which need far less measuring than draws do."""

    def start(self) -> Refinement:
        return Refinement()

    def _audit_bytes(self) -> int:
        return 0

    def _judge(self, state: Refinement, latest: Approximation) -> Refinement:
        assert latest.kriging is not None
        order = np.argsort(-np.asarray(latest.root.misfit), kind="stable")
        model, suspects = self.model, np.asarray(latest.root.suspect)[order]
        found = mean_error(latest.kriging, model.prior(), cells_of(model), suspects)
        by_site = self.tol * found.excess
        sizes = (*state.sizes, float(by_site.max()))
        state = replace(state, by_site=by_site, sizes=sizes, of_mean=found)
        return state if sizes[-1] <= self.tol else self.improve(state, self.tol)


@data_free
def cells_of(model: Model) -> Cells:
    return Cells(model.law.precise().prior(), model.conditioner.placed(), model.dim, model.dtype)


def workload(model: Model, draws: int, may_look: bool = True) -> Workload:
    work = Workload(model.dim, model.observations, draws, model.dtype, model.is_factorised)
    if not model.spec.source.has_points:
        return work._replace(sparse_work=math.inf)
    if not may_look:
        return work
    if min(dense_seconds(work), sweep_seconds(work)) < min(sparse_seconds(work), _NOT_WORTH_A_LOOK):
        return work
    sparse_work, sweeps, *_ = _hardness(model, DEFAULT_TOL)
    return work._replace(sparse_work=sparse_work, sweeps=sweeps, reach=_reach(model))


@noise_free
def _reach(model: Model) -> float:
    return share_in_reach(factored_field(model))


@noise_free
def _hardness(model: Model, tol: float) -> Hardness:
    return screen(factored_field(model), _start(model, tol), tol, stored_dtype(model))
