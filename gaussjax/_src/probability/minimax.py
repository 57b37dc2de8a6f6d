"""The tilt of the separated variables that makes the largest weight least (Botev 2017).

Scale the factor `L` to a unit diagonal. Let `P(s)` be the mass of each row's interval shifted by
`s`, and `m(s)` the mean of a normal cut to it. Under the tilt `(L - I)ᵀ m`, no log weight is over

    mᵀ (L Lᵀ - I) m / 2 + Σ (log P - s m),

which is convex in `m`, and least at Botev's saddle point. Newton's method finds it at one Cholesky
factor a step. Any tilt gives an unbiased estimate, so stopping short is safe.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gaussjax._src.backend import compiled, eager, engine
from gaussjax._src.backend.aliases import Count, Numbers
from gaussjax._src.backend.lapack import cholesky, solve_factored
from gaussjax._src.backend.normal import Cut
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import padded
from gaussjax._src.linalg.covariance import with_diagonal
from gaussjax._src.probability import on_device
from gaussjax._src.probability.separation import Separation

MOST_STEPS = 100  # of Newton's; any tilt is unbiased, so stopping short only costs draws
_HALVINGS = 50  # about a float64's bits
_GAIN = 1e-4  # in the logarithm of the largest weight
# For this search alone, a dependent site gets a variable of its own, of this deviation.
_SOFTNESS = 1e-2


class Point(NamedTuple):
    shift: Float[np.ndarray, " n"]
    mean: Float[np.ndarray, " n"]
    lost: Float[np.ndarray, " n"]  # one less the variance
    tilt: Float[np.ndarray, " rank"]
    terms: Float[np.ndarray, " n"]  # log P - s m
    bound: float


class WeightBound(NamedTuple):
    strict: Float[np.ndarray, "n rank"]  # L - I
    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]

    def at(self, shift: Float[np.ndarray, " n"]) -> Point:
        cut = Cut.to(self.lower - shift, self.upper - shift)
        mean, lost = cut.moments()
        tilt, terms = mean @ self.strict, cut.log_mass() - shift * mean
        bound = tilt @ (tilt / 2 + mean[: len(tilt)]) + terms.sum()
        return Point(shift, mean, lost, tilt, terms, float(bound))

    def coupled(self, vector: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """`(L Lᵀ - I) vector`."""
        across = vector @ self.strict
        result = self.strict @ (across + vector[: len(across)])
        result[: len(across)] += across
        return result


@dataclass(frozen=True)
class TiltSearch:
    objective: WeightBound
    point: Point
    coupling: Float[Numbers, "rows rows"] | None  # L Lᵀ - I, until the search ends
    steps: int = 0

    @classmethod
    def start(cls, separation: Separation) -> "TiltSearch":
        rank, diagonal = separation.rank, np.arange(separation.rank)
        width = separation.upper - separation.lower
        # Any softer, and a narrow interval would not be felt.
        scale = _SOFTNESS * np.clip(width, 1e-3, 1)
        scale[:rank] = np.diagonal(separation.factor)
        strict = separation.factor / scale[:, None]
        coupling = _coupling(strict)
        strict[diagonal, diagonal] = 0
        objective = WeightBound(strict, separation.lower / scale, separation.upper / scale)
        return cls(objective, objective.at(strict @ separation.guess), coupling)

    @property
    def is_done(self) -> bool:
        return self.coupling is None

    @property
    def log_ceiling(self) -> float:
        """The bound on the weights, with the dependent sites' limits made hard again."""
        rank, point = len(self.point.tilt), self.point
        nearest = np.where(point.mean > 0, self.objective.lower, self.objective.upper)
        own = point.tilt @ (point.tilt / 2 + point.mean[:rank]) + point.terms[:rank].sum()
        return float(own - point.mean[rank:] @ nearest[rank:])

    def finish(self) -> "TiltSearch":
        search = self
        while not search.is_done:
            search = search.step()
        return search

    def step(self) -> "TiltSearch":
        assert self.coupling is not None
        point, objective, finished = self.point, self.objective, replace(self, coupling=None)
        gap, root = objective.coupled(point.mean) - point.shift, np.sqrt(point.lost)
        # The Hessian is scaled so that limits which do not bind leave it well conditioned.
        fall = root * _solve_hessian(self.coupling, root, root * gap)
        promise, direction = fall @ gap, gap - objective.coupled(fall)
        if not promise > _GAIN or self.steps == MOST_STEPS:
            return finished
        for length in 0.5 ** np.arange(_HALVINGS):
            with np.errstate(all="ignore"):  # too long a step may overflow, and is then refused
                trial = objective.at(point.shift + length * direction)
            if -np.inf < trial.bound < point.bound - 1e-4 * length * promise:
                return replace(self, point=trial, steps=self.steps + 1)
        return finished


def _coupling(scaled: Float[np.ndarray, "n rank"]) -> Float[Numbers, "rows rows"]:
    (size, rank), rows = scaled.shape, engine.rows_for(len(scaled))
    return on_device.either(
        size,
        by_numpy=lambda: _less_ones(scaled, rank),
        by_xla=lambda: _compiled_less_ones(padded(scaled, rows, rows), np.int32(rank)),
    )


def _less_ones(scaled: Numbers, rank: Count) -> Numbers:
    is_pivot = eager.library(scaled).arange(len(scaled), dtype=np.int32) < rank
    return with_diagonal(matmul(scaled, scaled.T), -is_pivot.astype(scaled.dtype))


def _solve_hessian(coupling: Numbers, root: np.ndarray, side: np.ndarray) -> np.ndarray:
    solve = _solved if isinstance(coupling, np.ndarray) else _compiled_solved
    vectors = (padded(each, len(coupling)) for each in (root, side))
    return engine.fetch(solve(coupling, *vectors))[: len(root)]


def _solved(coupling: Numbers, root: Any, side: Any) -> Numbers:
    """With `I + diag(root) coupling diag(root)`. NaN if that has no factor."""
    hessian = with_diagonal(coupling * (root[:, None] * root[None]), 1 + 0 * root)
    return solve_factored(cholesky(hessian), side[:, None])[:, 0]


_compiled_less_ones, _compiled_solved = compiled.jit(_less_ones), compiled.jit(_solved)
