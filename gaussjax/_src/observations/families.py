"""Rows that are not Gaussian values: counts, successes in trials, and values known to be in limits.

Each has a log-concave likelihood `p` of one latent value. All that is asked of it is `Z`, the mean
of `p` under a normal, with the slopes of `log Z` in that normal's mean.
"""

import abc
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from gaussjax._src.backend import engine, threads
from gaussjax._src.backend.aliases import ArrayInput
from gaussjax._src.backend.normal import Cut
from gaussjax._src.backend.pytree import cached_property, record, take
from gaussjax._src.inputs import parse

Values = Float[np.ndarray, " n"]

_FALL = 25.0  # of the log density, at which the quadrature ends
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)  # on each side of the mode: seven digits
_BRACKET = 50.0  # the mode is within this of the normal's mean and the row's own guess
_MOST_STEPS, _HALVINGS = 80, 6
_NARROW = 1e-2  # a variance times the curvature, under which the moments' difference is rounding


class Tilt(NamedTuple):
    log_mass: Values
    slope: Values
    curvature: Values  # the second derivative, negated


class Family(abc.ABC):
    """Each kind is a `record`, with an entry for each of its rows."""

    @abc.abstractmethod
    def tilt(self, mean: Values, variance: Values) -> Tilt: ...

    @abc.abstractmethod
    def sides(self) -> Int[np.ndarray, " n"]:
        """-1 where a row is the likelier the lower its latent value, 1 for the reverse, or 0."""


@record
class Limited(Family):
    lower: Values
    upper: Values

    def tilt(self, mean: Values, variance: Values) -> Tilt:
        deviation = np.sqrt(variance)
        cut = Cut.to((self.lower - mean) / deviation, (self.upper - mean) / deviation)
        shift, lost = cut.moments()
        return Tilt(cut.log_mass(), shift / deviation, lost / variance)

    def sides(self) -> Int[np.ndarray, " n"]:
        return np.isinf(self.upper).astype(int) - np.isinf(self.lower)


