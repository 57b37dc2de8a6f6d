"""`Vecchia`'s options, and the sampler that builds its factor and draws from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend.aliases import Columns, Fields, Seed, Vector
from gaussjax._src.backend.memo import at_once
from gaussjax._src.backend.pytree import take
from gaussjax._src.inputs import parse
from gaussjax._src.linalg.accuracy import Error
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.base import Built, Method, Offer, Report, State, warn_of
from gaussjax._src.methods.direct import DirectPosition, DirectSampler, coupled_bias
from gaussjax._src.methods.integrand import Tally, tally_draws
from gaussjax._src.methods.request import Request, Status, Stream
from gaussjax._src.roots.base import Root
from gaussjax._src.roots.sparse.layout import NEIGHBOURS
from gaussjax._src.roots.sparse.plan import Plan, from_tables, to_tables
from gaussjax._src.roots.sparse.refine import MOST_NEIGHBOURS, sparse_seconds
from gaussjax._src.targets.approximation import Approximation, as_error
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.noise_map import Blueprint, may_have_nugget, with_noise
from gaussjax._src.targets.refinement import DEFAULT_TOL, Refinement, Refiner

# Finding the bias takes a second root and draws from both, and is this many times slower.
_BIAS_CHECK = 3


@dataclass(frozen=True)
class Vecchia(Method):
    """Draws from a sparse factor, in time and memory about linear in `d`. It needs points.

    Sites are ordered from coarse to fine, and each block of them is drawn given its neighbours
    among the earlier ones. The factor takes about 1.4 kB a site in float32.

    Args:
        tol: Add neighbours, first where the error is, until `error.max` and `error.local` are at
            most this. If that is out of reach, the run ends with a `ConvergenceWarning`.
        neighbors: A fixed number of neighbours in place of `tol`, as `jit`, `vmap` and `grad` need.
            A block shares them, so 256 cost about what 30 for each site do elsewhere. `error` is
            then measured when first read. Without it, `step` takes 256 for a traced target. A
            result's `method` shows the most that any block had. Passed back, it gives the same
            draws; or under `jit`, so many neighbours to every block.
    """

    tol: float = DEFAULT_TOL
    neighbors: int | None = None

    _needs_patience, _validity_work = True, 0
    _follows_tol = False  # though it shows its `neighbors`, as a result's does

    def __post_init__(self) -> None:
        count = None if self.neighbors is None else parse.as_count("neighbors", self.neighbors)
        vars(self).update(tol=parse.as_positive_float("tol", self.tol), neighbors=count)

    def _obstacle(self, request: Request) -> str | None:
        if request.model.spec.source.has_points:
            return None
        return (
            "method: Vecchia finds neighbours among points, and this target has none. Use Sweep() "
            "or Cholesky(), or build it with from_points and kernels.Custom."
        )

    def _seconds(self, work: Workload) -> float:
        return sparse_seconds(work)

    def _offer(self, request: Request, work: Workload) -> Offer:
        return Offer(self._seconds(work) * (_BIAS_CHECK if request.bias_limit < math.inf else 1))

    def _root(self, model: Model, blueprint: Blueprint | None = None) -> Built:
        if blueprint is None:
            latest, report = self._approximate(model)
        else:
            latest = Approximation.on(model, blueprint.plans[0])
            report = Report(latest.error, self)
        root = latest.root.trimmed()
        if not model.conditioned:
            return Built(root, report, None if model.spec.is_prior else Blueprint((root.plan,)))
        blueprint = blueprint or Blueprint((root.plan,), (), may_have_nugget(model))
        noisy, is_lost = with_noise(model, root, blueprint.has_nugget)
        return Built(noisy, report, blueprint, is_lost)

    def _approximate(self, model: Model) -> tuple[Approximation, Report]:
        sampler = self._at_work(Request(model, np.zeros(2, np.uint32), 1))
        position = sampler.start_ready()
        return position.work.finished, sampler.report(position)

    def _step(self, request: Request, state: State) -> Float[Array, "chains d"]:
        if request.model.is_traced:
            fixed = replace(self, neighbors=self.neighbors or NEIGHBOURS)
            return Method._step(fixed, request, state)
        with at_once():  # one root serves all the steps on a target
            latest, report = self._approximate(request.model)
        request.model.kept(self, lambda: warn_of(report))
        return latest.draw(request.stream(Stream.STEPS, 0), request.chains).T

    def _repeating(self, used: Method) -> Method:
        # Its plan depends on no key, and `used` has only the most neighbours of any block.
        return self

    def _sampler(self, request: Request) -> "VecchiaSampler":
        return VecchiaSampler(self, request)

    def __repr__(self) -> str:
        work = f"tol={self.tol!r}" if self.neighbors is None else f"neighbors={self.neighbors}"
        return f"Vecchia({work})"


Position = DirectPosition[Refinement]


class VecchiaSampler(DirectSampler[Refinement]):
    def __init__(self, method: Vecchia, request: Request) -> None:
        super().__init__(request, type(method).__name__, method.tol)
        if method.neighbors is None and request.is_traced:
            raise ValueError(
                "method: under jit, vmap or grad the work must be fixed, and tol decides it as the "
                "run goes. Pass Vecchia(neighbors=m); an ordinary call's result.method gives the m."
            )
        fixed = None if method._follows_tol and not request.is_traced else method.neighbors
        self.options, self.is_measured = method, fixed is None
        self.refiner = Refiner(self.model, method.tol, fixed, request.mesh, request.patience)

    def _begin(self) -> Refinement:
        return self.refiner.start()

    def start_ready(self, first: int = 0) -> Position:
        if self.request.is_traced:
            count = self.options.neighbors or NEIGHBOURS
            latest = Approximation.traced(self.model, count, self.request.mesh)
            return DirectPosition(Refinement(latest=latest, is_done=True), first, bias=0.0)
        position = self.start(first)
        while not self.is_ready(position):
            position = self.burn(position)
        return position

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> Position:
        position = self.start_ready()
        exact = Approximation.on(self.model, _all_base(position.work.finished.root.plan))
        return replace(position, work=replace(position.work, latest=exact))

    def burn(self, position: Position) -> Position:
        state = position.work
        if not state.is_done:
            return replace(position, work=self.refiner.advance(state))
        bias, limit = self._bias(position.work), self.request.bias_limit
        if bias > limit:
            better = self.refiner.improve(state, state.sizes[-1] * limit / bias)
            if not better.is_done:
                return replace(position, work=better)
        return replace(position, bias=bias)

    def _bias(self, work: Refinement) -> float:
        """How far half the neighbours move it: no less, so long as halving them doubles it."""
        request, ours = self.request, work.finished
        if not (work.sizes and request.bias_limit < math.inf and len(ours.root.misfit)):
            return 0.0
        poorer = Approximation.on(self.model, _halved(jax.device_get(ours.root.plan)), request.mesh)

        def pair(seed: Seed, count: int) -> list[Tally]:
            return [tally_draws(request.h, x.mean(), x.draw(seed, count)) for x in (ours, poorer)]

        return coupled_bias(request, pair)

    def shortfall(self, position: Position) -> str | None:
        state, tol = position.work, self.options.tol
        if not (state.is_done and state.sizes):
            return None
        cause = "cost more than sweeps" if state.is_over_budget else "not do"
        more = f", and more neighbours would {cause}"
        return self._missed(state.sizes[-1], tol, position.bias or 0, more)

    def mean(self, position: Position) -> Vector:
        return position.work.finished.mean()

    def root_of(self, position: Position) -> tuple[Root, bool]:
        return position.work.finished.root, not self.model.conditioned

    def warps(self, position: Position) -> list[Columns]:
        return position.work.finished.warps(
            self._seed(position), self.request.chains, position.first
        )

    def observe(self, position: Position, most: int) -> tuple[Position, Tally]:
        tally = tally_draws(self.request.h, self.mean(position), self.draws(position))
        return replace(position, kept=position.kept + 1), tally

    def report(self, position: Position) -> Report:
        state = position.work
        if state.latest is None:
            return Report(Error.unknown, self.options)
        if not state.history:
            return Report(state.latest.error, self.options)
        count = max(group.neighbours.shape[1] for group in state.latest.root.plan.groups)
        error = as_error(np.array(state.history), self.model.spec.dtype)
        vars(used := replace(self.options, neighbors=count)).update(_follows_tol=True)
        return Report(lambda: error, used, self._complaint(position, error))

    def _lack(self, position: Position, error: Error) -> str | None:
        tol = self.options.tol
        if not self.shortfall(position):
            return None
        if position.work.sizes[-1] <= tol:
            lack, goal = f"with a bias of {position.bias:.1e} in h", "atol"
        elif max(error.max, error.local) <= tol:
            lack, goal = "with a kriging mean that is less close than those", "tol"
        else:
            lack, goal = f"above tol = {tol:.1e}", "tol"
        return (
            f"{lack}: more neighbours, up to {MOST_NEIGHBOURS:,} and as memory allows, "
            f"would not get there. Use Sweep(), which suits many axes, or raise {goal}."
        )

    def status(self, position: Position) -> Status:
        state, attempt = position.work, position.work.attempt
        note = f"error.max {state.history[-1][1]:.1e}" if state.history else ""
        if attempt is None or state.is_done:
            return Status("planning" if attempt is None else "checking the bias", 0, 1, note)
        label = "adding neighbours" if state.history else "factorising"
        return Status(label, attempt.done, len(attempt.jobs) + 1, note)

    def _recipe(self, work: Refinement) -> Fields:
        figures = {"history": np.array(work.history), "sizes": np.array(work.sizes)}
        return figures | to_tables(work.finished.root.plan)

    def _remade(self, recipe: Fields) -> Refinement:
        latest = Approximation.on(self.model, from_tables(recipe), self.request.mesh)
        history, sizes = map(tuple, recipe["history"].tolist()), recipe["sizes"].tolist()
        return Refinement(latest=latest, history=tuple(history), sizes=tuple(sizes), is_done=True)


def _all_base(plan: Plan) -> Plan:
    """The plan of the dense root in the same order."""
    plan = jax.device_get(plan)
    writes = np.pad(plan.slots()[0], ((0, 1), (0, 0)), constant_values=plan.dim)
    sites = np.append(plan.base, writes[plan.steps.ravel()])
    order = sites[np.sort(np.unique(sites, return_index=True)[1])]
    none = take(plan.groups[0], slice(0))
    return replace(plan, base=order[order < plan.dim], groups=(none,), steps=plan.steps[:0])


def _halved(plan: Plan) -> Plan:
    groups = (
        replace(g, neighbours=g.neighbours[:, : g.neighbours.shape[1] // 2]) for g in plan.groups
    )
    return replace(plan, groups=tuple(groups), slot_size=plan.slot_size // 2)
