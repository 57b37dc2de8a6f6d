"""Chains of the values at a target's limits: their start, and how many steps forget it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Float

from gaussjax._src.backend import eager, engine, noise, precision
from gaussjax._src.backend.aliases import Columns, Matrix, Seed, Vector
from gaussjax._src.backend.exceptions import not_positive_semidefinite
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import cached_property
from gaussjax._src.kriging.linear import in_slabs
from gaussjax._src.kriging.propagation import StandIns, propagate
from gaussjax._src.kriging.solvers import FactoredSolver
from gaussjax._src.linalg.bounces import Walls, quarter_turn
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.observations.families import Limited
from gaussjax._src.roots.dense import DenseRoot, factorise, require_room, steady_root
from gaussjax._src.targets.limits import Limits, limited_law
from gaussjax._src.targets.model import Law, Model
from gaussjax._src.targets.moments import columns_of, mean_of, variance_of

_DENSE_SITES = 4096  # their matrix takes 130 MB, and a bounce then only copies a row
_SETTLED = 0.05  # a start need be no closer, in deviations
_PILOT_NUMBERS, _PILOT_CHAINS = 2**15, (16, 1024)
_LEAST_STEPS, MOST_STEPS = 3, 60
# A chain has forgotten when nine sites in ten keep less correlation with its first step than this.
_MEMORY, _QUANTILE = 0.1, 0.9
_CHEAP_SITES = 512  # up to which the steps are doubled, since many draws would show what is left
_SEED = np.array([0, 6], np.uint32)

Rows = Float[np.ndarray, "k n"]


class Mixing(NamedTuple):
    """How the chains of a `Truncated` forget their start, as a pilot of the same chains showed.

    Attributes:
        has_mixed: Whether they have.
        steps: The Hamiltonian steps before a chain's first draw.
        memory: The correlation that nine limited sites in ten are under, between the pilot's first
            step and its last; or their means' drift in that last step, if that is more.
        bounces: In a step, on average.
    """

    has_mixed: bool
    steps: int
    memory: float
    bounces: float

    def __str__(self) -> str:
        work = f"{self.steps} steps of {self.bounces:,.0f} bounces"
        return f"{'' if self.has_mixed else 'not '}mixed after {work}; memory {self.memory:.2f}"


class Chains:
    """Their states are centred. `velocities` gives centred draws of a model, by their numbers."""

    def __init__(
        self, law: Law, limits: Limits, velocities: Callable[[Model, Seed, int, int], Columns]
    ) -> None:
        model = limited_law(law, limits).precise()
        mean, deviation = (
            np.asarray(mean_of(model), float),
            np.asarray(variance_of(model), float) ** 0.5,
        )
        slack = 8 * precision.eps(law.spec.dtype) * np.abs(mean) + 1e-6 * deviation.max(initial=0)
        if (
            broken := (deviation == 0)
            & ((mean < limits.lower - slack) | (mean > limits.upper + slack))
        ).any():
            at = broken.argmax()
            raise ValueError(
                f"lower and upper: the data fix the field at {mean[at]:g} where its limits are "
                f"{limits.lower[at]:g} and {limits.upper[at]:g} ({broken.sum()} such sites). Give "
                "the data noise, or drop those limits."
            )
        self.limits, self.mean = limits.part(is_live := deviation > 0), mean[is_live]
        self._deviation, self._velocities, self.dim = (
            deviation[is_live],
            velocities,
            int(is_live.sum()),
        )
        self._model = model if is_live.all() else model.law.part(np.flatnonzero(is_live)).precise()
        self._bounds = self.limits.lower - self.mean, self.limits.upper - self.mean

    @cached_property
    def _matrix(self) -> Matrix | None:
        model = self._model
        if model.is_factorised and self.dim > _DENSE_SITES:
            return None
        require_room(
            "lower and upper: given so many observations, their covariance", self.dim, model.dtype
        )
        if model.is_factorised:
            return model.dense(model.dtype)
        slabs = in_slabs("limits", self.dim, model.observations)
        matrix = eager.joined([columns_of(model, jnp.arange(x.start, x.stop)) for x in slabs], 1)
        return (matrix + matrix.T) / 2

    @cached_property
    def _walls(self) -> Walls:
        model, (lower, upper) = self._model, self._bounds
        covariance = (
            model.covariance if self._matrix is None else Covariance.of_matrix(self._matrix)
        )
        plus = minus = precision.cast(np.zeros((self.dim, 0)), model.dtype)
        if self._matrix is None and model.conditioned:
            kriging = model.kriging()
            assert isinstance(kriging.solver, FactoredSolver)
            known = kriging.solver.factor.whiten(kriging.solver.cross(np.arange(self.dim))).T
            plus, minus = (jnp.hstack([sign * known, kriging.trend_root()]) for sign in (1, -1))
        has_lower = np.isfinite(lower)
        # A site with no second limit gets one that it cannot reach.
        second = np.where(
            has_lower, np.minimum(upper, lower.clip(0) + 1e6 * self._deviation), upper
        )
        sides = np.where(has_lower, 1, -1), np.where(has_lower, lower, -upper), second
        signs, first, last = (precision.cast(x, model.dtype) for x in sides)
        return Walls(
            covariance,
            plus,
            minus,
            signs,
            first,
            last if np.isfinite(upper[has_lower]).any() else None,
        )

    @cached_property
    def _root(self) -> DenseRoot | None:
        return None if self._matrix is None else steady_root(Covariance.of_matrix(self._matrix))

    def _draws(self, seed: Seed, first: int, count: int) -> Columns:
        if self._root is None:
            return self._velocities(self._model, seed, first, count)
        return self._root.draw(seed, count, first)

    @cached_property
    def _stand_ins(self) -> tuple[StandIns, DenseRoot] | None:
        """With the factor of their covariance. Many sites have none, and take more steps."""
        if self._matrix is None or self.dim > _DENSE_SITES:
            return None
        family, variance, dtype = Limited(*self._bounds), self._deviation**2, self._model.dtype

        def factor(own: StandIns) -> DenseRoot:
            noisy = Covariance.of_matrix(self._matrix).with_nugget(precision.cast(own.noise, dtype))  # type: ignore[arg-type]
            return factorise(noisy, noisy.scale(), 1e3 * precision.eps(dtype))

        def leave_one_out(own: StandIns) -> tuple[np.ndarray, np.ndarray]:
            diagonal, pulls = engine.fetch(
                _precisions(factor(own), precision.cast(own.values, dtype))
            )
            return pulls / diagonal, 1 / diagonal

        unit, zeros = float(variance.min()), np.zeros(self.dim)
        start = StandIns.of(family.tilt(zeros, variance), zeros, variance, unit)
        found = propagate(family, start, leave_one_out, unit, _SETTLED)
        return (found.stand_ins, factor(found.stand_ins)) if found.change < 1 else None

    def start(self, seed: Seed, first: int, count: int) -> Rows:
        """From expectation propagation's Gaussian, mirrored in any limit that it passes.

        That may be a state which the field cannot take, but a quarter turn leaves nothing of it.
        """
        values = np.asarray(self._draws(noise.derive(seed, 0), first, count), float)
        if self._stand_ins is not None:
            (own, factor), dtype = self._stand_ins, self._model.dtype
            errors = np.asarray(
                noise.normal_matrix(noise.derive(seed, 1), self.dim, count, dtype, first)
            )
            gaps = own.values[:, None] - values - own.noise[:, None] ** 0.5 * errors
            values = values + np.asarray(
                matmul(self._walls.covariance._matrix(), factor.solve(precision.cast(gaps, dtype)))
            )
        return self._inside(values.T)

    def _inside(self, values: Rows) -> Rows:
        lower, upper = self._bounds
        mirrored = 2 * values.clip(lower, upper) - values
        margin = 1e-3 * np.minimum(upper - lower, self._deviation)
        # Far out, a value is about its limit, and not as far beyond as the mean is short of it.
        reach = self._deviation**2 / np.maximum(np.maximum(lower, -upper), self._deviation)
        mirrored = np.where(values < lower, np.minimum(mirrored, lower + reach), mirrored)
        mirrored = np.where(values > upper, np.maximum(mirrored, upper - reach), mirrored)
        return mirrored.clip(
            lower + margin * reach / self._deviation, upper - margin * reach / self._deviation
        )

    def step(self, values: Rows, seed: Seed, first: int, number: int) -> tuple[Rows, float]:
        """With the mean number of bounces."""
        dtype, velocity = (
            self._model.dtype,
            self._draws(noise.derive(seed, 2, number), first, len(values)),
        )
        given = values.astype(dtype), np.array(np.asarray(velocity).T, dtype, order="C")
        found, bounces = quarter_turn(self._walls, *given, f"step {number + 1}")
        if not np.isfinite(found).all():
            raise not_positive_semidefinite("the chains within its limits diverge")
        return found.clip(*self._bounds), bounces

    @cached_property
    def mixing(self) -> Mixing:
        """By a pilot with a key of its own, so that every call takes the same steps."""
        count = int(np.clip(2 ** (_PILOT_NUMBERS // self.dim).bit_length() // 2, *_PILOT_CHAINS))
        first = values = self.step(self.start(_SEED, 0, count), _SEED, 0, 0)[0]
        for steps in range(2, MOST_STEPS + 1):
            before, (values, bounces) = values, self.step(values, _SEED, 0, steps - 1)
            if (memory := _memory(first, before, values)) < _MEMORY and steps >= _LEAST_STEPS:
                break
        return Mixing(memory < _MEMORY, steps * (1 + (self.dim <= _CHEAP_SITES)), memory, bounces)


@eager.eager(most=math.inf)
def _precisions(factor: DenseRoot, values: Vector) -> tuple[Vector, Vector]:
    inverse = factor.whiten(eager.library(factor).eye(len(values), dtype=values.dtype))
    return eager.paired(inverse, inverse), factor.solve(values[:, None])[:, 0]


def _memory(first: Rows, before: Rows, values: Rows) -> float:
    """Beyond what chance alone would give so many chains."""

    def standard(rows: Rows) -> Rows:
        return (rows - rows.mean(0)) / np.maximum(rows.std(0), 1e-300)

    chance, moves = len(values) ** -0.5, (values - before) / np.maximum(values.std(0), 1e-300)
    correlation = np.quantile(np.mean(standard(first) * standard(values), axis=0), _QUANTILE)
    drift = np.mean(moves.mean(0) ** 2 - 2 * moves.var(0) * chance**2)
    return float(max(correlation - scipy.special.ndtri(_QUANTILE) * chance, max(drift, 0) ** 0.5))
