"""A law with linear data. Its `Model` knows only the values at points, and these update that."""

import contextlib
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from gaussjax._src.backend import eager, engine, fourier, noise, precision
from gaussjax._src.backend.aliases import Columns, Index, Matrix, Numbers, Vector
from gaussjax._src.backend.exceptions import TooLargeError
from gaussjax._src.backend.memo import at_once, memoized
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import is_traced
from gaussjax._src.inputs.coincidence import rounding_of
from gaussjax._src.inputs.lattice import lattice_of
from gaussjax._src.kriging import linear
from gaussjax._src.kriging.conditioner import Conditioner
from gaussjax._src.kriging.error import LinearGap
from gaussjax._src.kriging.linear import (
    Images,
    RootLaw,
    RowFactor,
    Times,
    Update,
    images_of,
    iterated,
    with_nugget,
)
from gaussjax._src.kriging.solvers import Solver
from gaussjax._src.linalg import costs
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.tiles import product
from gaussjax._src.observations.linear import LinearValues
from gaussjax._src.roots.base import Root, placed
from gaussjax._src.roots.convolution import Convolution
from gaussjax._src.roots.dense import require_room
from gaussjax._src.roots.torus import LagKernel
from gaussjax._src.targets.assembly import Assembler
from gaussjax._src.targets.model import Law, Model
from gaussjax._src.targets.moments import mean_of, quickest_kriging, variance_of
from gaussjax._src.targets.refinement import Refiner
from gaussjax._src.targets.structure import Projection, structure_of

_EXACT_ENTRIES = 2**31  # covariances in a product, which take several seconds
_REFERENCE_TOL = 1e-3  # of a root that stands in for the kernel
_NO_VARIANCE = 1e-11  # of the prior's, under which rounding is all that is left


def _data_of(model: Model) -> LinearValues:
    assert model.spec.linear is not None
    return model.spec.linear


@memoized
def _convolution(conditioner: Conditioner, dtype: np.dtype) -> Convolution | None:
    """If the kernel is stationary and the sites are on a lattice, to rounding."""
    source = conditioner.source
    if not (source.has_points and source.kernel._traits().stationary and fourier.supports(dtype)):
        return None
    sites = structure_of(conditioner).sites
    spacings = Projection(sites, tuple(range(len(sites.columns)))).spacings
    pairs = zip(spacings or (), sites.columns, strict=False)
    if not spacings or any(x.slip > max(1e-8 * x.step, rounding_of(own)) for x, own in pairs):
        return None
    lattice = lattice_of(sites, spacings, [0] * len(spacings))
    kernel = LagKernel(source.kernel._cast(dtype), precision.cast(lattice.steps, dtype))
    nodes = lattice.numbering.of(np.arange(source.dim), sites.shape).astype(np.int32)
    return Convolution.of(kernel, lattice.shape, nodes)


def _by_tiles(covariance: Covariance, vectors: Columns) -> Columns:
    """Only the columns that the vectors use."""
    if is_traced(vectors):
        return product(covariance, covariance.sites(), vectors)
    used = np.flatnonzero(engine.fetch(_is_used(vectors)))
    used = used if len(used) else np.zeros(1, int)
    return product(covariance, *eager.rows_of((covariance.sites(), vectors), used))


@eager.eager()
def _is_used(vectors: Columns) -> Bool[Array, " d"]:
    return (vectors != 0).any(1)


def _exact_times(model: Model, prior_times: Times) -> Times:
    kriging = model.kriging() if model.conditioned else None
    given = kriging and (kriging.solver, kriging.trend_root())
    return Partial(_given_points, prior_times, model.covariance.nugget, given)


def _given_points(
    prior_times: Times, nugget: Vector, given: tuple[Solver, Columns] | None, vectors: Columns
) -> Columns:
    found = with_nugget(prior_times(vectors), nugget, vectors)
    if given is None:
        return found
    (solver, trend), every = given, np.arange(len(vectors), dtype=np.int32)
    explained = solver.spread(solver.solve(solver.gather(every, vectors)))
    return _less_known(found, explained, trend, vectors)


@eager.eager(most=math.inf)
def _less_known(prior: Columns, explained: Columns, trend: Columns, vectors: Columns) -> Columns:
    return prior - explained + matmul(trend, matmul(trend.T, vectors))


def law_of_root(model: Model, root: Root, has_nugget: bool) -> RootLaw:
    """`root` is of the target's sites and any observed ones, and it may have their nugget."""
    nugget = precision.cast(np.zeros(root.dim), root.dtype) if has_nugget else model.prior().nugget
    return RootLaw(root, nugget, quickest_kriging(model) if model.conditioned else None)


def _by_root(model: Model) -> Times:
    correlated = structure_of(model.conditioner).correlated
    if all(x.has_fft or 2 * x.projection.places <= model.dim for x in correlated):
        with contextlib.suppress(TooLargeError):
            found = Assembler(model, _REFERENCE_TOL, False).finished()
            if found.size <= _REFERENCE_TOL:
                return Partial(RootLaw.times, law_of_root(model, found.parts.root, False))
    refiner = Refiner(model, _REFERENCE_TOL)
    root = refiner.finish(refiner.start()).finished.root
    return Partial(RootLaw.times, law_of_root(model, root, not model.conditioned))


