"""Giving each factor of a model a root, tightened until the draws' error meets a tolerance."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from gaussjax._src.backend import engine
from gaussjax._src.backend.aliases import Fields
from gaussjax._src.backend.memo import at_once
from gaussjax._src.backend.pytree import cached_property
from gaussjax._src.inputs import parse
from gaussjax._src.kriging.by_root import RootKriging
from gaussjax._src.kriging.predictor import Kriging
from gaussjax._src.linalg import costs
from gaussjax._src.targets import factor_roots
from gaussjax._src.targets.assembled import Assembled, audited_sites
from gaussjax._src.targets.factor_roots import Cost, FactorRoot
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.refinement import MEAN_ERROR
from gaussjax._src.targets.structure import structure_of

_LEVELS, _TIGHTENING = 4, 16  # each aims this many times lower, with larger windows round wells
_STALLED = 0.7  # a level that leaves this share of the error is not worth having, short of tol
# Under so many sites × observations, or so many for each normal, exact covariances spread sooner.
_FEW_ENTRIES, _FEW_ENTRIES_A_NORMAL = 2**24, 32
_AUDIT_SECONDS = 0.2  # of a posterior's search, however small
_AUDIT_DRAWS = 100  # that of a wide root takes about as long as so many


class OverBudgetError(Exception):
    """Another method would be quicker."""


@dataclasses.dataclass(frozen=True)
class Assembly:
    """A root, with what a model's own values make of it."""

    model: Model
    parts: Assembled
    tol: float
    level: int
    cost: Cost  # the most that it was ever foreseen to take
    history: tuple[tuple[float, ...], ...] = ()  # rows for an `Error`
    size: float = math.inf  # the largest figure that `tol` covers

    @cached_property
    def kriging(self) -> Kriging:
        """At the audited sites."""
        design = self.model.design().part(self.parts.audited.sites)
        return Kriging.of(self.parts.gap.kriging.solver, design)

    def measured(self, history: tuple[tuple[float, ...], ...]) -> "Assembly":
        figures = np.nan_to_num(np.asarray(self.parts.figures()), nan=np.inf).tolist()
        is_by_root = self.model.conditioned and self.parts.audit.leaks
        of_mean = self.parts.audit.of_mean(self.kriging) if is_by_root else 0.0
        size = max(figures[0], figures[3], float(np.nan_to_num(of_mean, nan=np.inf)) / MEAN_ERROR)
        found = copy.copy(self)  # which keeps what it has worked out
        vars(found).update(history=(*history, (len(history) + 1, *figures)), size=size)
        return found

    @cached_property
    def by_root(self) -> RootKriging | None:
        """Unless the exact covariances are quick, or the root's would be too far from them."""
        model, parts = self.model, self.parts
        if model.is_traced or not model.conditioned:
            return None
        (sites, beside, _), limit = parts.audited, MEAN_ERROR * self.tol
        few = max(_FEW_ENTRIES, _FEW_ENTRIES_A_NORMAL * parts.root.width)
        with at_once():
            if not parts.gap.kriging.solver.is_exact:
                return RootKriging.of(parts.root, model.design(), self.kriging, sites, beside[:0])
            if model.dim * model.observations < few or parts.trial_slip > limit:
                return None
            found = RootKriging.of(parts.root, model.design(), self.kriging, sites, beside)
            # Data slip by at most their whitened length times what a draw's typically do.
            length = abs(np.vdot(*engine.fetch((self.kriging.values, self.kriging.weights)))) ** 0.5
            is_near = length * parts.trial_slip <= limit
            return found if is_near or parts.size_of(found.slips(sites)) <= limit else None

    def export(self) -> Fields:
        return {
            f"{number}_{place}_{name}": item
            for number, term in enumerate(self.parts.terms)
            for place, factor in enumerate(term)
            for name, item in factor.recipe.items()
        } | {"level": self.level, "size": self.size, "history": np.array(self.history)}


