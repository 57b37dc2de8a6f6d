"""Finding the likeliest parameters: roughly on a cheap likelihood, and then on a close one."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Bool, Float

from gaussjax._src.fitting.likelihood import Likelihood
from gaussjax._src.fitting.parameters import Packed, Scales

_MOST_STEPS, _MOST_CLOSE_STEPS = 200, 60
_NUGGET_SHARES = (1e-4, 0.02, 0.5)
_MOST_SCANNED = 8
# How far each kind may go: from its axes' extent, from the first fit, or from the values' variance.
_LIMITS = {
    "length_scale": (1e-7, 1e4),
    "variance": (1e-8, 1e8),
    "nugget": (1e-9, 1e2),
    "correlation": (1e-3, 1e3),
}
# A curvature under this leaves a parameter all but open, and is not trusted for a step's length.
_FLAT = 0.25

Curvature = Float[np.ndarray, "p p"]


class Found(NamedTuple):
    packed: Packed
    loss: float
    has_converged: bool


@dataclasses.dataclass(frozen=True)
class Optimiser:
    kinds: np.ndarray
    scales: Scales
    is_free: Bool[np.ndarray, " p"]
    variance: float  # of the values about their trend
    show: Callable[[float], None]

    def limits(self, sized: Packed) -> tuple[Packed, Packed]:
        """`sized` has variances of about the right size."""
        centre = np.select(
            [self.kinds == "variance", self.kinds == "nugget"],
            [sized, math.log(self.variance)],
            np.log(self.scales.extent),
        )
        low, high = centre + np.log([_LIMITS[kind] for kind in self.kinds]).T
        return np.where(self.is_free, low, sized), np.where(self.is_free, high, sized)

    def _sized(self, likelihood: Likelihood, packed: Packed) -> tuple[float, Packed]:
        """The loss at the best common multiple of the variances, and that point."""
        value = likelihood.value(packed)
        self.show(value.loss)
        if not self.is_free[-1] or not self.scales.stretches[:-1].any() or value.loss == math.inf:
            return value.loss, packed
        gain = likelihood.count * (value.misfit - 1 - math.log(value.misfit)) / 2
        return value.loss - gain, packed + math.log(value.misfit) * self.scales.stretches

    def starts(self, likelihood: Likelihood, packed: Packed) -> list[Packed]:
        """The best of a scan over the scales; and the given start, if it might lead elsewhere."""

        def best(candidates: list[Packed]) -> Packed:
            return min((self._sized(likelihood, each) for each in candidates), key=lambda x: x[0])[
                1
            ]

        is_length, is_nugget = self.kinds == "length_scale", (self.kinds == "nugget") & self.is_free
        lengths = np.flatnonzero(is_length)
        # Like terms must not start alike, or they would never part.
        own = best([packed + is_length * 0.05 * np.sin(np.arange(len(packed)))])
        spread = [
            np.where(is_length, np.log(self.scales.extent * share), packed)
            for share in (0.02, 0.1, 0.5)
        ]
        found = best(
            [own, *spread, *(packed + is_length * n * math.log(10) for n in (-2, -1, 1, 2))]
        )
        for place in lengths[: _MOST_SCANNED * (len(lengths) > 1)]:
            moves = (np.arange(len(packed)) == place) * math.log(10)
            found = best([found + n * moves for n in (0, -2, -1, 1, 2)])
        if is_nugget.any():
            found = best(
                [
                    found,
                    *(
                        np.where(is_nugget, math.log(self.variance * s), found)
                        for s in _NUGGET_SHARES
                    ),
                ]
            )
        return [found, own] if np.abs(found - own).max() > 0.1 and len(packed) > 3 else [found]

    def descend(
        self, likelihood: Likelihood, start: Packed, limits: tuple[Packed, Packed]
    ) -> Found:
        """From afar, by L-BFGS-B."""
        free = self.is_free
        start = np.clip(start, *limits)
        # The first step is as long as the gradient, so the loss is scaled to make that about 1.
        unit = max(1.0, float(np.abs(np.nan_to_num(likelihood.slope(start))[free]).max()))

        def point(x: np.ndarray) -> Packed:
            return start + np.eye(len(start))[:, free] @ x

        loss, slope = self._functions(likelihood, point, np.eye(len(start))[:, free], unit)
        bounds = scipy.optimize.Bounds(*((limit - start)[free] for limit in limits))
        options = {"maxiter": _MOST_STEPS, "ftol": 1e-4 / max(unit, 100), "gtol": 1e-2 / unit}
        result = scipy.optimize.minimize(
            loss, np.zeros(free.sum()), jac=slope, method="L-BFGS-B", bounds=bounds, options=options
        )
        return Found(point(result.x), likelihood.value(point(result.x)).loss, result.success)

    def curvature(self, likelihood: Likelihood, packed: Packed) -> Curvature:
        here, steps = likelihood.slope(packed), 1e-3 * np.eye(len(packed))[self.is_free]
        rows = (
            np.array([likelihood.slope(packed + step) - here for step in steps])[:, self.is_free]
            / 1e-3
        )
        return np.nan_to_num(rows + rows.T, posinf=0, neginf=0) / 2

    def polish(
        self,
        likelihood: Likelihood,
        start: Packed,
        limits: tuple[Packed, Packed],
        curvature: Curvature,
        tolerance: float,
    ) -> Found:
        """From near by. Steps are in standard errors, so the first is Newton's."""
        values, vectors = np.linalg.eigh(curvature)
        free = self.is_free
        axes = np.eye(len(start))[:, free] @ (vectors / np.sqrt(np.maximum(np.abs(values), _FLAT)))

        def point(x: np.ndarray) -> Packed:
            return np.clip(start + axes @ x, *limits)

        loss, slope = self._functions(likelihood, point, axes, 1.0)
        within = scipy.optimize.LinearConstraint(
            axes[free], *((limit - start)[free] for limit in limits)
        )
        options = {"maxiter": _MOST_CLOSE_STEPS, "ftol": tolerance}
        result = scipy.optimize.minimize(
            loss,
            np.zeros(free.sum()),
            jac=slope,
            method="SLSQP",
            constraints=within,
            options=options,
        )
        packed = point(result.x) if result.fun <= 0 else start
        return Found(packed, likelihood.value(packed).loss, result.success)

    def _functions(
        self,
        likelihood: Likelihood,
        point: Callable[[np.ndarray], Packed],
        axes: np.ndarray,
        unit: float,
    ) -> tuple[Callable[[np.ndarray], float], Callable[[np.ndarray], np.ndarray]]:
        first = likelihood.value(point(np.zeros(axes.shape[1]))).loss

        def loss(x: np.ndarray) -> float:
            value = likelihood.value(point(x)).loss
            self.show(value)
            # An optimiser backs away from a large number, but not from an infinite one.
            return min(value - first, 1e3 * likelihood.count) / unit

        return (
            loss,
            lambda x: np.nan_to_num(likelihood.slope(point(x)), posinf=0, neginf=0) @ axes / unit,
        )

    def at_limits(
        self,
        likelihood: Likelihood,
        found: Found,
        limits: tuple[Packed, Packed],
        curvature: Curvature,
    ) -> list[tuple[int, str]]:
        """Parameters at a limit, or that would do as well there: a descent only creeps up."""
        stuck, places = [], np.flatnonzero(self.is_free)
        for (place, bend), (side, limit) in itertools.product(
            zip(places, np.diagonal(curvature), strict=True),
            zip(("lower", "upper"), limits, strict=True),
        ):
            moved = np.where(np.arange(len(limit)) == place, limit, found.packed)
            is_there = abs(limit[place] - found.packed[place]) < 1e-2
            if is_there or (bend < 4 * _FLAT and likelihood.value(moved).loss < found.loss + 1e-2):
                stuck.append((int(place), side))
        return stuck