@record
class Counted(Family):
    counts: Values
    exposure: Values

    @abc.abstractmethod
    def guess(self) -> Values:
        """Each row's latent value by itself, with half a count added."""

    @abc.abstractmethod
    def expected(self, latent: np.ndarray) -> np.ndarray:
        """The count. Its last axis, and the others', are the rows."""

    @abc.abstractmethod
    def _log_chance(self, latent: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _curvature(self, expected: np.ndarray) -> np.ndarray: ...

    def _mode(self, mean: Values, variance: Values) -> tuple[Values, Values]:
        """By Newton's method within a bracket; and the likelihood's curvature there."""
        own = self.guess()
        low, high = np.minimum(mean, own) - _BRACKET, np.maximum(mean, own) + _BRACKET
        mode = own + (mean - own) / (1 + variance * self._curvature(self.expected(own)))
        for _ in range(_MOST_STEPS):
            curvature = self._curvature(expected := self.expected(mode))
            slope, whole = (
                self.counts - expected + (mean - mode) / variance,
                curvature + 1 / variance,
            )
            if not (np.abs(slope) > 1e-3 * np.sqrt(whole)).any():
                break
            low, high = np.where(slope > 0, mode, low), np.where(slope < 0, mode, high)
            mode = mode + slope / whole
            mode = np.where((low <= mode) & (mode <= high), mode, (low + high) / 2)
        return mode, curvature

    def tilt(self, mean: Values, variance: Values) -> Tilt:
        def part(own: slice) -> Tilt:
            with np.errstate(over="ignore", invalid="ignore"):
                return take(self, own)._tilt(mean[own], variance[own])

        spans = [
            slice(at, at + engine.CACHED_ROWS) for at in range(0, len(mean), engine.CACHED_ROWS)
        ]
        return Tilt(*map(np.concatenate, zip(*threads.side_by_side(part, spans), strict=True)))

    def _tilt(self, mean: Values, variance: Values) -> Tilt:
        """By quadrature on either side of the mode, since one may be far longer than the other."""
        mode, curvature = self._mode(mean, variance)

        def height(step: np.ndarray) -> np.ndarray:
            return self._log_chance(mode + step) - (mode - mean + step) ** 2 / (2 * variance)

        top, signs = height(0 * mode), np.array([[-1.0], [1.0]])
        near, far = (curvature + 1 / variance) ** -0.5 + 0 * signs, np.sqrt(2 * _FALL * variance)
        for _ in range(_HALVINGS):
            is_beyond = ~(height(signs * (middle := np.sqrt(near * far))) > top - _FALL)
            near, far = np.where(is_beyond, near, middle), np.where(is_beyond, middle, far)
        steps = (signs * far * (_NODES[:, None, None] + 1) / 2).reshape(-1, len(mode))
        weights = (far * _WEIGHTS[:, None, None] / 2).reshape(steps.shape) * np.exp(
            height(steps) - top
        )
        weights /= (mass := weights.sum(0))
        shift, expected = (
            (weights * steps).sum(0),
            np.where(weights > 0, self.expected(mode + steps), 0),
        )
        average = (weights * expected).sum(0)
        of_wide = (1 - (weights * (steps - shift) ** 2).sum(0) / variance) / variance
        of_narrow = (weights * (self._curvature(expected) - (expected - average) ** 2)).sum(0)
        is_narrow = variance * curvature < _NARROW
        return Tilt(
            top + np.log(mass) - np.log(2 * np.pi * variance) / 2,
            np.where(is_narrow, self.counts - average, (mode - mean + shift) / variance),
            np.where(is_narrow, of_narrow, of_wide),
        )


@record
class Poisson(Counted):
    def guess(self) -> Values:
        return np.log((self.counts + 0.5) / np.where(self.exposure > 0, self.exposure, 1))

    def expected(self, latent: np.ndarray) -> np.ndarray:
        return self.exposure * np.exp(np.minimum(latent, 300))

    @cached_property
    def _constant(self) -> Values:
        return scipy.special.xlogy(self.counts, self.exposure) - scipy.special.gammaln(
            self.counts + 1
        )

    def _log_chance(self, latent: np.ndarray) -> np.ndarray:
        return self.counts * latent - self.expected(latent) + self._constant

    def _curvature(self, expected: np.ndarray) -> np.ndarray:
        return expected

    def sides(self) -> Int[np.ndarray, " n"]:
        return -(self.counts == 0).astype(int)


@record
class Binomial(Counted):
    def guess(self) -> Values:
        return np.log((self.counts + 0.5) / (self.exposure - self.counts + 0.5))

    def expected(self, latent: np.ndarray) -> np.ndarray:
        return self.exposure / (1 + np.exp(-latent))

    @cached_property
    def _constant(self) -> Values:
        failures = self.exposure - self.counts
        return -np.log1p(self.exposure) - scipy.special.betaln(self.counts + 1, failures + 1)

    def _log_chance(self, latent: np.ndarray) -> np.ndarray:
        softplus = np.maximum(latent, 0) + np.log1p(np.exp(-np.abs(latent)))
        return self.counts * latent - self.exposure * softplus + self._constant

    def _curvature(self, expected: np.ndarray) -> np.ndarray:
        return expected * (1 - expected / np.maximum(self.exposure, 1))

    def sides(self) -> Int[np.ndarray, " n"]:
        return (self.counts > 0).astype(int) - (self.counts < self.exposure)


def read_counts(family: str, counts: Values, exposure: ArrayInput) -> Counted:
    sizes = parse.non_negative("exposure", parse.as_vector("exposure", exposure, len(counts)))
    sizes = np.array(np.broadcast_to(sizes, counts.shape), float)

    def refuse(is_bad: np.ndarray, name: str, cause: str, cure: str) -> None:
        if is_bad.any():
            row = int(is_bad.argmax())
            raise ValueError(
                f"{name}: {is_bad.sum():,} rows {cause}, as row {row} with the value "
                f"{counts[row]:g} and the exposure {sizes[row]:g}. {cure}"
            )

    def is_fractional(numbers: Values) -> np.ndarray:
        return np.abs(numbers - np.rint(numbers)) > 1e-6 * np.maximum(1, np.abs(numbers))

    refuse(counts < 0, "values", "have negative counts", "Drop any that mark missing ones.")
    cure = "Give whole counts, with the time, the area or the trials as exposure."
    refuse(is_fractional(counts), "values", "have fractional counts", cure)
    if family == "poisson":
        refuse((counts > 0) & (sizes == 0), "exposure", "have counts but none", "Drop those rows.")
        return Poisson(np.rint(counts), sizes)
    refuse(is_fractional(sizes), "exposure", "have fractional trials", "Give whole numbers.")
    refuse(
        np.rint(counts) > np.rint(sizes),
        "values",
        "have more successes than trials",
        "Give the trials as exposure.",
    )
    return Binomial(np.rint(counts), np.rint(sizes))
