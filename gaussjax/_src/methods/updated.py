"""Draws given linear data: those of any method, finished by an `Update`."""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gaussjax._src.backend import eager
from gaussjax._src.backend.aliases import Columns, Fields, Seed, Vector
from gaussjax._src.backend.pytree import without_gradient
from gaussjax._src.linalg.accuracy import Error, rounding_floor
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.base import BurnsIn, Method, Report, Sampler, burning
from gaussjax._src.methods.integrand import Tally, tally_draws
from gaussjax._src.methods.request import Request, Status, Stream
from gaussjax._src.methods.vecchia import Vecchia
from gaussjax._src.targets.approximation import as_error, first_error
from gaussjax._src.targets.linear_data import law_of_root, update_of, updated_error, updated_mean
from gaussjax._src.targets.refinement import DEFAULT_TOL

_MOST_TRIES = 4  # of a method, each with a tighter `tol` than the last
_MARGIN = 0.5  # of the error that would just do
_STALLED = 0.8  # a try that leaves this share of the error is the last
_ESTIMATE_DRAWS = 4  # from each chain, which may need a burn-in for every one


@dataclass(frozen=True)
class UpdatedPosition:
    inner: Any
    first: int = 0
    kept: int = 0
    tightened: Method | None = None  # the method at work, if the one that was asked fell short
    history: tuple[tuple[float, ...], ...] = ()  # rows for an `Error`
    bias: float | None = None  # None until the error has been judged

    @property
    def inner_first(self) -> int:
        return getattr(self.inner, "position", self.inner).first  # a relay's has the method's own


