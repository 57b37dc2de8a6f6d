"""Samplers whose burn-in builds a root to a tolerance. Their draws are then independent."""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from gaussjax._src.backend.aliases import Fields, Seed
from gaussjax._src.linalg.accuracy import Error, rounding_floor
from gaussjax._src.linalg.costs import CHEAP_SITES
from gaussjax._src.methods.base import BurnsIn
from gaussjax._src.methods.integrand import Tally
from gaussjax._src.methods.request import Request, Stream

Work = TypeVar("Work")  # a record of how far the root has got

# Enough for a standard error, and at most what an event of 1e-5 needs to show.
_LEAST_DRAWS, _MOST_DRAWS = 32, 2**17


@dataclass(frozen=True)
class DirectPosition(Generic[Work]):
    work: Work
    first: int = 0
    kept: int = 0
    bias: float | None = None  # None until the root is done and that has been checked


class DirectSampler(BurnsIn[DirectPosition[Work]]):
    def __init__(self, request: Request, name: str, tol: float) -> None:
        super().__init__(request)
        self._name, self._tol = name, tol
        if self.model.dim + self.model.observations > CHEAP_SITES:
            self.default_draws, self.least_draws = 4, 1

    @abc.abstractmethod
    def _begin(self) -> Work: ...

    @abc.abstractmethod
    def _recipe(self, work: Work) -> Fields:
        """What a checkpoint holds in place of the root, which is far larger and follows from it."""

    @abc.abstractmethod
    def _remade(self, recipe: Fields) -> Work: ...

    @abc.abstractmethod
    def _bias(self, work: Work) -> float:
        """The most that the root's error seems to move the mean of `h`."""

    @abc.abstractmethod
    def _lack(self, position: DirectPosition[Work], error: Error) -> str | None:
        """What it fell short of, why, and the cure."""

    def start(self, first: int = 0, like: DirectPosition | None = None) -> DirectPosition[Work]:
        return replace(like or DirectPosition(self._begin()), first=first, kept=0)

    def is_ready(self, position: DirectPosition[Work]) -> bool:
        return position.bias is not None

    def carry_over(self, position: DirectPosition[Work]) -> DirectPosition[Work] | None:
        bias = self._bias(position.work)
        return replace(position, bias=bias) if bias <= self.request.bias_limit else None

    def _seed(self, position: DirectPosition[Work]) -> Seed:
        return self.request.stream(Stream.STEPS, position.kept)

    def export(self, position: DirectPosition[Work]) -> Fields:
        done = (
            {} if position.bias is None else {"bias": position.bias, **self._recipe(position.work)}
        )
        return {"first": position.first, "kept": position.kept, **done}

    def restore(self, fields: Fields) -> DirectPosition[Work]:
        if "bias" not in fields:
            return self.start(fields["first"])
        return DirectPosition(self._remade(fields), fields["first"], fields["kept"], fields["bias"])

    def _complaint(self, position: DirectPosition[Work], error: Error) -> str | None:
        tol, dtype = self._tol, self.model.spec.dtype
        reached = f"{self._name} stopped at error.max = {error.max:.1e}"
        reached += f" and error.local = {error.local:.1e}"
        if tol < rounding_floor(dtype):
            return f"{reached}: tol = {tol:.1e} is below what {dtype} can deliver. Raise tol."
        lack = self._lack(position, error)
        return lack and f"{reached}, {lack}"


def coupled_bias(request: Request, pair: Callable[[Seed, int], Sequence[Tally]]) -> float:
    """The mean gap in `h` between the two tallies of so many draws, at most over its entries."""
    limit = request.bias_limit
    count, total, squares, width = 0, np.zeros(1), np.zeros(1), max(request.chains, 2)
    while True:
        seed = request.stream(Stream.PILOT, count)
        a, b = (tally.mean for tally in pair(seed, width))
        is_finite = np.isfinite(a) & np.isfinite(b)
        gaps = np.where(is_finite, a, 0) - np.where(is_finite, b, 0)
        count, total, squares = count + width, total + gaps.sum(0), squares + (gaps**2).sum(0)
        shift = np.abs(total) / count
        stderr = np.sqrt(np.maximum(squares / count - shift**2, 0) / (count - 1))
        # An event shows the bias only by rare flips, so none in a few draws says little.
        is_blind = (squares == 0) & (count < 0.25 / limit)
        is_open = (np.abs(shift - limit) < 2 * stderr) & (stderr > limit / 4)
        if count >= _MOST_DRAWS or (count >= _LEAST_DRAWS and not (is_blind | is_open).any()):
            # The largest of many entries is mostly their noise.
            chance = math.sqrt(2 * math.log(shift.size + 1)) * stderr
            return float(np.maximum(shift - chance, 0).max())
