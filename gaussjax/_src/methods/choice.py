"""What `method=None` means: the quickest method by its own account, with sweeps to fall back on."""

import contextlib
import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gaussjax._src.backend.aliases import Columns, Fields, Vector
from gaussjax._src.backend.exceptions import SingularError, TooLargeError
from gaussjax._src.backend.pytree import cached_property
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.base import BurnsIn, Method, Offer, Report, Request, Sampler, Status
from gaussjax._src.methods.integrand import Tally
from gaussjax._src.methods.sweep import Sweep, SweepPosition, SweepSampler
from gaussjax._src.targets.approximation import workload


def as_method(method: object) -> Method | None:
    if method is None or isinstance(method, Method):
        return method
    raise ValueError(
        "method must be Circulant(), Kronecker(), Vecchia(), Sweep(), Coordinate(), Cholesky() or "
        f"None, not {method!r}. Mind the parentheses."
    )


def make_sampler(
    method: Method | None, request: Request, draws: int, earlier: type[Method] | None = None
) -> Sampler[Any]:
    """The sampler of `method`, or of the quickest method that can make about `draws` draws.

    A resumed run keeps its `earlier` choice, which hung on the release and on the memory then free.
    """
    if method is None and earlier is not None and not earlier._may_fall_short:
        method = earlier()
    if method is not None:
        return method._at_work(request)
    if request.is_traced:
        raise ValueError(
            "method: under jit, vmap or grad the work must be fixed in advance, so name a method, "
            "such as Sweep(sweeps=2) or Vecchia(neighbors=256)."
        )
    if earlier is None:  # a look at how hard the target is would take longer than such a method
        best = _by_offer(request, workload(request.model, draws, may_look=False))[0]
        if best[1].is_firm:
            return best[0]._at_work(request)
    work = workload(request.model, draws)
    request = replace(request, patience=Sweep()._seconds(work))
    for choice in dict(_by_offer(request, work)) if earlier is None else [earlier()]:
        with contextlib.suppress(SingularError):
            sampler = choice._at_work(request)
            return Fallback(choice, sampler) if choice._may_fall_short else sampler
    return Sweep()._at_work(request)


def _may_bid(kind: type[Method]) -> bool:
    """A subclass of a working method bids only with an offer of its own."""
    is_new = "_offer" in vars(kind) or inspect.isabstract(kind.__base__)
    return is_new and not inspect.isabstract(kind)


def _by_offer(request: Request, work: Workload) -> list[tuple[Method, Offer]]:
    """The methods that apply, the best first."""
    ranked: list[tuple[Method, Offer]] = []
    kinds = (kind for kind in Method._kinds.values() if _may_bid(kind))
    for method in (kind() for kind in sorted(kinds, key=lambda kind: kind._bids_last)):
        best = min((offer.seconds for _, offer in ranked), default=math.inf)
        if not method._bids_last and method._obstacle(request):
            continue
        if offer := method._offer(replace(request, patience=best), work):
            ranked.append((method, offer))
    ranked.sort(key=lambda bid: bid[1].seconds)
    if len(ranked) > 1 and ranked[0][1].gives_way and ranked[1][1].is_exact:
        ranked[:2] = ranked[1::-1]
    return ranked


class Fallback(BurnsIn[Any]):
    """A method's sampler, and sweeps if it falls short. A position's kind says which is at work."""

    def __init__(self, method: Method, sampler: Sampler[Any]) -> None:
        assert isinstance(sampler, BurnsIn)
        super().__init__(sampler.request)
        self._first, self._name = sampler, type(method).__name__
        self.default_draws, self.least_draws = sampler.default_draws, sampler.least_draws

    @cached_property
    def _sweep(self) -> SweepSampler:
        return Sweep()._sampler(self.request)

    def _at(self, position: object) -> BurnsIn[Any]:
        return self._sweep if isinstance(position, SweepPosition) else self._first

    def burn(self, position: Any) -> Any:
        sampler = self._at(position)
        try:
            position = sampler.burn(position)
            reason = sampler.shortfall(position)
        except TooLargeError:
            if sampler is not self._first:
                raise
            reason = "its factor would not fit in memory"
        if reason is None:
            return position
        return replace(self._sweep.start(), change=f"Sweep took over from {self._name}: {reason}")

    def start(self, first: int = 0, like: Any = None) -> Any:
        return self._at(like).start(first, like)

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> Any:
        return self._first.start_exactly(draw)

    def is_ready(self, position: Any) -> bool:
        return self._at(position).is_ready(position)

    def status(self, position: Any) -> Status:
        return self._at(position).status(position)

    def carry_over(self, position: Any) -> Any:
        return self._at(position).carry_over(position)

    def mean(self, position: Any) -> Vector:
        return self._at(position).mean(position)

    def draws(self, position: Any) -> Columns:
        return self._at(position).draws(position)

    def observe(self, position: Any, most: int) -> tuple[Any, Tally | None]:
        return self._at(position).observe(position, most)

    def report(self, position: Any) -> Report:
        return self._at(position).report(position)

    def export(self, position: Any) -> Fields:
        return self._at(position).export(position)

    def restore(self, fields: Fields) -> Any:
        return self._first.restore(fields)  # a run that fell back resumes as plain sweeps
