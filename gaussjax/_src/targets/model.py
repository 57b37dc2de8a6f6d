"""A target as the library works on it.

A `Law` is a specification with what has been worked out for it, and a `Model` is a law in a working
precision. Samplers draw its `prior()`, the centred law of the target's sites followed by any
observed ones, and `finish` turns their draws into conditional ones.

Work is kept with the least that it hangs on, where other posteriors find it:

    @noise_free   the kernel and the places   on the `Conditioner`
    @data_free    the noise and the trend     on the `centred` law, whose values are zeros
    @memoized     the values                  on the law or the model itself
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import eager, precision
from gaussjax._src.backend.aliases import Columns, DType, Index, Matrix, Numbers, Vector
from gaussjax._src.backend.memo import Function, Memo, at_once, memoized
from gaussjax._src.backend.precision import NARROW
from gaussjax._src.backend.pytree import has_tracer, namespace, take, without_gradient
from gaussjax._src.inputs import parse
from gaussjax._src.kriging.conditioner import Conditioner, traced_factor
from gaussjax._src.kriging.predictor import Design, Kriging
from gaussjax._src.kriging.solvers import FactoredSolver, SweptSolver
from gaussjax._src.kriging.trend import Basis, Ones, basis_of
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.padding import Padding
from gaussjax._src.linalg.pairs import Pairs, pairs_of
from gaussjax._src.observations.base import Observed
from gaussjax._src.roots.definiteness import FACTORISED_SITES, refuse_indefinite
from gaussjax._src.roots.dense import DenseRoot, require_room
from gaussjax._src.targets.sketch import sketch_of
from gaussjax._src.targets.spec import Spec

T = TypeVar("T")

# A dense factor of this many takes 2e11 operations and 1.6 GB. Neither threshold follows the
# device, since a kriging mean should not.
FACTORISED_OBSERVATIONS = 8192
# More are factorised too if that and every site's variance take under so many times its cube. That
# is 4e11 operations, the worth of a sparse root with its compiling and its measuring.
_DENSE_WORK = 2 / 3
# A user's float64 covariances are taken to be no closer than this, which gives a slack of 1e-8.
_LEAST_GRAIN = 1.2e-11
# Of deviations: a mean this near to zero rounds float32 draws by less than any audit looks for.
_LEVEL_STEP = 4.0


def data_free(function: Function) -> Function:
    kept = memoized(function)
    return cast(Function, functools.wraps(function)(lambda owner, *x: kept(owner.centred, *x)))


def noise_free(function: Function) -> Function:
    @functools.wraps(function)
    def kept(model: Model, *rest: Any) -> Any:
        owner = model if model.is_traced else model.conditioner
        key = function, model.dtype, model.grain, *rest
        return owner.kept(key, lambda: function(model, *rest))

    return cast(Function, kept)


class Law(Memo):
    """Only a `centred` one is given a `jitter`: that of the data which it stands for."""

    def __init__(
        self, spec: Spec, conditioner: Conditioner | None = None, jitter: float | None = None
    ) -> None:
        super().__init__(spec)
        self.spec, self.jitter = spec, jitter
        self.conditioner = conditioner or Conditioner(spec.source, spec.dtype, spec.observations)
        # If points were moved to coincide, the law without that, as release 0.3 checkpointed it.
        self.unmoved: Callable[[], Law] | None = None
        self.valid_sites = 0  # how many have passed the test of definiteness

    @property
    def centred(self) -> "Law":
        """The same with zeros for the values, which posteriors that differ only in those share."""
        is_own = self.is_traced or self.spec.observations is None or self.jitter is not None
        return self if is_own else self._centred()

    @memoized
    def _centred(self) -> "Law":
        spec, model = self.spec, self.precise()
        seen, jitter, mean = spec.seen.without_values(), model.jitter(), spec.mean
        if level := spec.trend and model.level():
            mean = np.broadcast_to(parse.compact(np.asarray(mean)) + level, mean.shape)
        centred = Law(replace(spec, mean=mean, observations=seen), self.conditioner, jitter)
        inputs = seen.nugget, seen.covariates, spec.trend, jitter, level
        return self.conditioner.latest(Law, inputs, lambda: centred)

    def without_gradient(self) -> "Law":
        return Law(without_gradient(self.spec)) if self.is_traced else self

    def working_in(self, dtype: DType, work: Callable[..., T], *inputs: Any) -> T:
        """`work(law, *inputs)`, as `precision.working_in` runs it."""
        if not self.is_traced:
            return precision.working_in(dtype, functools.partial(work, self), *inputs)
        return precision.working_in(
            dtype, lambda spec, *rest: work(Law(spec), *rest), self.spec, *inputs
        )

    def part(self, sites: Index, conditioner: Conditioner | None = None) -> "Law":
        """Of some of the sites, given the same observations."""
        return Law(self.spec.part(sites), conditioner or self.conditioner.part(sites), self.jitter)

    @data_free
    def sketch(self) -> tuple["Law", Int[np.ndarray, " s"] | slice]:
        """The centred law, on a large grid at a few typical sites; and which sites those are."""
        conditioner, sites = sketch_of(self.conditioner)
        return self if isinstance(sites, slice) else self.part(sites, conditioner), sites

    @memoized
    def model(self, dtype: np.dtype, grain: float) -> "Model":
        return Model(self, dtype, grain)

    def precise(self) -> "Model":
        """The model in the best precision on offer."""
        spec, dtype = self.spec, precision.widest(self.spec.dtype)

        # Were a traced number widened at each use, its slopes would be rounded before they cancel.
        def widen(leaf: Any) -> Any:
            is_narrow = has_tracer(leaf) and leaf.dtype == NARROW
            # A matrix's dtype says how it was rounded.
            return leaf.astype(dtype) if is_narrow and leaf is not spec.source.matrix else leaf

        return (Law(jax.tree.map(widen, spec)) if self.is_traced else self).model(dtype, 0.0)


class Model(Memo):
    def __init__(self, law: Law, dtype: DType, grain: float = 0.0) -> None:
        self.is_traced, self.memo = law.is_traced, {}
        self.law, self.spec, self.conditioner = law, law.spec, law.conditioner
        self.dtype, self.grain = np.dtype(dtype), grain  # see `Covariance`
        self.dim, self.conditioned = law.spec.source.dim, law.spec.observations is not None
        self.observations = self.spec.seen.count if self.conditioned else 0

    @property
    def is_factorised(self) -> bool:
        """Whether any observations are solved with by a dense factor."""
        n, usual = self.observations, FACTORISED_OBSERVATIONS
        return n <= usual or n**3 / 3 + n**2 * self.dim <= _DENSE_WORK * usual**3 or self.is_traced

    @property
    def widest(self) -> np.dtype:
        """The widest dtype that drawing from it uses."""
        return precision.widest(self.dtype) if self.conditioned else self.dtype

    def of(self, law: Law) -> "Model":
        """Another law in the same precision."""
        return self if law is self.law else law.model(self.dtype, self.grain)

    @property
    def centred(self) -> "Model":
        return self.of(self.law.centred)

    def sketch(self) -> "Model":
        return self.of(self.law.sketch()[0])

    def without_gradient(self) -> "Model":
        return self.of(self.law.without_gradient())

    def rough_deviation(self) -> Float[np.ndarray, " d"]:
        """The prior's standard deviations; on a large grid, only numbers of their sizes."""
        return np.resize(np.sqrt(np.asarray(self.sketch().covariance.variance())), self.dim)

    def rough_mean(self, sites: Index) -> Any:
        """Of a posterior, only numbers of its sizes, which take no kriging."""
        if not self.conditioned:
            return np.asarray(self.spec.mean)[sites]
        values, offset = self._design(sites)[:2]
        return offset + np.resize(values, len(offset))

    @property
    def covariance(self) -> Covariance:
        return self.conditioner.covariance(self.dtype, self.grain)

    @memoized
    def observed(self, padding: Padding | None = None) -> Observed:
        padding = padding or Padding.none(self.dim, self.observations)
        return self.spec.seen.observed(self.spec.source, self.dtype, self.grain, padding)

    @data_free
    def prior(self) -> Covariance:
        if not self.conditioned:
            return self.covariance
        joint = self.spec.joint().covariance(self.dtype, self.grain)
        if not self.jitter():
            return joint
        added = self.jitter() * self.observed().covariance.variance()
        return joint.with_nugget(joint.nugget.at[self.dim :].add(added))

    def jitter(self) -> float:
        """The share of their variance that the observations had to be given as noise, if known."""
        if self.is_traced or not self.is_factorised:
            return 0.0
        return self.law.precise()._factor(self.padding.observed_rows)[1]

    @memoized
    def _factor(self, rows: int) -> tuple[DenseRoot, float]:
        columns = self._design(slice(0)).columns(self.dtype, rows)
        return self.conditioner.factor(self.spec.seen, columns, self.law.jitter or 0.0)

    def level(self) -> float:
        """The values' mean, to a factor of two, if it is so large as to round the draws."""
        mean = float(np.mean(self.spec.seen.residuals))
        deviation = np.asarray(self.observed().covariance.variance()).max() ** 0.5
        if abs(mean) <= _LEVEL_STEP * deviation:
            return 0.0
        return math.copysign(_LEVEL_STEP ** round(math.log(abs(mean), _LEVEL_STEP)), mean)

    @memoized
    def design(self) -> Design:
        return self._design(slice(None))

    def _design(self, sites: Index) -> Design:
        seen, trend, values = self.spec.seen, self.spec.trend, self._values()
        xp = namespace(self.spec.mean, seen, trend)
        offset = xp.asarray(self.spec.mean[sites], float)
        if trend is None:
            none = (xp.zeros((len(x), 0)) for x in (values, offset))
            return Design(values[:, None], offset, *none)
        basis, first = self.first_fit()
        observed, is_value = (
            basis.columns(seen.covariates, self._is_value()),
            self.spec.source.is_value(),
        )
        wanted = basis.columns(trend.covariates[sites], take(is_value, sites))
        values, offset = values - (observed * first).sum(1), offset + (wanted * first).sum(1)
        return Design(values[:, None], offset, observed, wanted)

    def _values(self) -> Float[Numbers, " n"]:
        xp = namespace(seen := self.spec.seen)
        return xp.asarray(seen.residuals, float) - xp.asarray(seen.traced_part, float)

    def first_fit(self) -> tuple[Basis, Float[Numbers, "1 p"]]:
        """The trend's basis, and its coefficients by plain least squares."""
        seen, trend = self.spec.seen, self.spec.trend
        assert trend is not None
        basis = basis_of(seen.covariates, trend.has_constant, is_value := self._is_value())
        columns = basis.columns(seen.covariates, is_value)
        return basis, (columns * self._values()[:, None]).sum(0)[None]

    def _is_value(self) -> Ones:
        return self.spec.observed().is_value()

    @property
    def padding(self) -> Padding:
        """A matrix is of one size anyway, and so are the programs that read it."""
        may_pad = self.spec.source.has_points and self.is_factorised and not self.is_traced
        return (Padding.of if may_pad else Padding.none)(self.dim, self.observations)

    def kriging(self) -> Kriging:
        """By the exact covariance."""
        return self._kriging(Padding.none(self.dim, self.observations))

    @memoized
    def factored_kriging(self) -> Kriging:
        """By a dense factor, however many the observations. It can be used inside a program."""
        if self.is_factorised:
            return self.kriging()
        wide = self.law.precise()
        subject = f"target: a factor of its {self.observations:,} observations"
        require_room(subject, self.observations, wide.dtype)
        solver = FactoredSolver(
            wide.covariance, wide.observed(), wide._factor(self.observations)[0]
        )
        return Kriging.of(solver, self.design())

    def padded_kriging(self) -> Kriging:
        return self._kriging(self.padding)

    @memoized
    def _kriging(self, padding: Padding) -> Kriging:
        if not self.is_factorised:
            return Kriging.of(SweptSolver(self.covariance, self.observed()), self.design())
        wide = self.law.precise()
        if self.is_traced:
            observed, design = wide.observed(), self.design()
            factor = traced_factor(observed.covariance, design.columns(wide.dtype, observed.dim))
            return Kriging.of(FactoredSolver(wide.covariance, observed, factor), design)
        if self is not wide:
            return wide._kriging(padding)
        return Kriging.of(self._solver(padding), self.design())

    @data_free
    def _solver(self, padding: Padding) -> FactoredSolver:
        factor = self._factor(self.padding.observed_rows)[0].leading(padding.observed_rows)
        return FactoredSolver(padding.wanted(self.covariance), self.observed(padding), factor)

    def kriged_mean(self) -> Vector:
        return eager.resized(self.padded_kriging().mean, self.dim)

    @data_free
    def pairs(self) -> Pairs:
        """The target's own sites, each with the nearest distinct one."""
        model = self.without_gradient()
        mean = model.design().offset if self.conditioned else model.spec.mean
        near, mean = model.conditioner.prior.neighbourhoods(), precision.cast(mean, self.dtype)
        return pairs_of(model.covariance, near, mean, self.spec.dtype)

    def finish(self, vectors: Float[Array, "d+n k"], data: Array | None = None) -> Columns:
        """Draws of the target from those of `prior()`: centred, or as in `Kriging.finish`."""
        if not self.conditioned:
            return vectors
        found = self.padded_kriging().finish(self.padding.vectors(vectors), data)
        return eager.resized(found, self.dim)

    def dense(self, dtype: DType) -> Matrix:
        if not self.conditioned:
            return self.covariance.dense(dtype)
        return eager.resized(self.padded_kriging().dense(dtype), self.dim, self.dim)

    def require_valid(self, work: float = float("inf")) -> None:
        """Refuse an indefinite covariance, reading not many more than `work` of its entries."""
        if self.is_traced or self.spec.source.kernel._traits().valid:
            return
        dim = self.dim + self.observations
        size = int(min(dim, max(FACTORISED_SITES, (work / 8) ** 0.5)))
        if size > self.law.centred.valid_sites:
            # The leading sites, which are often neighbours, and as many from all over.
            rest = np.linspace(size // 2, dim - 1, size - size // 2).astype(int)
            source = self.spec.joint()
            source = source if size == dim else source.excerpt(np.r_[: size // 2, rest])
            # Whoever made it may have rounded it to the results' dtype.
            grain = max(self.grain, precision.eps(self.spec.dtype), _LEAST_GRAIN)
            with at_once():
                refuse_indefinite(source.covariance(self.dtype, grain))
            self.law.centred.valid_sites = size
