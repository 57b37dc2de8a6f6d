"""What `method=None` means: the quickest method by its own account, or else the next."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend.aliases import Columns, Fields, Vector
from gaussjax._src.backend.exceptions import SingularError, TooLargeError
from gaussjax._src.backend.pytree import cached_property
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.base import (
    BurnsIn,
    Method,
    Offer,
    Report,
    Sampler,
    Turn,
    burning,
    is_near_enough,
)
from gaussjax._src.methods.integrand import Tally
from gaussjax._src.methods.request import Request, Status
from gaussjax._src.methods.sweep import Sweep
from gaussjax._src.methods.updated import UpdatedSampler
from gaussjax._src.roots.base import Root
from gaussjax._src.targets.refinement import workload
from gaussjax._src.targets.working_precision import model_for

_MUCH_CLOSER = 2  # an earlier method is worth running again if it left so many times less error


def as_method(method: object) -> Method | None:
    if method is None or isinstance(method, Method):
        return method
    cure = "Mind the parentheses." if isinstance(method, type) else ""
    if isinstance(method, str):
        word = method.casefold()
        named = [name for name in Method._kinds if name.casefold() == word]
        cure = f"Pass gaussjax.{named[0]}() itself, not its name." if named else ""
        if word.startswith(("kahal", "paper")):
            cure = "Kahalé's chain is gaussjax.Coordinate(), and in blocks gaussjax.Sweep()."
    raise ValueError(
        "method must be Circulant(), Kronecker(), Vecchia(), Sweep(), Coordinate(), Cholesky() or "
        f"None, not {method!r}. {cure}".strip()
    )


def make_sampler(
    method: Method | None, request: Request, draws: int, earlier: type[Method] | None = None
) -> Sampler[Any]:
    """The sampler of `method`, or of the quickest method that can make about `draws` draws.

    A resumed run keeps its `earlier` choice, which hung on the release and on the memory then free.
    """
    if request.model.spec.linear is not None and request.update is None:
        return UpdatedSampler(
            request, method, functools.partial(make_sampler, draws=draws, earlier=earlier)
        )
    if method is not None:
        return method._at_work(request)
    if request.is_traced:
        raise ValueError(
            "method: under jit, vmap or grad the work must be fixed in advance, so name a method, "
            "such as Sweep(sweeps=2) or Vecchia(neighbors=256)."
        )
    return Relay(request, draws, earlier)


def _may_bid(kind: type[Method]) -> bool:
    """A subclass of a working method bids only with an offer of its own."""
    is_new = "_offer" in vars(kind) or inspect.isabstract(kind.__base__)
    return is_new and not inspect.isabstract(kind)


def _by_offer(
    request: Request, work: Workload, tried: Collection[str] = ()
) -> list[tuple[Method, Offer]]:
    """The methods that apply and have not been tried, the best first."""
    ranked: list[tuple[Method, Offer]] = []
    kinds = (kind for name, kind in Method._kinds.items() if _may_bid(kind) and name not in tried)
    for method in (kind() for kind in sorted(kinds, key=lambda kind: kind._turn)):
        best = min((offer.seconds for _, offer in ranked), default=math.inf)
        if best <= 0 and method._turn is not Turn.FIRST:
            break
        if method._turn is not Turn.LAST and method._obstacle(request):
            continue
        if offer := method._offer(replace(request, patience=best), work):
            ranked.append((method, offer))
    ranked.sort(key=lambda bid: bid[1].seconds)
    if len(ranked) > 1 and ranked[0][1].gives_way and ranked[1][1].is_exact:
        ranked[:2] = ranked[1::-1]
    return ranked


def _plain_choice(request: Request, draws: int) -> Method | None:
    """A method with a firm offer, which a look at how hard the target is would take longer than."""
    method, offer = _by_offer(request, workload(request.model, draws, may_look=False))[0]
    return method if offer.is_firm or offer.seconds <= 0 else None


def first_choice(request: Request, draws: int) -> Method:
    """What the default would begin with."""
    return _plain_choice(request, draws) or _by_offer(request, workload(request.model, draws))[0][0]


@dataclass(frozen=True)
class Leg:
    """Where a `Relay` has got to."""

    name: str  # of the method at work
    position: Any
    tried: tuple[tuple[str, float], ...] = ()  # the methods that fell short, with their errors
    change: str | None = None  # as in `Report`
    is_final: bool = False  # whether it is too late for another to take over


class Relay(BurnsIn[Leg]):
    """The best method's sampler, and the next one's whenever that falls short.

    If all do, the run ends with the closest, and with its warning.
    """

    def __init__(self, request: Request, draws: int, earlier: type[Method] | None) -> None:
        super().__init__(request)
        self._draws, self._earlier = draws, earlier
        self._samplers: dict[tuple[str, bool], Sampler[Any]] = {}
        self._first = self._choose() if earlier is None else earlier.__name__
        first = self._sampler(self._first)
        self.default_draws, self.least_draws = first.default_draws, first.least_draws

    def _choose(self) -> str:
        if method := _plain_choice(self.request, self._draws):
            with contextlib.suppress(SingularError):
                self._sampler(name := type(method).__name__)
                return name
            return self._next([name]) or Sweep.__name__
        return self._next(()) or Sweep.__name__

    @cached_property
    def _afresh(self) -> Request:
        """The request of a method that no checkpoint or earlier estimate binds."""
        return replace(self.request, model=model_for(self.model.law), is_resumed=False)

    def _sampler(self, name: str, tried: Collection[str] = ()) -> Sampler[Any]:
        method = Method._kinds[name]()
        key = name, method._needs_patience and Sweep.__name__ not in tried
        if key not in self._samplers:
            request = self.request if type(method) is self._earlier else self._afresh
            if key[1]:
                work = workload(request.model, self._draws)
                request = replace(request, patience=Sweep()._seconds(work))
            self._samplers[key] = method._at_work(request)
        return self._samplers[key]

    def _next(self, tried: Collection[str], latest: tuple[str, float] | None = None) -> str | None:
        """None if no method is left, or none is worth its time after the `latest` and its error."""
        request = self._afresh
        work = workload(request.model, self._draws)
        passed = set(tried)
        while (ranked := _by_offer(request, work, passed)) and ranked[0][1].seconds < math.inf:
            if latest and is_near_enough(
                latest[1], Method._kinds[latest[0]]()._seconds(work), ranked[0][1].seconds
            ):
                break
            passed.add(name := type(ranked[0][0]).__name__)
            with contextlib.suppress(SingularError):
                self._sampler(name, tried)
                return name
        return None

    def at(self, position: Leg) -> Any:
        return self._sampler(position.name, dict(position.tried))

    def burn(self, position: Leg) -> Leg:
        sampler, error = self.at(position), math.inf
        if position.is_final:
            return replace(position, position=sampler.burn(position.position))
        try:
            position = replace(position, position=sampler.burn(position.position))
        except TooLargeError:
            reason = "its factor would not fit in memory"
            if (leg := self._hand_over(position, error, reason)) is None:
                raise
            return leg
        if (reason := sampler.shortfall(position.position)) is None:
            return replace(position, is_final=sampler.is_ready(position.position))
        measured = sampler.report(position.position).measure()
        error = float(np.nan_to_num(np.max([measured.max, measured.local]), nan=np.inf))
        return self._hand_over(position, error, reason) or replace(position, is_final=True)

    def _hand_over(self, leg: Leg, error: float, reason: str) -> Leg | None:
        tried = dict((*leg.tried, (leg.name, error)))
        following, closest = self._next(tried, (leg.name, error)), min(tried, key=tried.__getitem__)
        if following is None and not _MUCH_CLOSER * tried[closest] < error:
            return None
        name = following or closest
        change = f"{name} took over from {leg.name}: {reason}"
        start = self._sampler(name, tried).start(leg.position.first)
        return Leg(name, start, tuple(tried.items()), change, is_final=following is None)

    def start(self, first: int = 0, like: Leg | None = None) -> Leg:
        if like is None:
            return Leg(self._first, self._sampler(self._first).start(first))
        return replace(like, position=self.at(like).start(first, like.position), is_final=True)

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> Leg:
        sampler = self._sampler(self._first)
        start = sampler.start_exactly(draw) if isinstance(sampler, BurnsIn) else sampler.start()
        return Leg(self._first, start, is_final=True)

    def is_ready(self, position: Leg) -> bool:
        return burning(self.at(position), position.position) is None

    def status(self, position: Leg) -> Status:
        sampler = self.at(position)
        if not isinstance(sampler, BurnsIn):
            return Status("draws", 0, 1, change=position.change)
        return sampler.status(position.position)._replace(change=position.change)

    def carry_over(self, position: Leg) -> Leg | None:
        if not isinstance(sampler := self.at(position), BurnsIn):
            return position
        kept = sampler.carry_over(position.position)
        return None if kept is None else replace(position, position=kept)

    def mean(self, position: Leg) -> Vector:
        return self.at(position).mean(position.position)

    def root_of(self, position: Leg) -> tuple[Root, bool] | None:
        return self.at(position).root_of(position.position)

    def warps(self, position: Leg) -> list[Columns]:
        return self.at(position).warps(position.position)

    def values(self, position: Leg) -> Float[Array, "k d"]:
        return self.at(position).values(position.position)

    def observe(self, position: Leg, most: int) -> tuple[Leg, Tally | None]:
        moved, tally = self.at(position).observe(position.position, most)
        return replace(position, position=moved, is_final=True), tally

    def report(self, position: Leg) -> Report:
        return self.at(position).report(position.position)._replace(change=position.change)

    def export(self, position: Leg) -> Fields:
        fields = self.at(position).export(position.position)
        fields |= {f"tried/{name}": np.array(error) for name, error in position.tried}
        fields |= {"change": position.change} if position.change else {}
        return fields | {"is_final": int(position.is_final)}

    def restore(self, fields: Fields) -> Leg:
        tried = tuple(
            (name.removeprefix("tried/"), float(error))
            for name, error in fields.items()
            if name.startswith("tried/")
        )
        # Earlier releases stored no flag, and handed over only from Vecchia.
        is_final = fields.get("is_final", self._first != "Vecchia" or "bias" in fields)
        position = self._sampler(self._first, dict(tried)).restore(fields)
        return Leg(self._first, position, tried, fields.get("change"), bool(is_final))