@dataclasses.dataclass(frozen=True)
class Assembler:
    """With `prefers_fft` any lattice gets a torus, even where a dense factor would be quicker."""

    model: Model
    tol: float
    prefers_fft: bool
    can_afford: Callable[[Cost], bool] = lambda _: True

    def finished(self) -> Assembly:
        """The same whatever it can afford, or else `OverBudgetError`. This may be traced."""
        if self.model.is_traced:
            return self._at_level(0, Cost())

        def tightened() -> Assembly:
            latest = self._at_level(0, Cost()).measured(())
            while latest.size > self.tol and (better := self.improved(latest)):
                latest = better
            return latest

        found = self.model.kept((Assembly, self.tol, self.prefers_fft), tightened)
        self._require(found.cost)
        return found

    def improved(self, old: Assembly) -> Assembly | None:
        if any(x.is_short for term in old.parts.terms for x in term):
            return None
        new = old
        while new.level + 1 < _LEVELS and not all(x.is_final for t in new.parts.terms for x in t):
            new = self._at_level(new.level + 1, old.cost).measured(old.history)
            if new.size < _STALLED * old.size or new.size <= self.tol < old.size:
                return new
            if not self.model.conditioned:
                break
        return None

    def restored(self, fields: Fields) -> Assembly:
        history = tuple(map(tuple, fields["history"].tolist()))
        return dataclasses.replace(self.remade(fields), history=history, size=fields["size"])

    def remade(self, fields: Fields) -> Assembly:
        """By the choices that an earlier one made, unmeasured. This may be traced."""
        terms, cost = self._assemble(fields["level"], Cost(), fields)
        parts = Assembled(self.model.centred, terms)
        return Assembly(self.model, parts, self.tol, fields["level"], cost)

    def _require(self, cost: Cost) -> None:
        if not self.can_afford(cost):
            raise OverBudgetError

    def _at_level(self, level: int, earlier: Cost) -> Assembly:
        """The factors serve any noise, and their audit any values."""
        model, centred = self.model, self.model.centred
        key = Assembled, self.tol, self.prefers_fft, level, earlier, model.dtype, model.grain
        owner = model if model.is_traced else model.conditioner
        terms, cost = owner.kept(key, lambda: self._assemble(level, earlier))
        self._require(cost)
        parts = centred.kept(key, lambda: Assembled(centred, terms))
        return Assembly(model, parts, self.tol, level, cost)

    def _assemble(
        self, level: int, earlier: Cost, fields: Fields | None = None
    ) -> tuple[list[list[FactorRoot]], Cost]:
        model, structure = self.model.centred, structure_of(self.model.conditioner)
        ledger = _Ledger(self, earlier)
        sites = np.zeros(1, int) if model.conditioned else audited_sites(model.conditioner).sites
        must_be_fft = self.prefers_fft and len(structure.correlated) == 1
        model.require_valid(0)
        terms: list[list[FactorRoot]] = []
        for number, term in enumerate(structure.terms):
            terms.append([])
            widths = [factor.projection.places for factor in term]
            for place, factor in enumerate(term):
                builder = factor_roots.FactorChooser(
                    model,
                    factor,
                    self.tol / _TIGHTENING**level / len(term),
                    level,
                    self._nugget_share,
                    lambda numbering: numbering.of(sites, structure.shape).astype(np.int32),
                    functools.partial(ledger.propose, math.prod(widths) // widths[place]),
                )
                with at_once(factor.kernel, model.spec.source.origin):
                    if fields is None:
                        found = builder.best(term, self.prefers_fft, must_be_fft)
                    else:
                        prefix = f"{number}_{place}_"
                        own = (pair for pair in fields.items() if pair[0].startswith(prefix))
                        found = builder.again({name[len(prefix) :]: item for name, item in own})
                terms[-1].append(found)
                widths[place] = found.root.width
            factor_roots.require_room(math.prod(widths), model.dtype)
            ledger.spend(math.prod(widths), [factor.cost for factor in terms[-1]])
        return terms, ledger.most

    @cached_property
    def _nugget_share(self) -> float:
        if self.model.is_traced:
            return 0.0
        with at_once():
            variance = np.asarray(self.model.sketch().covariance.variance()).max()
        return float(
            parse.compact(np.asarray(self.model.spec.source.nugget)).min() / (variance or 1)
        )


class _Ledger:
    """The cost of an assembly so far, and the most that it has been foreseen to come to."""

    def __init__(self, assembler: Assembler, earlier: Cost) -> None:
        model, self._assembler, self.most = assembler.model, assembler, earlier
        self._node = factor_roots.node_seconds(model.dtype)
        self._spent = Cost(earlier.setup + _AUDIT_SECONDS * model.conditioned)
        self._passes = 1 if model.is_factorised else 2 * costs.SOLVE_ITERATIONS
        self._audit = _AUDIT_DRAWS * self._passes * model.conditioned

    def _with(self, setup: float, draw: float) -> Cost:
        cost = Cost(
            self._spent.setup + setup + self._audit * draw / 2,
            self._spent.draw + self._passes * draw,
        )
        self.most = Cost(*map(max, cost, self.most))
        self._assembler._require(self.most)
        return cost

    def propose(self, rest: int, setup: float, width: float) -> None:
        self._with(setup, rest * width * self._node)

    def spend(self, width: int, factors: list[Cost]) -> None:
        setup, passing = map(sum, zip(*factors, strict=True))
        self._spent = self._with(setup, width * (self._node + passing))
