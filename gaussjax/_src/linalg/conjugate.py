"""Flexible conjugate gradients, for many right-hand sides at once.

The recurrence's residual drifts from the true one, by rounding or by any fault in a product. So a
solve ends only on a residual that was computed afresh, and starts again from it if it is too large.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from gaussjax._src.backend import eager, hardware, threads
from gaussjax._src.backend.aliases import Columns, Numbers, Scalar, Vector
from gaussjax._src.backend.exceptions import ConvergenceWarning, warn

Sizes = Float[Numbers, "1 k"]

# Ordinary solves take 3 to 30.
_MOST_ITERATIONS = 200
# About the largest value of a draw, in standard deviations.
DRAW_SIZE = 4.0
# A true residual within this multiple of the tolerance is not worth a fresh start.
_DRIFT = 2.0
# An accelerator idles while the host reads a residual, so it is read only after so many turns.
_TURNS_A_LOOK = 3
# Tolerances are set for errors of 0.8 % of a posterior's deviation, which float32 may not reach.
# A mean is promised to 5 %; in a draw, even 10 % moves the variance by only 1 %.
_HARMLESS_IN_A_MEAN, _HARMLESS_IN_A_DRAW = 5.0, 12.0


@dataclasses.dataclass(frozen=True)
class ConjugateGradients:
    times: Callable[[Columns], Columns]  # by `V`
    # From a residual and the iteration's number: a direction that nearly solves it, and `V` by it.
    relax: Callable[[Columns, int], tuple[Columns, Columns]]
    scale: Vector  # one over the root of the diagonal of `V`
    tolerance: float  # of the largest scaled residual, over the largest scaled value
    window: int  # each direction is made conjugate to so many before it
    in_threads: bool = False

    def solve(self, vectors: Columns, has_data: bool = False) -> Columns:
        """`V⁻¹ vectors`. Data, in the first column, are fitted as closely as a draw would be."""
        rows, columns = vectors.shape
        most = max(32, hardware.batch_entries() // (2 * self.window * rows))
        width = hardware.even_share(columns, most)
        if self.in_threads and columns >= 32:
            width = min(width, -(-columns // 2))
        largest = np.full((1, columns), np.inf, vectors.dtype)
        largest[0, : int(has_data)] = DRAW_SIZE

        def work(start: int) -> tuple[Columns, float]:
            own = vectors if width == columns else eager.part(vectors, start, start + width, 1)
            return self._solve(own, largest[:, start : start + width])

        found = threads.side_by_side(work, range(0, columns, width), when=self.in_threads)
        solutions, misfits = zip(*found, strict=True)
        harmless = _HARMLESS_IN_A_MEAN if has_data else _HARMLESS_IN_A_DRAW
        if not (misfit := max(misfits)) <= harmless * self.tolerance:
            warn(
                f"The solve over {rows:,} observations stopped at a relative residual of "
                f"{misfit:.1e}, where {self.tolerance:.1e} is needed, so the conditioning is that "
                "inexact. They are too nearly dependent, or too far from the prior mean: give them "
                "more noise, or pass unknown_mean=True.",
                ConvergenceWarning,
            )
        return eager.joined(solutions, 1)

    def _solve(self, vectors: Columns, largest: np.ndarray) -> tuple[Columns, float]:
        solution, goal, size = _start(vectors, self.scale, largest)
        residual, misfit, iteration = goal, np.inf, 0
        while iteration < _MOST_ITERATIONS:
            trial, iteration = self._descend(solution, residual, iteration)
            residual, true = _residual(goal, self.times(trial), self.scale)
            before, misfit = misfit, min(misfit, float(true))
            solution = trial if misfit < before else solution
            if misfit <= _DRIFT * self.tolerance or not misfit < before / 2:
                break
        return _scaled(solution, size), misfit

    def _descend(self, solution: Columns, residual: Columns, first: int) -> tuple[Columns, int]:
        """Until the recurrence says that it has converged. Also returns the iteration reached."""
        recent: collections.deque[tuple[Columns, Columns]] = collections.deque(maxlen=self.window)
        stride = 1 if hardware.on_cpu() else _TURNS_A_LOOK
        for iteration in range(first, _MOST_ITERATIONS):
            direction, image = self.relax(residual, iteration)
            for earlier in recent:
                direction, image = _conjugate(direction, image, *earlier)
            recent.append((direction, image))
            solution, residual, misfit = _step(solution, residual, direction, image, self.scale)
            is_due = (iteration + 1 - first) % stride == 0
            if is_due and not self.tolerance < float(misfit) < np.inf:
                break
        return solution, iteration + 1


@eager.eager()
def _start(vectors: Columns, scale: Vector, largest: Sizes) -> tuple[Columns, Columns, Any]:
    xp = eager.library(vectors)
    # Unit columns keep the inner products within range, and make the residuals relative.
    size = xp.minimum(abs(vectors * scale[:, None]).max(0, keepdims=True), largest)
    size = xp.where(size > 0, size, 1)
    return xp.zeros_like(vectors), vectors / size, size


@eager.eager()
def _scaled(solution: Columns, size: Sizes) -> Columns:
    return solution * size


def _coefficient(vector: Columns, other: Columns, direction: Columns, image: Columns) -> Array:
    """`vectorᵀ other / directionᵀ image` for each column; zero once a column has converged."""
    energy, overlap = eager.column_products(direction, image), eager.column_products(vector, other)
    return eager.library(energy).where(energy > 0, overlap / energy, 0)[None]


@eager.eager()
def _conjugate(
    direction: Columns, image: Columns, earlier: Columns, earlier_image: Columns
) -> tuple[Columns, Columns]:
    overlap = _coefficient(direction, earlier_image, earlier, earlier_image)
    return direction - overlap * earlier, image - overlap * earlier_image


@eager.eager()
def _step(
    solution: Columns, residual: Columns, direction: Columns, image: Columns, scale: Vector
) -> tuple[Columns, Columns, Scalar]:
    length = _coefficient(direction, residual, direction, image)
    residual, misfit = _residual(residual, length * image, scale)
    return solution + length * direction, residual, misfit


@eager.eager()
def _residual(goal: Columns, image: Columns, scale: Vector) -> tuple[Columns, Scalar]:
    residual = goal - image
    xp, sizes = eager.library(goal), abs(residual * scale[:, None])
    # XLA's maximum may drop a NaN.
    return residual, xp.where(xp.isnan(sizes).any(), np.inf, sizes.max())
