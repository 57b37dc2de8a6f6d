"""What `probability` returns."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gaussjax._src.backend.exceptions import public
from gaussjax._src.backend.normal import log_complement
from gaussjax._src.inputs import parse
from gaussjax._src.linalg.accuracy import uniform_error
from gaussjax._src.methods.base import Report
from gaussjax._src.runs import display
from gaussjax._src.runs.results import Result

_LOG_SMALLEST = math.log(1e-300)


class Chance(NamedTuple):
    """A chance, that of its complement and their standard error, all in logarithms."""

    log_value: float
    log_rest: float
    log_stderr: float = -math.inf

    @classmethod
    def of(cls, log_value: float, log_stderr: float = -math.inf) -> "Chance":
        return cls(min(log_value, 0.0), float(log_complement(log_value)) + 0.0, log_stderr)

    def complement(self) -> "Chance":
        return Chance(self.log_rest, self.log_value, self.log_stderr)

    @property
    def relative_stderr(self) -> float:
        if self.log_stderr == -math.inf:
            return 0.0
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_stderr - self.log_value))


class Probability(Result):
    """A chance, from `probability`. Figures are Python floats.

    Attributes:
        value: The estimate. Below about 1e-308 it underflows, and `log_value` does not.
        log_value: Its natural logarithm.
        stderr: The standard error of `value`. It is zero only for an exact answer.
        relative_stderr: `stderr / value`, which is also the standard error of `log_value`.
        estimator: The name of the estimator that was picked, or `"exact"`.
        num_draws: How many draws the estimate is the mean of.
        error: An `Error`, for the draws of the target. `stderr` does not include its effect.
        method: The method of those draws, or None if the estimator takes none.
        precision: The dtype of the covariances and of any draws. The rest is always float64.
    """

    def __init__(
        self,
        chance: Chance,
        estimator: str,
        precision: np.dtype,
        num_draws: int = 0,
        report: Report | None = None,
    ) -> None:
        self._chance, self.estimator, self.num_draws = chance, estimator, num_draws
        self.precision = precision
        self.value, self.log_value = math.exp(chance.log_value), chance.log_value
        is_exact = chance.log_stderr == -math.inf
        self.stderr = 0.0 if is_exact else max(math.exp(chance.log_stderr), math.ulp(0.0))
        self.relative_stderr = chance.relative_stderr
        self.method = report.method if report else None
        self._measure = report.measure if report else functools.partial(uniform_error, 0.0)
        self._change = report.change if report else None

    @public
    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The lower and upper ends of a confidence interval, which lies within 0 and 1.

        It is symmetric in the log odds. For an event never seen it runs from 0 to a bound.
        """
        tail = (1 - parse.as_level(level)) / 2
        if not self.stderr:
            return self.value, self.value
        log_value, log_rest, log_stderr = self._chance
        if min(log_value, log_rest) == -math.inf:  # the Poisson bound for a count of zero
            reach = -math.log(tail) * self.stderr
            return max(self.value - reach, 0.0), min(self.value + reach, 1.0)
        width = -special.ndtri(tail) * math.exp(min(log_stderr - log_value - log_rest, 700))
        ends = np.exp(special.log_expit(log_value - log_rest + np.array([-width, width])))
        return min(float(ends[0]), self.value), max(float(ends[1]), self.value, math.ulp(0.0))

    def _rows(self) -> list[tuple[str, str]]:
        chance = self._chance
        is_near_one = -math.inf < chance.log_rest < math.log(1e-4)
        shown = f"1 - ({_text(chance.complement())})" if is_near_one else _text(chance)
        rows = [("value", shown), ("estimator", self.estimator)]
        if self.num_draws:
            rows.append(("draws", f"{self.num_draws:,}"))
        if self.method is not None:
            rows += [("error", str(self.error)), *display.method_rows(self.method, self._change)]
        return rows


def _text(chance: Chance) -> str:
    if -math.inf < chance.log_value < _LOG_SMALLEST:
        return f"exp({display.plus_minus(chance.log_value, chance.relative_stderr)})"
    if -math.inf < chance.log_stderr < _LOG_SMALLEST and chance.log_value == -math.inf:
        return f"0 ± exp({chance.log_stderr:.4g})"
    return display.plus_minus(math.exp(chance.log_value), math.exp(chance.log_stderr))