@memoized
def _times_of(model: Model) -> Times:
    """By the covariance given the points: exactly if that is quick, and else by a close root."""
    by_tiles = functools.partial(_by_tiles, model.covariance)
    if model.is_traced or not model.spec.source.has_points:
        return _exact_times(model, by_tiles)
    is_small, data = model.dim <= costs.CHEAP_SITES // 2, _data_of(model)
    if model.is_factorised:
        if not is_small and (found := _convolution(model.conditioner.prior, model.dtype)):
            return _exact_times(model, Partial(Convolution.times, found))
        trial = precision.cast(np.random.default_rng(0).normal(size=(data.count, 1)), model.dtype)
        if model.dim * np.count_nonzero(data.transposed(trial)) <= _EXACT_ENTRIES:
            return _exact_times(model, by_tiles)
    return _by_root(model)


def _images(model: Model) -> Images:
    """They serve any values and noise of the same operators."""
    spec, data = model.spec, _data_of(model)

    def build() -> Images:
        require_room(f"operator: a factor of its {data.count:,} rows", data.count, model.dtype)
        return images_of(_times_of(model), data, noise.deviation_of(model.covariance.variance()))

    if model.is_traced:
        return build()
    seen = spec.observations and spec.seen.without_values()
    return model.conditioner.latest(Images, (data.operators, seen, spec.trend), build)


@memoized
def _update(model: Model, is_factorised: bool) -> Update:
    data, times = _data_of(model), _times_of(model)
    variance = precision.cast(data.noise, model.dtype)
    if not is_factorised:
        return Update(times, data, variance, iterated(times, data, model.dim, variance), None)
    images = _images(model)
    found = Update(times, data, variance, factor := RowFactor.of(images, variance), images.cross)
    if len(factor.rows) < data.count:
        found.require_agreement(images, residuals_of(model))
    return found


def update_of(model: Model, must_factorise: bool = False) -> Update:
    """In the best precision, whatever the model's own."""
    is_few = _data_of(model).count <= linear.FACTORISED_ROWS
    return _update(model.law.precise(), is_few or must_factorise or is_traced())


def residuals_of(model: Model) -> Float[Array, "m 1"]:
    data = _data_of(model)
    return precision.cast(data.values[:, None], model.dtype) - data.times(mean_of(model)[:, None])


def require_possible(law: Law) -> None:
    """At once, since rows with no noise may contradict each other."""
    if law.is_traced or (data := law.spec.linear) is None:
        return
    with at_once():
        model = law.precise()
        if (is_void := law.spec.is_void) is not None:
            trial = np.random.default_rng(0).normal(size=model.dim) * is_void
            if (
                rows := np.flatnonzero(data.times(precision.cast(trial[:, None], model.dtype)))
            ).size:
                raise ValueError(
                    f"operator: {data.name(rows[0])} reads cells that lack a covariate, and so "
                    "have no mean. Fill the covariates there, or leave the row out."
                )
        if not data.noise.all() and data.count <= linear.FACTORISED_ROWS:
            update_of(model)


@memoized
def updated_mean(model: Model) -> Vector:
    """In the best precision."""
    if model is not (wide := model.law.precise()) and not model.is_traced:
        return updated_mean(wide)
    return update_of(model).moved(mean_of(wide), residuals_of(wide))


def _above_rounding(model: Model, variance: Vector) -> Bool[Array, " d"]:
    return (
        variance > max(_NO_VARIANCE, 64 * precision.eps(model.dtype)) * model.covariance.variance()
    )


@memoized
def updated_variance(model: Model) -> Vector:
    """Of a model in the best precision, as the next two are."""
    left = variance_of(model)
    for root in update_of(model, True).explained(model.dim):
        left -= eager.paired(root.T, root.T)
    return jnp.where(_above_rounding(model, left), left, 0)


def updated_columns(model: Model, sites: Int[Numbers, " k"]) -> Columns:
    update, ones = update_of(model), jnp.eye(len(sites), dtype=model.dtype)
    return update.finish(update.times(placed(model.covariance.nugget, sites, ones)))


def updated_dense(model: Model, sites: Index = slice(None)) -> Matrix:
    """Of some of the sites."""
    own = model if isinstance(sites, slice) else model.law.part(sites).precise()
    matrix = own.dense(model.dtype)
    for root in update_of(model, True).explained(model.dim):
        matrix -= matmul(root[sites], root[sites].T)
    is_live = _above_rounding(own, matrix.diagonal())
    return jnp.where(is_live[:, None] & is_live[None], (matrix + matrix.T) / 2, 0)


def updated_error(model: Model, law: RootLaw) -> list[Numbers]:
    """The figures of an `Error`, for draws from `law`. This may be traced."""
    wide = model.law.without_gradient().precise()
    return list(LinearGap(law, update_of(wide), wide.covariance, wide.pairs()).audit().findings[:4])
