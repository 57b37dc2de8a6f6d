"""`Vecchia`'s options, and the sampler that builds its factor and draws from it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax import Array
from jaxtyping import Float

from gaussjax._src import inputs, precision
from gaussjax._src.accuracy import Error, rounding_floor
from gaussjax._src.aliases import Columns, Tree, Vector
from gaussjax._src.exceptions import ConvergenceWarning, warn
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.sparse.layout import NEIGHBOURS
from gaussjax._src.linalg.sparse.plan import from_tables, to_tables
from gaussjax._src.linalg.sparse.refine import MOST_NEIGHBOURS, Draft, Refiner
from gaussjax._src.methods.base import CHEAP_SITES, BurnsIn, Method, Report, State, Status
from gaussjax._src.methods.integrand import Tally, tally_draws
from gaussjax._src.methods.request import Request, Stream
from gaussjax._src.methods.vecchia import coupling
from gaussjax._src.methods.vecchia.coupling import Drawer
from gaussjax._src.pytree import cached_property, concretely, has_tracer
from gaussjax._src.records import Fields
from gaussjax._src.targets import approximation, moments
from gaussjax._src.targets.approximation import DEFAULT_TOL
from gaussjax._src.targets.kriging import Kriging


@dataclasses.dataclass(frozen=True)
class Vecchia(Method):
    """Draws from a sparse factor, in time and memory about linear in `d`. It needs points.

    Sites are ordered from coarse to fine, and each block of them is drawn given its neighbours
    among the earlier ones. The factor takes about 1.4 kB a site in float32.

    Args:
        tol: Add neighbours, first where the error is, until `error.max` and `error.local` are at
            most this. If that is out of reach, the run ends with a `ConvergenceWarning`.
        neighbors: A fixed number of neighbours in place of `tol`, as `jit`, `vmap` and `grad` need.
            A block shares them, so 256 cost about what 30 for each site do elsewhere. `error` is
            then measured when first read. Without it, `step` takes 256 for a traced target.
    """

    tol: float = DEFAULT_TOL
    neighbors: int | None = None

    _validity_work = 0

    def __post_init__(self) -> None:
        count = None if self.neighbors is None else inputs.as_count("neighbors", self.neighbors)
        vars(self).update(tol=inputs.as_positive_float("tol", self.tol), neighbors=count)

    def _step(self, request: Request, state: State) -> Float[Array, "chains d"]:
        if has_tracer(request.model):
            fixed = replace(self, neighbors=self.neighbors or NEIGHBOURS)
            return Method._step(fixed, request, state)
        # One factor serves all the steps on a target.
        known = vars(request.model).setdefault("_remembered_steps", {})
        if self not in known:
            with concretely(), precision.scope():
                sampler = VecchiaSampler(self, replace(request, seed=np.zeros(2, np.uint32)))
                position = sampler.finished()
                if complaint := sampler.report(position).complaint:
                    warn(complaint, ConvergenceWarning)
                known[self] = sampler.drawer(position)
        return known[self].draw(request.stream(Stream.STEPS, 0), 0, request.chains).T

    def _repeating(self, used: Method) -> Method:
        # Its plan depends on no key, and `used` has only the most neighbours of any block.
        return self

    def _sampler(self, request: Request) -> "VecchiaSampler":
        return VecchiaSampler(self, request)

    def __repr__(self) -> str:
        work = f"tol={self.tol!r}" if self.neighbors is None else f"neighbors={self.neighbors}"
        return f"Vecchia({work})"


@dataclasses.dataclass(frozen=True)
class VecchiaPosition:
    draft: Draft[Kriging | None]
    first: int = 0
    kept: int = 0
    bias: float | None = None  # None until it has been checked
    is_for_bias: bool = False  # whether `h` has asked for more neighbours than `tol` did


class VecchiaSampler(BurnsIn[VecchiaPosition]):
    """Its burn-in builds the factor. Draws are then independent."""

    def __init__(self, method: Vecchia, request: Request, budget: float = math.inf) -> None:
        super().__init__(request)
        if method.neighbors is None and request.is_traced:
            raise ValueError(
                "method: under jit, vmap or grad the work must be fixed, and tol decides it as the "
                "run goes. Pass Vecchia(neighbors=m); an ordinary call's result.method gives the m."
            )
        approximation.require_space(self.model)
        self.options, self.budget = method, budget
        # The kriging mean needs the very same factor, so it is built once for both.
        self.is_shared = (
            method == Vecchia() and request.mesh is None and not self.model.is_factorised
        )
        if self.model.dim + self.model.observations > CHEAP_SITES:
            self.default_draws, self.least_draws = 4, 1

    @cached_property
    def refiner(self) -> Refiner[Kriging | None]:
        options, mesh = self.options, self.request.mesh
        return approximation.refiner(self.model, options.tol, options.neighbors, mesh, self.budget)

    def start(self, first: int = 0, like: VecchiaPosition | None = None) -> VecchiaPosition:
        if like is not None:
            return replace(like, first=first, kept=0)
        draft = moments.shared_draft(self.model, self.budget) if self.is_shared else Draft()
        return VecchiaPosition(draft, first)

    def finished(self) -> VecchiaPosition:
        position = self.start()
        while not self.is_ready(position):
            position = self.burn(position)
        return position

    def start_ready(self) -> VecchiaPosition:
        if not self.request.is_traced:
            return self.finished()
        count = self.options.neighbors or NEIGHBOURS
        factor = approximation.traced_factor(self.model, count, self.request.mesh)
        return VecchiaPosition(approximation.unmeasured(self.model, factor), bias=0.0)

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> VecchiaPosition:
        position = self.finished()
        exact = coupling.exact_factor(self.model, self.drawer(position).factor)
        return replace(position, draft=approximation.unmeasured(self.model, exact))

    def is_ready(self, position: VecchiaPosition) -> bool:
        return position.draft.is_done and position.bias is not None

    def burn(self, position: VecchiaPosition) -> VecchiaPosition:
        draft = position.draft
        if not draft.is_done:
            draft = self.refiner.advance(draft)
            if draft.is_done and self.is_shared and not position.is_for_bias:
                moments.shared_drafts(self.model)[:] = [draft]
            return replace(position, draft=draft)
        bias, limit = self._bias(position), self.request.bias_limit
        if bias > limit:
            better = self.refiner.improve(draft, draft.sizes[-1] * limit / bias)
            if not better.is_done:
                return replace(position, draft=better, is_for_bias=True)
        return replace(position, bias=bias)

    def _bias(self, position: VecchiaPosition) -> float:
        if self.request.bias_limit == math.inf or self.options.neighbors is not None:
            return 0.0
        return coupling.measure_bias(self.request, self.drawer(position))

    def falls_short(self, position: VecchiaPosition) -> bool:
        """Whether the factor is finished, and misses `tol` or the limit on the bias."""
        draft = position.draft
        if not draft.is_done or self.options.neighbors is not None:
            return False
        return (
            not draft.sizes[-1] <= self.options.tol
            or (position.bias or 0) > self.request.bias_limit
        )

    def shortfall(self, position: VecchiaPosition) -> str:
        """In a few words, why it `falls_short`."""
        size, tol = position.draft.sizes[-1], self.options.tol
        if size <= tol:
            return f"it left a bias of {position.bias:.1e} in h"
        cause = "cost more than sweeps" if position.draft.budgets[1] < math.inf else "not do"
        return f"its error stayed at {size:.1e}, above {tol:g}, and more neighbours would {cause}"

    def carry_over(self, position: VecchiaPosition) -> VecchiaPosition | None:
        bias = self._bias(position)
        return replace(position, bias=bias) if bias <= self.request.bias_limit else None

    def drawer(self, position: VecchiaPosition) -> Drawer:
        factor, verdict = position.draft.factor, position.draft.verdict
        assert factor is not None and verdict is not None
        return Drawer(self.model, factor, verdict.made)

    def mean(self, position: VecchiaPosition) -> Vector:
        return self.drawer(position).mean()

    def draws(self, position: VecchiaPosition) -> Columns:
        seed = self.request.stream(Stream.STEPS, position.kept)
        return self.drawer(position).draw(seed, position.first, self.request.chains)

    def observe(self, position: VecchiaPosition, most: int) -> tuple[VecchiaPosition, Tally]:
        tally = tally_draws(self.request.h, self.mean(position), self.draws(position))
        return replace(position, kept=position.kept + 1), tally

    def report(self, position: VecchiaPosition) -> Report:
        draft, dtype = position.draft, self.model.given.dtype
        if draft.factor is None:
            return Report(Error.unknown, self.options)
        if self.options.neighbors is not None:
            return Report(
                functools.partial(approximation.error_of, self.model, draft.factor), self.options
            )
        count = max(group.neighbours.shape[1] for group in draft.factor.plan.groups)
        measure = functools.partial(approximation.as_error, np.array(draft.history), dtype)
        return Report(measure, replace(self.options, neighbors=count), self._complaint(position))

    def _complaint(self, position: VecchiaPosition) -> str | None:
        tol, dtype = self.options.tol, self.model.given.dtype
        if not self.falls_short(position) and tol >= rounding_floor(dtype):
            return None
        error = approximation.as_error(np.array(position.draft.history), dtype)
        reached = (
            f"Vecchia stopped at error.max = {error.max:.1e} and error.local = {error.local:.1e}"
        )
        if tol < rounding_floor(dtype):
            return f"{reached}: tol = {tol:.1e} is below what {dtype} can deliver. Raise tol."
        if position.draft.sizes[-1] <= tol:
            lack, goal = f"with a bias of {position.bias:.1e} in h", "atol"
        elif max(error.max, error.local) <= tol:
            lack, goal = "with a kriging mean that is less close than those", "tol"
        else:
            lack, goal = f"above tol = {tol:.1e}", "tol"
        return (
            f"{reached}, {lack}: more neighbours, up to {MOST_NEIGHBOURS:,} and as memory allows, "
            f"would not get there. Use Sweep(), which suits many axes, or raise {goal}."
        )

    def status(self, position: VecchiaPosition) -> Status:
        draft, attempt = position.draft, position.draft.attempt
        note = (
            f"error.max {draft.history[-1][1]:.1e}"
            if draft.history and not self.options.neighbors
            else ""
        )
        if attempt is None or draft.is_done:
            return Status("planning" if attempt is None else "checking the bias", 0, 1, note)
        label = "adding neighbours" if draft.history else "factorising"
        return Status(label, attempt.done, len(attempt.jobs) + 1, note)

    def export(self, position: VecchiaPosition) -> Fields:
        """The plan, and not the factor, which is a hundred times larger and follows from it."""
        fields: Fields = {"first": position.first, "kept": position.kept}
        draft = position.draft
        if draft.factor is None or position.bias is None:
            return fields
        figures = {"history": np.array(draft.history), "sizes": np.array(draft.sizes)}
        return {**fields, **figures, "bias": position.bias, **to_tables(draft.factor.plan)}

    def restore(self, fields: Fields) -> VecchiaPosition:
        if "bias" not in fields:
            return self.start()
        saved: Tree = fields
        factor = approximation.factor_on(self.model, from_tables(fields), self.request.mesh)
        history, sizes = (
            tuple(map(tuple, saved["history"].tolist())),
            tuple(saved["sizes"].tolist()),
        )
        draft = replace(approximation.unmeasured(self.model, factor), history=history, sizes=sizes)
        return VecchiaPosition(draft, saved["first"], saved["kept"], saved["bias"])
