"""The observations as the likelihood takes them."""

import copy
import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from gaussjax._src.backend.exceptions import warn
from gaussjax._src.backend.precision import WIDE
from gaussjax._src.fitting.soft_rows import Soft
from gaussjax._src.fitting.warps import BoxCox, Values, Warp
from gaussjax._src.inputs.coincidence import equal_rows
from gaussjax._src.kriging.propagation import StandIns
from gaussjax._src.kriging.trend import Ones, basis_of
from gaussjax._src.linalg.source import Source
from gaussjax._src.observations.points import PointValues

Mask = Bool[np.ndarray, " n"]

_HUGE_NOISE = 100  # times the values' variance: a hundred such rows would tell as much as one
_TRACE = 1e-7  # of the values' variance; with less, the likelihood loses its last eight digits


def without_copies(
    observed: PointValues, is_soft: Mask
) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, " n"]]:
    """The rows to keep, and which of those each row is.

    Copies would be proof that there is no noise at all. Counts and limits may repeat.
    """
    every = np.arange(len(observed.residuals))
    if len(np.unique(observed.residuals)) == len(every):
        return every, every
    parts = observed.places.whole(), observed.residuals, observed.covariates, observed.nugget
    first, group = equal_rows(np.column_stack([*parts, np.where(is_soft, every, -1)]).T)
    original, kept = first[group], np.sort(first)
    if copies := np.flatnonzero(original != every).tolist():
        warn(
            f"{len(copies):,} of the {len(every):,} rows are exact copies of others, as row "
            f"{copies[0]} is of row {original[copies[0]]}, and were dropped. If they are separate "
            "readings that were rounded alike, add a little random noise to the values."
        )
    return kept, np.searchsorted(kept, original)


def trace_of_noise(source: Source, values: Values) -> Values:
    """For rows that have no variance at all, as at the origin of a path; and else zero."""
    if source.kernel._traits().stationary or np.all(source.nugget):
        return np.zeros(len(values))
    return _TRACE * values.var() * (np.asarray(source.covariance(WIDE).variance()) == 0)


class Data:
    """`observed` has the values before any warp, and all the variance that is known."""

    def __init__(
        self,
        observed: PointValues,
        origin: Float[np.ndarray, "2 q"],
        warp: Warp | None = None,
        fits_exponent: bool = False,
        is_restricted: bool = False,
        is_value: Ones = None,
        soft: Soft | None = None,
    ) -> None:
        self.points = np.asarray(observed.places.whole())
        self.centred = np.asarray(observed.places.less(origin))
        self.noise, self._raw = np.asarray(observed.nugget, float), np.asarray(observed.residuals)
        self.count, self.is_restricted = len(self._raw), is_restricted
        self.basis = basis_of(np.asarray(observed.covariates), True, is_value)
        self.trend = np.asarray(self.basis.columns(np.asarray(observed.covariates), is_value))
        self._warp, self._fits_exponent = warp, fits_exponent
        self.soft, self._known, self._shifts = soft, self.noise, np.zeros(self.count)
        exact = self._raw if soft is None else np.delete(self._raw, soft.rows)
        self.log_jacobian = 0.0 if warp is None else warp._log_jacobian(exact)
        if soft is not None:
            self._stand_in(soft.start)
        values = self.values(0.0)
        self.is_informative = _informative(values, self.noise, self.trend.shape[1])
        # A first trend is taken off, or a large one would round away what the kernel explains.
        self.first_fit = np.linalg.lstsq(
            self.trend[self.is_informative], values[self.is_informative]
        )[0]
        self.residuals = values - self.trend @ self.first_fit
        self._columns = self._table(self.residuals)

    def _stand_in(self, stand_ins: StandIns) -> None:
        assert self.soft is not None
        self._shifts, self.noise = np.zeros(self.count), self._known.copy()
        self._shifts[self.soft.rows] = stand_ins.values
        self.noise[self.soft.rows] += stand_ins.noise

    def given(self, stand_ins: StandIns) -> "Data":
        """With others for its soft rows, whose values count from the rows' own."""
        (own := copy.copy(self))._stand_in(stand_ins)
        own._columns = own._table(own.values(0.0) - self.trend @ self.first_fit)
        return own

    def warp(self, exponent: float) -> Warp | None:
        if self._fits_exponent and isinstance(self._warp, BoxCox):
            return dataclasses.replace(self._warp, exponent=exponent)
        return self._warp

    def values(self, exponent: float) -> Values:
        warp = self.warp(exponent)
        return self._shifts + (self._raw if warp is None else np.asarray(warp.forward(self._raw)))

    def _table(self, *values: Values) -> Float[np.ndarray, "n+1 c"]:
        table = np.column_stack([self.trend, *values])
        return np.vstack([table, np.zeros(table.shape[1])])

    def columns(self, exponent: float) -> Float[np.ndarray, "n+1 c"]:
        """The trend's, the values, and their slope along a fitted exponent; then a row of zeros."""
        if not (self._fits_exponent and isinstance(warp := self.warp(exponent), BoxCox)):
            return self._columns
        residuals = self.values(exponent) - self.trend @ self.first_fit
        return self._table(residuals, warp._slope(self._raw))

    def require_variation(self) -> None:
        kept = self.is_informative
        if not self.residuals[kept].std() > 1e-13 * np.abs(self.values(0.0)[kept]).max():
            raise ValueError(
                "values are constant, or exactly linear in the covariates, so nothing is left "
                "for a kernel to explain. Check that they are the right column."
            )


def _informative(values: Values, noise: Values, coefficients: int) -> Bool[np.ndarray, " n"]:
    """The rows whose noise is not huge, gathered from the least noisy up."""
    levels = np.sort(noise)
    limit = levels[min(coefficients + 1, len(levels) - 1)]
    while True:
        is_kept = noise <= limit
        limit = max(limit, _HUGE_NOISE * max(values[is_kept].var(), levels[0]))
        if np.sum(noise <= limit) == is_kept.sum():
            is_flat = not np.ptp(values[is_kept]) and not is_kept.all()
            if not is_flat:
                return is_kept
            limit = levels[is_kept.sum()]
