"""Down to the nearest minimum, by scoring within a trust region.

SciPy's optimisers that take limits cannot use the information, which comes almost free with each
gradient. With it a descent takes a third of the steps, and is not misled by a plateau on which a
nugget has all but vanished.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import lsq_linear

from gaussjax._src.fitting.likelihood import Likelihood, Value
from gaussjax._src.fitting.parameters import EXPONENT, Mask, Packed, Parameters
from gaussjax._src.kernels.parameters import Kind

Curvature = Float[np.ndarray, "p p"]

_MOST_STEPS = 200
# A first step's length, by kind. A variance must keep up with the cube of its length scale.
_REACH = {Kind.VARIANCE: 3.0, Kind.MATRIX: 2.0, Kind.ROTATION: 0.5, Kind.SHAPE: 0.7}
_REACH[Kind.REAL] = _REACH[Kind.ROTATION]  # which it often is
_LARGEST_RADIUS, _LEAST_RADIUS = 2.0, 1e-5
_DAMPING = 1e-4  # so that what the data leave open stays where it is
_MEMORY = 6  # earlier points, whose gradients correct the information
_SAME_BASIN = 0.5  # a squared distance in standard errors


class Found(NamedTuple):
    value: Value
    has_converged: bool


@dataclasses.dataclass(frozen=True)
class Descent:
    parameters: Parameters
    low: Packed
    high: Packed
    white_reach: Packed  # the logarithm of a nugget that any step may jump to
    show: Callable[[float], None]

    def _reach(self) -> Packed:
        reach = np.ones(self.parameters.size)
        for slot in self.parameters.slots:
            reach[slot.entries] = 0.4 if slot.parameter is EXPONENT else _REACH.get(slot.kind, 1.0)
        return reach

    def step(self, here: Value, curvature: Curvature, reach: Packed) -> tuple[Packed, float]:
        """Where to go next, and the gain that is expected.

        A nugget's step is a share of itself, since the covariance is linear in it. It can then
        vanish at once, or come back from nothing.
        """
        x, is_linear = here.packed, self.parameters.is_white
        low, high = np.clip(self.low - x, -reach, 0), np.clip(self.high - x, 0, reach)
        jump = np.minimum(reach, 1) * np.exp(np.where(is_linear, self.white_reach - x, -np.inf))
        low = np.where(is_linear, np.expm1(low), low)
        high = np.where(is_linear, np.maximum(np.expm1(high), jump), high)
        # A nugget's is too slight to shorten any step, and only keeps the curvature positive.
        damping = np.where(is_linear, 0.1 * np.abs(here.slope) / np.maximum(high, 1), _DAMPING)
        move = _within_box(curvature + np.diag(damping), here.slope, low, high)
        gain = -move @ (here.slope + curvature @ move / 2)
        return x + np.where(is_linear, np.log1p(move * is_linear), move), float(gain)

    def __call__(
        self,
        likelihood: Likelihood,
        start: Packed,
        tolerance: float,
        known: Sequence[Value] = (),
        held: Mask | None = None,
    ) -> Found:
        """It stops early on its way to a `known` minimum."""
        here = likelihood.at(np.clip(start, self.low, self.high), slopes=True)
        radius, earlier = 1.0, list[Value]()
        reach = self._reach() * (True if held is None else ~held)
        if here.loss == math.inf or not len(start):
            return Found(here, here.loss < math.inf)
        for _ in range(_MOST_STEPS):
            self.show(here.loss)
            curvature = _corrected(here, earlier, self.parameters.is_white)
            target, gain = self.step(here, curvature, radius * reach)
            if gain < tolerance * min(1, 4 * radius) or radius < _LEAST_RADIUS:
                return Found(here, True)
            if any(each.loss <= here.loss and _is_near(target, each) for each in known):
                return Found(here, True)
            # A common multiple would take an entry that presses on its limit ever further past it.
            is_pressing = (target <= self.low + 1e-6) & (here.slope > tolerance)
            trial = likelihood.at(target, slopes=True, rescale=not is_pressing.any())
            ratio = (here.loss - trial.loss) / gain
            if ratio < 0.25:
                moves = np.abs(target - here.packed) / np.where(reach > 0, reach, 1)
                radius = min(radius, moves.max()) / (2 if ratio > 0 else 4)
            elif ratio > 0.6:
                radius = min(2 * radius, _LARGEST_RADIUS)
            if trial.loss < math.inf:
                here, other = (trial, here) if ratio > 0 else (here, trial)
                earlier = [*earlier[1 - _MEMORY :], other]
            if ratio <= 0 and gain < tolerance:
                return Found(here, True)
        return Found(here, False)


def _is_near(packed: Packed, minimum: Value) -> bool:
    gap = packed - minimum.packed
    # An entry that the minimum has no use for may be anywhere, and yet matter there.
    return gap @ minimum.information @ gap < _SAME_BASIN and np.abs(gap).max() < 1


def _corrected(here: Value, earlier: list[Value], is_linear: Mask) -> Curvature:
    """The information, made to agree with the gradients at near points by BFGS's update.

    Where the model is wrong the information is not the curvature, and scoring alone would creep.
    """
    curvature, path = here.information, [*earlier, here]
    for one, other in itertools.pairwise(path):
        gaps = np.array([one.packed, other.packed]) - here.packed
        if np.abs(gaps * ~is_linear).max() > 0.7 or gaps.max() > 2:
            continue
        growth = np.exp(gaps * is_linear)
        places = np.where(is_linear, growth, gaps)
        move, change = places[1] - places[0], other.slope / growth[1] - one.slope / growth[0]
        expected = curvature @ move
        if not (bend := move @ expected) > 0:
            continue
        if (found := move @ change) < 0.2 * bend:  # Powell's damping
            change = expected + 0.8 * bend / (bend - found) * (change - expected)
        gained = np.outer(change, change) / (move @ change) - np.outer(expected, expected) / bend
        curvature = curvature + gained
    return curvature


def _within_box(curvature: Curvature, slope: Packed, low: Packed, high: Packed) -> Packed:
    """The minimum of `xᵀ H x / 2 + gᵀ x` in a box, as that of `|Lᵀ x + L⁻¹ g|` with `H = L Lᵀ`."""
    move, free = np.zeros(len(slope)), low < high
    if free.any():
        units = 1 / np.sqrt(np.maximum(curvature.diagonal()[free], 1e-100))
        matrix = curvature[np.ix_(free, free)] * np.outer(units, units)
        np.fill_diagonal(matrix, 1)
        sizes, axes = np.linalg.eigh(matrix)
        roots = np.sqrt(np.abs(sizes) + 1e-10)
        sides, box = -(slope[free] * units) @ axes / roots, (low[free] / units, high[free] / units)
        move[free] = lsq_linear((axes * roots).T, sides, box, "bvls", tol=1e-12).x * units
    return np.clip(move, low, high)
