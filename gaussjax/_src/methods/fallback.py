"""A sparse factor where one reaches the tolerance, and sweeps where it does not."""

from collections.abc import Callable
from dataclasses import replace

from gaussjax._src.aliases import Columns, Tree, Vector
from gaussjax._src.exceptions import TooLargeError
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.base import BurnsIn, Report, Status
from gaussjax._src.methods.integrand import Tally
from gaussjax._src.methods.request import Request
from gaussjax._src.methods.sweep.method import Sweep, SweepPosition, SweepSampler
from gaussjax._src.methods.vecchia.method import Vecchia, VecchiaPosition, VecchiaSampler
from gaussjax._src.pytree import cached_property
from gaussjax._src.records import Fields

Either = VecchiaPosition | SweepPosition


class Fallback(BurnsIn[Either]):
    """The kind of a position says which of the two is at work."""

    def __init__(self, request: Request, budget: float) -> None:
        super().__init__(request)
        self._vecchia = VecchiaSampler(Vecchia(), request, budget)
        self.default_draws, self.least_draws = (
            self._vecchia.default_draws,
            self._vecchia.least_draws,
        )

    @cached_property
    def _sweep(self) -> SweepSampler:
        return Sweep()._sampler(self.request)

    def _at(self, position: Either | None) -> BurnsIn[Tree]:
        return self._sweep if isinstance(position, SweepPosition) else self._vecchia

    def burn(self, position: Either) -> Either:
        try:
            position = self._at(position).burn(position)
        except TooLargeError:
            if isinstance(position, SweepPosition):
                raise
            return self._instead("its factor would not fit in memory")
        if isinstance(position, VecchiaPosition) and self._vecchia.falls_short(position):
            return self._instead(self._vecchia.shortfall(position))
        return position

    def _instead(self, reason: str) -> SweepPosition:
        return replace(self._sweep.start(), change=f"Sweep took over from Vecchia: {reason}")

    def start(self, first: int = 0, like: Either | None = None) -> Either:
        return self._at(like).start(first, like)

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> Either:
        return self._vecchia.start_exactly(draw)

    def is_ready(self, position: Either) -> bool:
        return self._at(position).is_ready(position)

    def status(self, position: Either) -> Status:
        return self._at(position).status(position)

    def carry_over(self, position: Either) -> Either | None:
        return self._at(position).carry_over(position)

    def mean(self, position: Either) -> Vector:
        return self._at(position).mean(position)

    def draws(self, position: Either) -> Columns:
        return self._at(position).draws(position)

    def observe(self, position: Either, most: int) -> tuple[Either, Tally | None]:
        return self._at(position).observe(position, most)

    def report(self, position: Either) -> Report:
        return self._at(position).report(position)

    def export(self, position: Either) -> Fields:
        return self._at(position).export(position)

    def restore(self, fields: Fields) -> Either:
        return self._vecchia.restore(fields)  # a run that fell back resumes as plain sweeps
