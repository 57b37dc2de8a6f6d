"""Draws as functions: a prior's waves, plus kriging of their misfit (Wilson et al. 2020)."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import engine, meshes, noise, precision
from gaussjax._src.backend.aliases import ArrayInput, Columns, DType, Key, Numbers, Scalar, Seed
from gaussjax._src.backend.exceptions import public
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import (
    PyTree,
    has_tracer,
    is_traced,
    namespace,
    record,
    rows_in,
    static,
    take,
)
from gaussjax._src.inputs import frames, parse
from gaussjax._src.inputs.rows import by_row
from gaussjax._src.kernels.base import Kernel, Sum
from gaussjax._src.kernels.derivatives import order_axis
from gaussjax._src.kernels.spectra import spectra_of
from gaussjax._src.kriging.trend import as_covariates
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.source import Source
from gaussjax._src.linalg.tiles import product
from gaussjax._src.roots.dense import require_room, steady_root
from gaussjax._src.runs.display import Summarised
from gaussjax._src.targets.gaussian import Gaussian, as_gaussian
from gaussjax._src.targets.model import Law, Model
from gaussjax._src.targets.waves import Waves, draw_waves, field_terms, smooth_and_white


@record
class DrawnTrend:
    basis: Any  # a `Basis`, kept whole
    coefficients: Any  # for each draw, likewise
    names: frames.Schema = static()
    count: int = static()  # of covariates


class Functions(PyTree, Summarised):
    """Draws that have a value at any point, from `sample_functions`.

    `f(points)` has shape `(num_samples, m)`. `f[i]` is one of them, whose values have shape `(m,)`,
    and `f[a:b]` is some. It is a pytree, and it works under `jit`, `vmap` and `grad`, in the points
    and in `i`.
    """

    _static = ("_is_single",)

    _source: Source  # at the observations, with the kernel that spreads their weights
    _mean: Any  # kept whole, as the weights are
    _waves: Waves
    _weights: Any
    _trend: DrawnTrend | None
    _is_single: bool = False

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("Draw functions with sample_functions.")

    def __len__(self) -> int:
        return len(self._waves.phases)

    def __getitem__(self, index: Any) -> "Functions":
        if self._is_single:
            raise TypeError("This is a single function. Call it with points.")
        is_single = not isinstance(index, slice) and not np.ndim(index)
        rows = index if has_tracer(index) else np.arange(len(self))[index]  # which refuses strays
        rows = namespace(rows).reshape(rows, -1)
        waves, weights = take((self._waves, self._weights), rows)
        trend = self._trend and replace(
            self._trend, coefficients=take(self._trend.coefficients, rows)
        )
        return self._replace(_waves=waves, _weights=weights, _trend=trend, _is_single=is_single)

    @public
    def __call__(self, points: ArrayInput, *, covariates: ArrayInput | None = None) -> Array:
        (covariates,) = by_row(points, covariates=covariates)
        places, trend, columns = self._source.read_places(points)[0], self._trend, None
        if covariates is not None:
            columns = as_covariates(
                "covariates", covariates, rows_in(places), trend.names if trend else None
            )
        needed, given = trend.count if trend else 0, 0 if columns is None else columns.shape[1]
        if given != needed:
            raise ValueError(
                f"covariates: the target has {needed}, and {given} were given. Pass the same ones, "
                "at these points."
            )
        columns = np.zeros((rows_in(places), 0)) if columns is None else columns
        wide = precision.widest(self._waves.phases.dtype)
        with meshes.outside_user_mesh(self, places, columns) as given:
            values = precision.working_in(wide, Functions._at, *given)
        return values[0] if self._is_single else values

    def _at(self, places: Any, covariates: Numbers) -> Float[Array, "k m"]:
        wide = precision.widest(self._waves.phases.dtype)
        source = replace(self._source, kernel=precision.made_whole(self._source.kernel))
        own = source.at(places, np.zeros(rows_in(places)))
        wanted, is_value = own.covariance(wide), own.is_value()
        mean, weights, trend = precision.made_whole((self._mean, self._weights, self._trend))
        mean = mean if is_value is None else mean * precision.cast(is_value, mean.dtype)[None]
        if trend is not None:
            columns = precision.cast(trend.basis.columns(covariates, is_value), wide)
            trend = trend.coefficients, columns
        return _values(self._waves, wanted, source.covariance(wide), weights, mean, trend)

    def _rows(self) -> list[tuple[str, str]]:
        if not hasattr(self._waves.phases, "shape"):  # JAX has put placeholders in the leaves
            return [("draws", "…")]
        return [
            ("draws", f"{len(self):,}, {self._waves.phases.dtype}"),
            ("waves", f"{self._waves.phases.shape[-1]:,} each"),
            ("observations", f"{self._source.dim:,}"),
        ]


@engine.vector_jit()
def _values(
    waves: Waves,
    wanted: Covariance,
    observed: Covariance,
    weights: Float[Array, "k n"],
    mean: Scalar,
    trend: tuple[Float[Array, "k p"], Float[Array, "m p"]] | None,
) -> Float[Array, "k m"]:
    dtype = waves.phases.dtype
    found = _waves_at(waves, wanted, dtype).astype(wanted.dtype) + mean.astype(wanted.dtype)
    if observed.dim:
        found += product(wanted, observed.sites(), weights.T).T
    return (found if trend is None else found + matmul(trend[0], trend[1].T)).astype(dtype)


@public
def sample_functions(
    key: Key, target: Gaussian, num_samples: int = 1, *, features: int = 1024
) -> Functions:
    """Draw functions, to be evaluated and differentiated anywhere. The nugget is left out.

    Each draw has its own frequencies, so the covariance over draws is exact. It runs under `jit`,
    `vmap` and `grad`.

    Args:
        key: A JAX random key.
        target: A prior or a posterior from `from_points`, with a constant mean or a trend. Its
            kernel must be made of the stationary built-in ones. Its own sites do not matter.
        num_samples: How many functions.
        features: The waves in each, for each term of the kernel. More make it nearer Gaussian.
    """
    counts = parse.as_count("num_samples", num_samples), parse.as_count("features", features)
    source = as_gaussian(target)._spec.source
    if source.origin is None:
        raise ValueError(
            "target has no points, so it has no values between its sites. Build it with "
            "from_points, or use sample."
        )
    smooth = smooth_and_white(source.kernel, axes := source.origin.shape[-1])[0]
    if not target._constant_mean:
        raise ValueError(
            "target: its mean varies, so that at other points is unknown. Take it off the values, "
            "and add it to the functions; or make it a covariate."
        )
    if target._spec.linear is not None:
        raise ValueError(
            "target has linear data, which are of its own sites, so it has no values between "
            "them. Use sample."
        )
    spectra = [spectra_of(own, axes) for term in smooth for own in field_terms(term, axes)]
    with meshes.outside_user_mesh(key, target) as (key, target):
        work = functools.partial(_drawn, spectra, *counts)
        return target._law.working_in(
            precision.widest(target._spec.dtype), work, noise.seed_from(key)
        )


def _drawn(spectra: list[Any], draws: int, count: int, law: Law, seed: Seed) -> Functions:
    model, dtype, own = law.part(np.arange(1)).precise(), law.spec.dtype, law.spec.source
    assert own.origin is not None
    smooth, white = smooth_and_white(own.kernel, own.origin.shape[-1])
    seen = law.spec.observed() if model.conditioned else own.part(np.arange(0))
    points = precision.cast(seen.places.less(own.origin), model.dtype)
    terms, tables = (
        [x._cast(model.dtype) for term in smooth for x in field_terms(term, points.shape[1])],
        jax.tree.map(lambda x: x.astype(model.dtype), spectra),
    )
    waves = draw_waves(terms, tables, points, noise.derive(seed, 0), draws, count, dtype)
    weights, trend = jnp.zeros((draws, 0), dtype), None
    if model.conditioned:
        simulated = _at_observations(model, waves, white, noise.derive(seed, 1))
        kriging = model.kriging() if not is_traced() else model.factored_kriging()
        coefficients, weights = (x.T for x in kriging.explain(kriging.values - simulated))
        if (unknown := law.spec.trend) is not None:
            basis, first = model.first_fit()
            parts = basis, coefficients + first.astype(model.dtype), unknown.names
            trend = precision.kept_whole(DrawnTrend(*parts, unknown.covariates.shape[1]), dtype)
    found, kernel = object.__new__(Functions), functools.reduce(Sum, smooth)
    source = replace(seen, kernel=kernel, nugget=np.zeros(seen.dim, dtype))
    source, mean, weights = precision.kept_whole((source, law.spec.constant_mean, weights), dtype)
    vars(found).update(_source=source, _mean=mean, _waves=waves, _weights=weights, _trend=trend)
    return found


@engine.vector_jit(2)
def _waves_at(waves: Waves, sites: Covariance, dtype: DType) -> Float[Array, "k m"]:
    return waves.at(sites.places, dtype, order_axis(sites.kernel, sites.places.given.shape[1]))


def _at_observations(model: Model, waves: Waves, white: list[Kernel], seed: Seed) -> Columns:
    """What would have been observed of the prior's draws, in the working precision."""
    observed, draws = model.observed().covariance, len(waves.phases)
    found = _waves_at(waves, observed, model.dtype).T
    found = noise.add_noise(found, observed.nugget + model.jitter() * observed.variance(), seed)
    if not white:
        return found
    require_room("target: its Nugget at the observations", observed.dim, model.dtype)
    source = replace(model.spec.observed(), kernel=functools.reduce(Sum, white))
    shared = source.at(source.places, np.zeros(source.dim)).covariance(model.dtype)
    return found + steady_root(shared).draw(noise.derive(seed, 0), draws)
