"""Limits on a field, at its own sites or at other points: reading them, and the laws they part."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from gaussjax._src.backend import eager
from gaussjax._src.backend.aliases import ArrayInput, Columns
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import concatenated, record, rows_in, take
from gaussjax._src.inputs import parse
from gaussjax._src.inputs.coincidence import equal_rows, nearest_nodes, rounding_of
from gaussjax._src.kernels.custom import Lookup
from gaussjax._src.kriging.conditioner import Conditioner
from gaussjax._src.kriging.linear import in_slabs
from gaussjax._src.linalg.pairs import nearest
from gaussjax._src.linalg.source import Source
from gaussjax._src.observations.linear import LinearValues, SparseOperator
from gaussjax._src.observations.points import PointValues
from gaussjax._src.roots.dense import require_room
from gaussjax._src.targets.linear_data import residuals_of, update_of
from gaussjax._src.targets.model import Law
from gaussjax._src.targets.moments import columns_of, mean_of, quickest_kriging
from gaussjax._src.targets.spec import Spec


@record
class Limits:
    """Those at the target's own `sites` come first, and then those at other `places`."""

    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    sites: Int[np.ndarray, " own"]
    places: Any  # `Unrounded`, or None

    def part(self, is_kept: Bool[np.ndarray, " n"]) -> "Limits":
        own, others = np.split(is_kept, [len(self.sites)])
        places = take(self.places, others) if others.any() else None
        return Limits(self.lower[is_kept], self.upper[is_kept], self.sites[own], places)


def _own_sites(source: Source, points: Float[np.ndarray, "n q"]) -> Int[np.ndarray, " n"]:
    """The site that each point is at, to rounding; or -1."""
    if source.grid is None:
        own = np.asarray(source.places.whole())
        sites = nearest(KDTree(own, 16, balanced_tree=False), points, 1)[:, 0]
    else:
        axes = source.grid._numbers
        along = (
            np.argsort(x)[np.searchsorted(np.sort(x), at)]
            for x, at in zip(axes, nearest_nodes(points, axes).T, strict=True)
        )
        sites = np.ravel_multi_index(tuple(along), source.grid.shape)
    gaps = np.abs(np.asarray(source.part(sites).places.whole()) - points)
    return np.where((gaps <= list(map(rounding_of, points.T))).all(1), sites, -1)


def read_limits(
    spec: Spec, lower: ArrayInput, upper: ArrayInput, points: ArrayInput | None
) -> Limits:
    source, places = spec.source, None
    sites, nugget = np.arange(source.dim), parse.compact(np.asarray(source.nugget))
    if points is not None:
        places = source.read_places(points)[0]
        if not source.has_points:
            sites, places = np.asarray(places), None
        elif nugget.any():  # each point then has its own, as an observation does
            sites = np.full(rows_in(places), -1)
        else:
            sites = _own_sites(source, places.whole())
    low, high = (
        read_limit(*pair, len(sites), spec.is_void if points is None else None)
        for pair in (("lower", lower), ("upper", upper))
    )
    rows = np.flatnonzero((low > -np.inf) | (high < np.inf))
    keys = [sites[rows]]
    if places is not None:
        keys += [
            np.where(sites[rows] < 0, x, 0)
            for x in ([rows] if nugget.any() else places.whole()[rows].T)
        ]
    first, group = equal_rows([sites[rows] < 0, *keys]) if len(rows) else (rows, rows)
    least, most = np.full(len(first), -np.inf), np.full(len(first), np.inf)
    np.maximum.at(least, group, low[rows])
    np.minimum.at(most, group, high[rows])
    if (crossed := np.flatnonzero(least >= most)).size:
        at, own = crossed[0], rows[group == crossed[0]]
        where = (
            f"row {own[0]}" if len(own) == 1 else f"rows {own[:3].tolist()}, which are at one place"
        )
        cure = "Give a known value to condition." if least[at] == most[at] else "Are they swapped?"
        raise ValueError(
            f"lower must be below upper, but they are {least[at]:g} and {most[at]:g} in {where} "
            f"({crossed.size} such in all). {cure}"
        )
    is_own = (chosen := sites[rows := rows[first]]) >= 0
    return Limits(
        least, most, chosen[is_own], None if is_own.all() else take(places, rows[~is_own])
    )


def read_limit(name: str, value: ArrayInput, count: int, is_void: Any) -> Float[np.ndarray, " n"]:
    """Void cells have no limits."""
    if value is None:
        raise ValueError(f"{name} is None. For no limit, leave it out or give an infinity.")
    if is_void is not None and np.shape(value) in ((), (count,)):
        none = -np.inf if name == "lower" else np.inf
        value = np.where(is_void, none, parse.to_floats(name, value))
    array = np.asarray(parse.as_numbers(name, value, infinite=True), np.float64)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {array.shape}. Give a scalar, or shape ({count},): one limit a site."
        )
    return np.broadcast_to(array, (count,))


