"""A Gaussian as the methods see it: what the user gave, in a chosen working precision.

Samplers draw `prior()`, the centred law of the target's sites followed by any observed ones.
`finish` turns their draws into conditional ones.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from gaussjax._src import precision
from gaussjax._src.aliases import Columns, DType, Matrix, Tree
from gaussjax._src.linalg import pairs
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.definiteness import FACTORISED_SITES, require_semidefinite
from gaussjax._src.linalg.solvers.factored import FactoredSolver
from gaussjax._src.linalg.solvers.swept import SweptSolver
from gaussjax._src.linalg.sparse.layout import Space
from gaussjax._src.pytree import (
    concretely,
    has_tracer,
    record,
    remembered,
    static,
    without_gradient,
)
from gaussjax._src.targets.given import Given
from gaussjax._src.targets.kriging import Design, Kriging

T = TypeVar("T")
Owner = TypeVar("Owner")

FACTORISED_OBSERVATIONS = 8192


def settled(function: Callable[[Owner], T]) -> Callable[[Owner], T]:
    """`remembered`, for work that may use float64."""

    @functools.wraps(function)
    def in_scope(owner: Owner) -> T:
        if has_tracer(owner):
            return function(owner)
        with precision.scope():
            return function(owner)

    return remembered(in_scope)


@settled
def space_of(given: Given) -> Space | None:
    source = given.joint()
    if has_tracer(source):
        return source.space()
    with concretely():  # as when only the observed values are traced
        return source.space()


def _find_neighbourhoods(given: Given) -> pairs.Neighbourhoods:
    space = space_of(given)
    if space is not None and not has_tracer(space):
        return pairs.by_distance(space)
    return pairs.by_correlation(without_gradient(given).joint().covariance(given.dtype))


neighbourhoods = settled(_find_neighbourhoods)


@settled
def precise(given: Given) -> "Model":
    """The model in the best precision on offer."""
    dtype = precision.widest(given.dtype)
    return Model(_widened_once(given, dtype) if has_tracer(given) else given, dtype)


def _widened_once(given: Given, dtype: DType) -> Given:
    """Were a traced number widened at each use, its slopes would be rounded before they cancel."""
    matrix = getattr(given.source, "matrix", None)  # its dtype says how it was rounded

    def widen(leaf: Tree) -> Tree:
        is_narrow = has_tracer(leaf) and leaf.dtype == precision.NARROW
        return leaf.astype(dtype) if is_narrow and leaf is not matrix else leaf

    return jax.tree.map(widen, given)


@record
class Model:
    given: Given
    dtype: np.dtype = static()
    grain: float = static(default=0.0)  # see `Covariance`

    @property
    def dim(self) -> int:
        return self.given.source.dim

    @property
    def conditioned(self) -> bool:
        return self.given.observations is not None

    @property
    def observations(self) -> int:
        return self.given.seen.nugget.shape[-1] if self.conditioned else 0

    @property
    def is_factorised(self) -> bool:
        """Whether any observations are solved with by a dense factor."""
        return self.observations <= FACTORISED_OBSERVATIONS or has_tracer(self)

    @property
    def widest(self) -> np.dtype:
        """The widest dtype that drawing from it uses."""
        return precision.widest(self.dtype) if self.conditioned else self.dtype

    @property
    @settled
    def covariance(self) -> Covariance:
        return self.given.source.covariance(self.dtype, self.grain)

    @settled
    def observed(self) -> Covariance:
        return self.given.observed().covariance(self.dtype, self.grain)

    @settled
    def prior(self) -> Covariance:
        if not self.conditioned:
            return self.covariance
        joint = self.given.joint().covariance(self.dtype, self.grain)
        if not self.jitter():
            return joint
        added = self.jitter() * self.observed().variance()
        return joint.with_nugget(joint.nugget.at[self.dim :].add(added))

    def jitter(self) -> float:
        """The share of their variance that the observations had to be given as noise, if known."""
        solver = self.kriging().solver if self.is_factorised and not has_tracer(self) else None
        return float(solver.jitter) if isinstance(solver, FactoredSolver) else 0.0

    @settled
    def design(self) -> Design:
        return Design.of(self.given)

    @settled
    def kriging(self) -> Kriging:
        """By the exact covariance."""
        if not self.is_factorised:
            return Kriging(SweptSolver(self.covariance, self.observed()), self.design())
        wide = precise(self.given)
        if self is not wide and not has_tracer(self):
            return wide.kriging()
        values = precision.cast(self.design().values, wide.dtype)
        return Kriging(FactoredSolver(wide.covariance, wide.observed(), values), self.design())

    @settled
    def pairs(self) -> pairs.Pairs:
        """The target's own sites, each with the nearest distinct one."""
        model = without_gradient(self) if has_tracer(self) else self
        given = model.given
        if self.conditioned:
            given = Given(given.source, given.mean, None, None, given.dtype)
        mean = precision.cast(model.design().offset if self.conditioned else given.mean, self.dtype)
        return pairs.pairs_of(model.covariance, neighbourhoods(given), mean, given.dtype)

    def finish(self, vectors: Float[Array, "d+n k"]) -> Columns:
        """Centred draws of the target from those of `prior()`."""
        return self.kriging().finish(vectors) if self.conditioned else vectors

    def dense(self, dtype: DType) -> Matrix:
        return self.kriging().dense(dtype) if self.conditioned else self.covariance.dense(dtype)

    def require_valid(self, work: float = float("inf")) -> None:
        """Refuse an indefinite covariance, reading not many more than `work` of its entries."""
        if has_tracer(self) or self.covariance.is_valid:
            return
        checked = vars(self.given).setdefault("_remembered_sites_checked", [0])
        dim = self.dim + self.observations
        size = int(min(dim, max(FACTORISED_SITES, (work / 8) ** 0.5)))
        if size > checked[0]:
            with concretely(), precision.scope():
                source = self.given.joint()
                source = source if size == dim else source.part(_spread_sample(dim, size))
                # Whoever made it may have rounded it to the results' dtype.
                grain = max(self.grain, precision.eps(self.given.dtype), _LEAST_GRAIN)
                require_semidefinite(source.covariance(self.dtype, grain))
            checked[0] = size


_LEAST_GRAIN = 1.2e-11


def _spread_sample(dim: int, size: int) -> Int[np.ndarray, " size"]:
    """The leading sites, which are often neighbours, and as many from all over."""
    return np.append(
        np.arange(size // 2), np.linspace(size // 2, dim - 1, size - size // 2).astype(int)
    )