class UpdatedSampler(BurnsIn[UpdatedPosition]):
    """The data may leave so little open that a method's usual error shows. It is then tightened."""

    default_draws = least_draws = _ESTIMATE_DRAWS

    def __init__(
        self, request: Request, method: Method | None, make: Callable[[Any, Request], Sampler[Any]]
    ) -> None:
        super().__init__(request)
        self._tol: float | None = getattr(method, "tol", None) if method else DEFAULT_TOL
        is_fixed = getattr(method, "sweeps", None) or (
            isinstance(method, Vecchia) and method.neighbors and not method._follows_tol
        )
        self._tol = None if is_fixed or request.is_traced else self._tol
        inner = replace(request, integrand=None, bias_limit=math.inf, update=self._finish)
        self._inner = functools.cache(lambda tightened: make(tightened or method, inner))

    def _finish(self, columns: Columns, seed: Seed | None) -> Columns:
        update = update_of(self.model)
        return update.finish(columns) if seed is None else update.draws(columns, seed)

    def inner(self, position: UpdatedPosition) -> Any:
        return self._inner(position.tightened)

    def at(self, position: UpdatedPosition) -> "UpdatedSampler":
        own = copy.copy(self)  # in the precision of the method at work
        own.model = self.inner(position).at(position.inner).model
        own.request = replace(self.request, model=own.model)
        return own

    def start(self, first: int = 0, like: UpdatedPosition | None = None) -> UpdatedPosition:
        if like is None:
            return UpdatedPosition(self._inner(None).start(first), first)
        return replace(like, inner=self.inner(like).start(first, like.inner), first=first, kept=0)

    def start_ready(self, first: int = 0) -> UpdatedPosition:
        return UpdatedPosition(self._inner(None).start_ready(first), first, bias=0.0)

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> UpdatedPosition:
        raise NotImplementedError("mse_study takes no linear data")

    def is_ready(self, position: UpdatedPosition) -> bool:
        return position.bias is not None and not burning(self.inner(position), position.inner)

    def burn(self, position: UpdatedPosition) -> UpdatedPosition:
        if chains := burning(self.inner(position), position.inner):
            return replace(position, inner=chains.burn(position.inner))
        if self._tol is None:
            return replace(position, bias=0.0)
        error = self._measure(position)
        row = len(position.history) + 1, error.max, error.mean, error.wasserstein, error.local
        position = replace(position, history=(*position.history, tuple(map(float, row))))
        sizes = [max(row[1], row[4]) for row in position.history]
        bias = self._bias(position, sizes[-1])
        excess = max(sizes[-1] / self._tol, bias / self.request.bias_limit)
        report = self.inner(position).report(position.inner)
        is_stalled = len(sizes) > 1 and sizes[-1] > _STALLED * sizes[-2]
        if excess <= 1 or is_stalled or report.complaint or len(sizes) == _MOST_TRIES:
            return replace(position, bias=bias)
        own = report.measure()
        tighter = self._with_tol(report.method, _MARGIN * max(own.max, own.local) / excess)
        start = self._inner(tighter).start(position.first)
        return replace(position, inner=start, tightened=tighter)

    @staticmethod
    def _with_tol(used: Any, tol: float) -> Method:
        return replace(
            used, tol=tol, **{x: None for x in ("neighbors", "sweeps") if hasattr(used, x)}
        )

    def _measure(self, position: UpdatedPosition) -> Error:
        """A chain's own probes have been through the update, and an exact factor stays exact."""
        sampler = self.inner(position)
        if (found := sampler.root_of(position.inner)) is None:
            return sampler.report(position.inner).measure()
        model = sampler.at(position.inner).model.without_gradient()
        law = law_of_root(model, without_gradient(found[0]), found[1])
        return first_error(updated_error(model, law), model.spec.dtype)

    def _bias(self, position: UpdatedPosition, size: float) -> float:
        """How far `h` moves if every variance is off by twice the worst error."""
        if self.request.bias_limit == math.inf or size <= rounding_floor(np.float32):
            return 0.0
        draws, mean = self.draws(position), self.mean(position)
        a, b = (tally_draws(self.request.h, mean, draws * x).mean for x in (1, 1 + min(size, 1.0)))
        return float(np.abs(np.nan_to_num(b - a).mean(0)).max())

    def carry_over(self, position: UpdatedPosition) -> UpdatedPosition | None:
        size = max(position.history[-1][1::3]) if position.history else 0.0
        if (
            not self.is_ready(position)
            or (bias := self._bias(position, size)) > self.request.bias_limit
        ):
            return None
        return replace(position, bias=bias)

    def status(self, position: UpdatedPosition) -> Status:
        chains = burning(self.inner(position), position.inner)
        return chains.status(position.inner) if chains else Status("measuring the error", 0, 1)

    def mean(self, position: UpdatedPosition) -> Vector:
        return eager.converted(updated_mean(self.model), self.model.dtype)

    def warps(self, position: UpdatedPosition) -> list[Columns]:
        draws, seed = self.inner(position).draws(position.inner), self.request.stream(Stream.LINEAR)
        return [update_of(self.model).draws(draws, seed, position.inner_first)]

    def observe(self, position: UpdatedPosition, most: int) -> tuple[UpdatedPosition, Tally | None]:
        """Each of an estimate's draws is a new chain's."""
        if position.inner_first != (first := position.kept * self.request.chains):
            return replace(position, inner=self.inner(position).start(first, position.inner)), None
        tally = tally_draws(self.request.h, self.mean(position), self.draws(position))
        return replace(position, kept=position.kept + 1), tally

    def report(self, position: UpdatedPosition) -> Report:
        report, tol = self.inner(position).report(position.inner), self._tol
        if tol is None or not position.history:
            return report._replace(measure=functools.partial(self._measure, position))
        error, complaint = as_error(np.array(position.history), self.model.spec.dtype), None
        if missed := self._missed(max(error.max, error.local), tol, position.bias or 0):
            complaint = (
                f"{type(report.method).__name__} fell short given the linear data: {missed}. Give "
                "them more noise, raise tol or atol, or use another method."
            )
        method = self._with_tol(report.method, tol) if position.tightened else report.method
        return Report(lambda: error, method, complaint, report.change)

    def export(self, position: UpdatedPosition) -> Fields:
        own: Fields = {
            "first": position.first,
            "kept": position.kept,
            "history": np.array(position.history),
        }
        own |= {} if position.bias is None else {"bias": position.bias}
        if (method := position.tightened) is not None:
            own |= {"method": type(method).__name__, **vars(method)}
        inner = self.inner(position).export(position.inner)
        return inner | {f"linear/{name}": item for name, item in own.items() if item is not None}

    def restore(self, fields: Fields) -> UpdatedPosition:
        own = {x.removeprefix("linear/"): fields[x] for x in fields if x.startswith("linear/")}
        first, kept, history = (own.pop(name) for name in ("first", "kept", "history"))
        bias, kind = own.pop("bias", None), own.pop("method", None)
        method, history = kind and Method._kinds[kind](**own), tuple(map(tuple, history.tolist()))
        return UpdatedPosition(
            self._inner(method).restore(fields), first, kept, method, history, bias
        )
