"""The distribution to draw from."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from gaussjax._src.backend import eager, engine, meshes, precision
from gaussjax._src.backend.aliases import ArrayInput, DType, Matrix, Real, Vector
from gaussjax._src.backend.closure import pair_function
from gaussjax._src.backend.exceptions import public, warn
from gaussjax._src.backend.memo import Memo
from gaussjax._src.backend.pytree import PyTree, cached_property, has_tracer, rows_in, surely
from gaussjax._src.inputs import labels, matrices, parse
from gaussjax._src.inputs.grid import Grid
from gaussjax._src.inputs.groups import read_groups
from gaussjax._src.inputs.labels import RowLabels
from gaussjax._src.inputs.rows import Sheet, by_row, observed_rows, require_whole
from gaussjax._src.kernels.base import Kernel, as_kernel
from gaussjax._src.kernels.custom import Entry, Lookup
from gaussjax._src.linalg.source import Source
from gaussjax._src.observations.linear import read_linear_values
from gaussjax._src.observations.points import read_point_values
from gaussjax._src.roots.dense import require_room
from gaussjax._src.targets.aggregate import aggregated, require_room_for
from gaussjax._src.targets.checks import require_plausible, warn_if_rounded
from gaussjax._src.targets.conditioning import as_first_read, read_trend, with_observations
from gaussjax._src.targets.limits import Limits, read_limits
from gaussjax._src.targets.linear_data import (
    require_possible,
    updated_dense,
    updated_mean,
    updated_variance,
)
from gaussjax._src.targets.model import Law, Model
from gaussjax._src.targets.moments import mean_of, variance_of
from gaussjax._src.targets.spec import Spec
from gaussjax._src.targets.working_precision import model_for


class Gaussian(PyTree):
    """A Gaussian vector. Build one with `from_points`, `from_matrix` or `from_function`.

    It is a pytree, so new parameter values do not recompile anything. Results are float64 if JAX
    has that enabled and the points or the matrix are not float32, and otherwise float32. The work
    behind them is done in float64 wherever float32 would not do.
    """

    _static = ("_constant_mean", "_constant_nugget")
    _caches = ("_law",)
    _spec: Spec
    _constant_mean: bool
    _constant_nugget: bool
    _row_labels = cast(RowLabels | None, None)  # outside the pytree, which they should not shape

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("Build a Gaussian with its from_points, from_matrix or from_function.")

    @cached_property
    def _law(self) -> Law:
        return Law(self._spec)

    @property
    def _sheet(self) -> Sheet:
        return Sheet(self._row_labels, self._spec.source.grid)

    @classmethod
    def _build(cls, source: Source, mean: ArrayInput, dtype: DType) -> "Gaussian":
        mean = parse.as_vector("mean", mean, source.dim)
        target = object.__new__(cls)
        kept = parse.copy_vector("mean", mean, source.dim, dtype)
        target._spec = Spec(source, kept, None, None, np.dtype(dtype))
        target._constant_mean, target._constant_nugget = parse.is_constant(mean), True
        if (is_value := source.is_value()) is not None:
            if mean.ndim == 0:
                target._spec = replace(target._spec, mean=kept * is_value, constant=kept[0])
            else:
                target._constant_mean = surely(~mean.any())
        return target

    @classmethod
    @public
    def from_points(
        cls, points: ArrayInput, kernel: Kernel, *, mean: ArrayInput = 0, nugget: ArrayInput = 0
    ) -> "Gaussian":
        """The field with covariance `kernel`, at `points`.

        Args:
            points: Shape `(d, q)`, or `(d,)` on a line: a list, an array, a pandas or Polars
                frame, a dict of columns, an xarray array or a `Grid`. Dates and durations become
                days. They are centred in float64, so large offsets cost no precision.
            kernel: One of `gaussjax.kernels`.
            mean: A scalar, or shape `(d,)`.
            nugget: A variance added to the kernel's, independent from row to row. A scalar, or
                shape `(d,)`.
        """
        mean, nugget = by_row(points, mean=mean, nugget=nugget)
        if isinstance(points, Grid):
            require_whole(points, mean=mean, nugget=nugget)
        source = (unmoved := Source.of_points(points, as_kernel(kernel), nugget)).coinciding()
        assert source.origin is not None
        dtype = source.origin.dtype
        precision.require_supported("points", dtype)
        warn_if_rounded(source, dtype)
        require_plausible("kernel", source, dtype)
        target = cls._build(source, mean, dtype)
        target._row_labels = labels.row_labels(points)
        if source is not unmoved:
            target._law.unmoved = functools.partial(Law, replace(target._spec, source=unmoved))
        target._constant_nugget = np.ndim(nugget) == 0 or parse.is_constant(source.nugget)
        return target

    @classmethod
    @public
    def from_matrix(cls, cov: ArrayInput, *, mean: ArrayInput = 0) -> "Gaussian":
        """The Gaussian with the covariance matrix `cov`.

        Args:
            cov: Any symmetric positive semi-definite `(d, d)` matrix, singular or not.
            mean: A scalar, or shape `(d,)`.
        """
        labels.warn_if_misaligned(cov=cov, mean=mean)
        matrix = matrices.as_covariance("cov", cov)
        dim, dtype = len(matrix), parse.working_dtype(matrix)
        precision.require_supported("cov", dtype)
        source = Source.of_numbers(Lookup(parse.copy_in_range("cov", matrix, dtype)), dim)
        target = cls._build(source, mean, dtype)
        target._row_labels = labels.row_labels(cov)
        return target

    @classmethod
    @public
    def from_function(
        cls, entry: Callable[[Array, Array], Real], dim: int, *, mean: ArrayInput = 0
    ) -> "Gaussian":
        """The Gaussian whose covariances are computed on demand.

        Args:
            entry: `entry(i, j)` gives one covariance from two scalar indices. It must be written
                with `jax.numpy`. Gradients flow to the arrays that it closes over.
            dim: The length of the vector.
            mean: A scalar, or shape `(d,)`.
        """
        dim = parse.as_count("dim", dim)
        index = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
        function = pair_function("entry", entry, index)
        output = function.narrow.program.outputs
        dtype = parse.working_dtype(output if output.dtype == np.float32 else np.empty(0))
        precision.require_supported("entry", dtype)
        source = Source.of_numbers(Entry(function), dim)
        require_plausible("entry", source, dtype)
        return cls._build(source, mean, dtype)

    @property
    def dim(self) -> int:
        """The length of the vector, `d`."""
        return self._spec.source.dim

    def _moment(
        self, of: Callable[[Model], Array], updated: Callable[[Model], Array], axes: int = 1
    ) -> Array:
        """In the best precision, unless there are so many observations that speed counts."""

        def work(law: Law) -> Array:
            model = law.precise()
            if law.spec.linear is None:
                found = of(model if model.is_factorised else model_for(law))
            else:
                found = updated(model)
            return law.spec.blanked(eager.converted(found, law.spec.dtype), axes)

        with meshes.outside_user_mesh(self) as (target,):
            return target._law.working_in(precision.widest(self._spec.dtype), work)

    @property
    @public
    def mean(self) -> Vector:
        """The mean, of shape `(d,)`. After `condition`, the kriging mean."""
        if self._spec.is_prior:
            return precision.cast(self._spec.mean, self._spec.dtype)
        return self._moment(mean_of, updated_mean)

    @property
    def variance(self) -> Vector:
        """The variances, nugget included, of shape `(d,)`. After `condition`, the kriging ones."""
        return self._moment(variance_of, updated_variance)

    def dense(self) -> Matrix:
        """The whole `(d, d)` covariance matrix, if it fits in memory."""
        spec = self._spec
        if spec.is_prior:
            require_room("dense()", self.dim, spec.dtype, 1)
        else:
            require_room("dense()", self.dim, precision.widest(spec.dtype))
        return self._moment(lambda model: model.dense(spec.dtype), updated_dense, axes=2)

    @public
    def condition(
        self,
        points: ArrayInput,
        values: ArrayInput,
        *,
        noise: ArrayInput = 0,
        mean: ArrayInput | None = None,
        unknown_mean: bool = False,
        covariates: ArrayInput | None = None,
        target_covariates: ArrayInput | None = None,
    ) -> "Gaussian":
        """The field at this target's sites, given observations of it.

        Args:
            points: Where it was observed, as `(n, q)` in the target's coordinates. A frame's named
                columns are matched to the target's by name. For a target from a matrix or a
                function, the numbers of the observed sites. There may be none.
            values: What was observed, of shape `(n,)`. On a `Grid`, cells may be missing.
            noise: The variance of the measurement error, a scalar or shape `(n,)`. Each
                observation also has its own nugget, equal to the target's. If the target's varies
                by row, `noise` must include it.
            mean: The prior mean at `points`. Needed only if it does not follow from the target's.
            unknown_mean: Whether to estimate a constant added to the prior mean, with its
                uncertainty, as ordinary kriging does.
            covariates: Shape `(n, k)` or `(n,)`, in any units. A linear trend in them is estimated
                in the same way, as universal kriging does. Each level of a text or categorical
                column gets a mean of its own.
            target_covariates: The same covariates at the target's sites, as `(d, k)` or `(d,)`.
                At a `Grid`'s cells that lack any, the mean, the variance and the draws are NaN.
        """
        spec, unknown_mean = self._spec, parse.as_flag("unknown_mean", unknown_mean)
        if np.ndim(values):
            points, _, (values, noise, mean, covariates) = observed_rows(
                points, values=values, noise=noise, mean=mean, covariates=covariates
            )
        values = parse.as_numbers("values", values, empty=True)
        if not values.size and not np.size(points):
            if spec.observations is None and (unknown_mean or covariates is not None):
                warn("There are no observations to estimate the mean from, so the prior's is kept.")
            return self
        places, unmoved = spec.source.read_places(points, spec.observations and spec.seen.places)
        if mean is None and not self._constant_mean:
            mean = spec.source.values_at(places, spec.mean)
        elif mean is None:
            mean = spec.constant_mean
        is_value = spec.source.at(places, np.zeros(rows_in(places))).is_value()
        if mean is not None and is_value is not None and not np.ndim(mean):
            mean = parse.as_scalar("mean", mean) * is_value
        if mean is None:
            raise ValueError(
                "mean is needed: the target's mean varies, so its value at the observed points is "
                "unknown. Pass one for each observation."
            )
        nugget = spec.source.nugget[0] if self._constant_nugget else None
        new = read_point_values(spec.dtype, places, values, nugget, noise, mean)
        (target_covariates,) = self._sheet.read(target_covariates=target_covariates)
        new, trend = read_trend(spec, new, unknown_mean, covariates, target_covariates)
        with meshes.outside_user_mesh(self, new, trend) as (target, *parts):
            law = with_observations(target._law, *parts)
        if not law.is_traced and (places is not unmoved or self._law.unmoved):
            before = self._law.unmoved or functools.partial(Law, spec)
            law.unmoved = functools.partial(
                as_first_read, before, replace(new, places=unmoved), trend
            )
        require_possible(law)
        return self._replace(_spec=law.spec, _law=law, _row_labels=self._sheet.labels)

    @public
    def observe(self, operator: Any, values: ArrayInput, *, noise: ArrayInput = 0) -> "Gaussian":
        """The field given linear data of it, such as block means: `operator @ x + error = values`.

        It chains with `condition` in either order, and informs any trend that that estimates. Rows
        with no noise may depend on each other, if they agree.

        Args:
            operator: An `(m, d)` array, a SciPy sparse matrix, or a linear function of one `(d,)`
                vector, written with `jax.numpy`. It reads the target's sites, nugget and all.
            values: What was observed, of shape `(m,)` or that of the function's result.
            noise: The variance of each error, a scalar or in the same shape.
        """
        spec = self._spec
        if (new := read_linear_values(operator, values, noise, self.dim, spec.dtype)) is None:
            return self
        with meshes.outside_user_mesh(self, new) as (target, new):
            spec, earlier = target._spec, target._law
            spec = replace(spec, linear=new if spec.linear is None else spec.linear.then(new))
            law = Law(spec, None if has_tracer(spec) else earlier.conditioner)
            require_possible(law)
        return self._replace(_spec=spec, _law=law, _row_labels=self._sheet.labels)

    @public
    def within(
        self,
        lower: ArrayInput = -math.inf,
        upper: ArrayInput = math.inf,
        *,
        points: ArrayInput | None = None,
    ) -> "Truncated":
        """The field given that it lies within limits, for `sample` and `estimate`.

        Args:
            lower: A scalar, or one for each site or point. Any may be infinite.
            upper: Likewise. Each must be above its lower limit.
            points: Where the limits are, as for `condition`; by default at the target's own sites.
                Each point has its own nugget, as an observation does.
        """
        if has_tracer(self, lower, upper, points):
            raise ValueError(
                "within cannot run under jit, vmap or grad, since its chains decide their work as "
                "they go. Call it outside them."
            )
        lower, upper = (self._sheet if points is None else Sheet.of(points)).read(
            lower=lower, upper=upper
        )
        limits, trend = read_limits(self._spec, lower, upper, points), self._spec.trend
        is_plain = (
            self._constant_mean and self._constant_nugget and not (trend and trend.covariates.size)
        )
        if limits.places is not None and not is_plain:
            raise ValueError(
                "points: the target's mean, nugget or covariates vary, and are known only at its "
                "own sites. Make these points some of its sites, and give the limits there."
            )
        found = object.__new__(Truncated)
        found.gaussian, found._limits = self, limits
        return found

    @public
    def aggregate(self, groups: ArrayInput, weights: ArrayInput | None = None) -> "Gaussian":
        """The Gaussian of the means over groups of sites, such as blocks or regions.

        It has an entry for each label, in their sorted order, and their joint covariance. After
        `condition` this is block kriging. No `(d, d)` matrix is formed.

        Args:
            groups: A label for each site: numbers, text or categories; or a frame with several.
                Sites whose label is missing are in no group. On a `Grid`, it may have the grid's
                shape or be a raster, as may `weights`. A stack of masks, which may overlap, gives
                a group for each in its own order.
            weights: For a weighted mean, such as by the cells' areas, of shape `(d,)`. They are
                scaled to sum to one in each group.
        """
        spec = self._spec
        if has_tracer(groups, weights, spec.is_void):
            raise ValueError("groups or weights are traced. Close over them, as NumPy arrays.")
        found = read_groups(groups, weights, self._sheet, self.dim, spec.is_void)
        require_room_for(found, spec.seen.count if spec.observations else 0)
        with meshes.outside_user_mesh(self) as (target,):
            mean, matrix = target._law.working_in(
                precision.widest(spec.dtype), lambda law: aggregated(law.precise(), found)
            )
        source = Source.of_numbers(Lookup(engine.fetch(matrix)), found.size)
        return self._build(source, mean, spec.dtype)

    def __repr__(self) -> str:
        spec = self._spec
        if not hasattr(spec.mean, "shape"):  # JAX has put placeholders in the leaves
            return "Gaussian(...)"
        parts = [f"dim={self.dim}", str(spec.dtype)]
        if spec.source.has_points:
            parts.append(repr(spec.source.kernel))
        if spec.observations is not None:
            parts.append(f"given {spec.seen.count} observations")
        if spec.linear is not None:
            parts.append(f"given {spec.linear.count} linear data")
        return f"Gaussian({', '.join(parts)})"


class Truncated:
    """A Gaussian given that it lies within limits, from `Gaussian.within`.

    `sample` and `estimate` draw it by exact Hamiltonian steps (Pakman and Paninski 2014). No draw
    breaks a limit, and a result's `mixing` says whether the chains have forgotten their start.

    Attributes:
        gaussian: The field without its limits.
    """

    gaussian: Gaussian
    _limits: Limits

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("Build a Truncated with Gaussian.within.")

    @property
    def dim(self) -> int:
        """The length of a draw, `d`."""
        return self.gaussian.dim

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    def __repr__(self) -> str:
        return f"Truncated({self.gaussian!r}, with limits at {len(self._limits.lower):,} sites)"


def as_gaussian(target: object) -> Gaussian:
    if isinstance(target, Truncated):
        raise ValueError(
            "target is a Truncated, which only sample and estimate take. Its gaussian is the field "
            "without the limits."
        )
    if not isinstance(target, Gaussian):
        raise ValueError(
            f"target must be a Gaussian, not {type(target).__name__}. Build one with "
            "Gaussian.from_points, from_matrix or from_function."
        )
    return target


def as_prior(target: object, refusal: str) -> Gaussian:
    """For work that takes no conditioned target. `refusal` ends the message."""
    target = as_gaussian(target)
    if not target._spec.is_prior:
        raise ValueError(f"target is conditioned, {refusal}")
    return target