def _at_limits(spec: Spec, limits: Limits) -> Spec:
    """The limited sites alone, given the values at points."""
    own = spec.part(limits.sites)
    if limits.places is None:
        return own
    count, source = rows_in(limits.places), spec.source
    others = source.at(limits.places, np.full(count, source.nugget[0]))
    is_value, trend = others.is_value(), own.trend
    mean = np.append(
        own.mean, spec.constant_mean * (np.ones(count) if is_value is None else is_value)
    )
    if trend is not None:
        trend = replace(trend, covariates=np.zeros((len(mean), 0)), is_void=None)
    return replace(own, source=own.source.followed_by(others), mean=mean, trend=trend)


def limited_law(law: Law, limits: Limits) -> Law:
    """That of the values at the limits, were there none."""
    spec = _at_limits(law.spec, limits)
    own = Law(spec, law.conditioner.at(Conditioner(spec.source, spec.dtype)))
    if law.spec.linear is None:
        return own
    model, alone, whole = law.precise(), own.precise(), law.spec
    require_room("lower and upper: with linear data, their covariance", alone.dim, model.dtype)
    trend = whole.trend
    if trend is not None and spec.trend is not None:
        covariates = np.vstack([trend.covariates, spec.trend.covariates])
        trend = replace(trend, covariates=covariates, is_void=None)
    both = replace(
        spec,
        source=whole.source.followed_by(spec.source),
        mean=np.append(whole.mean, spec.mean),
        trend=trend,
    )
    joint, update = Law(both).precise(), update_of(model, True)

    def with_data(own: slice) -> Array:
        chosen = np.arange(own.start, own.stop, dtype=np.int32)
        columns = columns_of(joint, jnp.asarray(model.dim + chosen))[: model.dim]
        is_own = chosen < len(limits.sites)  # and so shares that site's nugget
        sites = limits.sites[chosen[is_own]]
        return update.data.times(
            columns.at[sites, np.flatnonzero(is_own)].add(model.covariance.nugget[sites])
        )

    cross = eager.joined(list(map(with_data, in_slabs("limits", alone.dim, model.dim))), 1)
    gain = update.solver.solve(cross).T
    mean, matrix = (
        mean_of(alone) + matmul(gain, residuals_of(model))[:, 0],
        alone.dense(model.dtype),
    )
    left = np.asarray(matrix - matmul(gain, cross))
    is_live = left.diagonal() > 1e-11 * np.asarray(alone.covariance.variance())
    source = Source.of_numbers(Lookup((left + left.T) / 2 * np.outer(is_live, is_live)), alone.dim)
    return Law(Spec(source, np.asarray(mean), None, None, spec.dtype))


class Pinned(NamedTuple):
    """The target given some values at its limits, and how its mean moves with those."""

    law: Law
    shift: Callable[[Columns], Columns]


def pinned(law: Law, limits: Limits, values: Float[np.ndarray, " n"]) -> Pinned:
    """Linear data read the sites' own nuggets, so limits at those sites then join them."""
    spec, rows = law.spec, 0 if law.spec.linear is None else len(limits.sites)
    if rows:
        assert spec.linear is not None
        numbers = np.arange(rows + 1, dtype=np.int32)
        choice = SparseOperator(
            np.ones(rows), limits.sites.astype(np.int32), numbers, spec.source.dim
        )
        spec = replace(
            spec,
            linear=spec.linear.then(
                LinearValues((choice,), values[:rows], np.zeros(rows), (rows,))
            ),
        )
    conditioner, count = law.conditioner, len(values) - rows
    if count:
        own = _at_limits(law.spec, limits.part(np.arange(len(values)) >= rows))
        covariates = np.zeros((count, 0)) if own.trend is None else own.trend.covariates
        places, nugget = own.source.listed_places(), np.array(own.source.nugget)
        new = PointValues(places, nugget, values[rows:] - own.mean, covariates, np.zeros(count))
        spec = replace(
            spec, observations=concatenated(spec.seen, new) if spec.observations else new
        )
        conditioner = Conditioner(spec.source, spec.dtype, spec.seen)
    found = Law(spec, conditioner)

    def shift(changes: Columns) -> Columns:
        model, moved = (
            found.precise(),
            jnp.zeros((spec.source.dim, changes.shape[1]), changes.dtype),
        )
        if count:
            kriging = quickest_kriging(model)
            data = jnp.pad(changes[rows:], ((model.observations - count, 0), (0, 0))).astype(
                kriging.dtype
            )
            coefficients, weights = kriging.explain(data)
            moved = kriging.solver.spread(weights) + matmul(kriging.trend.wanted, coefficients)
        if spec.linear is None:
            return moved
        update = update_of(model)
        gaps = jnp.pad(changes[:rows], ((spec.linear.count - rows, 0), (0, 0))) - spec.linear.times(
            moved
        )
        return moved + update.spread(update.solver.solve(gaps))

    return Pinned(found, shift)
