"""A target as a sum of Kronecker products: its kernel's factors, and the sites on their axes."""

import functools
import math
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from gaussjax._src.backend.memo import memoized
from gaussjax._src.backend.pytree import cached_property, has_tracer
from gaussjax._src.inputs.lattice import (
    MOST_NODES_A_SITE,
    Distinct,
    SiteColumns,
    Spacing,
    most_moved,
    spacings_of,
)
from gaussjax._src.inputs.rings import Rings, rings_of
from gaussjax._src.kernels.base import AxisNumbers, Constant, Kernel, OnAxes
from gaussjax._src.kernels.derivatives import Derivatives
from gaussjax._src.kernels.nugget import Nugget
from gaussjax._src.kernels.stationary import Stationary
from gaussjax._src.kernels.wrapped import Wrapped
from gaussjax._src.kriging.conditioner import Conditioner

MOST_AXES = 4  # beyond, padding alone multiplies the work by 32
_MOST_OVERLAP = 1e-3  # of a step, by which a period may miss a node


class Projection:
    """The sites as some axes see them."""

    def __init__(self, sites: SiteColumns, axes: AxisNumbers) -> None:
        self.axes, self.sites = axes, sites.on(axes)
        self.is_whole = len(axes) == len(sites.columns)

    @cached_property
    def distinct(self) -> Distinct:
        return Distinct.of(self.sites)

    @property
    def places(self) -> int:
        """How many the target's sites are at. Repeated rows are too few to be worth a sort."""
        return math.prod(self.sites.shape) if self.is_whole else self.distinct.own_count

    @cached_property
    def spacings(self) -> list[Spacing] | None:
        found = spacings_of(self.sites, self.places)
        return found if found and 0 < sum(x.nodes > 1 for x in found) <= MOST_AXES else None

    @cached_property
    def rings(self) -> Rings | None:
        return rings_of(self.sites)


class AxisFactor(NamedTuple):
    kernel: Kernel  # of the projection's axes alone
    projection: Projection
    is_white: bool  # whether its places are independent, with one variance

    @property
    def is_stationary(self) -> bool:
        """Among the target's own sites, which may be the values of a field that has slopes."""
        columns = self.projection.sites.columns
        own = (
            x.kernel if isinstance(x, Derivatives) and not columns[axes[-1]].any() else x
            for x, axes in self.kernel._factors(tuple(range(len(columns))))
        )
        return all(x._traits().stationary for x in own) and not self.is_white

    @property
    def spacings(self) -> list[Spacing] | None:
        """If it can be drawn by FFT."""
        return self.projection.spacings if self.is_stationary else None

    @property
    def rings(self) -> Rings | None:
        """If it can be drawn by FFT along circles of latitude."""
        factors = self.kernel._factors(tuple(range(len(self.projection.axes))))
        is_isotropic = all(
            isinstance(x, Constant)
            or (isinstance(x, Stationary) and len(axes) == 3 and x._traits().isotropic)
            for x, axes in factors
        )
        return self.projection.rings if is_isotropic and not self.spacings else None

    @property
    def has_fft(self) -> bool:
        return bool(self.spacings or self.rings)

    def periods(self) -> tuple[int, ...]:
        """In steps, along any axes where it repeats after a whole number of them; and else 0."""
        own: list[set[float]] = [set() for _ in self.projection.axes]
        for factor, axes in self.kernel._factors(tuple(range(len(own)))):
            for at, axis in enumerate(() if isinstance(factor, Constant) else axes):
                own[axis].add(factor.periods[at] if isinstance(factor, Wrapped) else math.inf)

        def steps(periods: set[float], spacing: Spacing) -> int:
            count = min(periods) / spacing.step if len(periods) == 1 and spacing.step else math.inf
            is_near = count <= MOST_NODES_A_SITE * spacing.nodes
            return round(count) if is_near and abs(count - round(count)) < _MOST_OVERLAP else 0

        found = tuple(map(steps, own, self.spacings or ()))
        return found if any(found) else ()


class Structure(NamedTuple):
    terms: list[list[AxisFactor]]
    sites: SiteColumns

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the target's sites."""
        return self.sites.shape

    def most_moved(self) -> Int[np.ndarray, " s"]:
        """The sites at which moving them onto a lattice shows most, on every axis."""
        spacings = {
            axis: spacing
            for factor in self.correlated
            for axis, spacing in zip(factor.projection.axes, factor.spacings or (), strict=False)
        }
        found = [most_moved(self.sites, *pair) for pair in spacings.items()]
        return np.unique(np.concatenate([np.zeros(0, int), *found]))

    @property
    def correlated(self) -> list[AxisFactor]:
        return [factor for term in self.terms for factor in term if not factor.is_white]


def _site_columns(conditioner: Conditioner) -> SiteColumns:
    source, seen = conditioner.source, conditioner.seen
    if source.grid is None:
        columns = tuple(np.ascontiguousarray(source.places.whole().T))
    else:
        columns = np.ix_(*(axis.astype(np.float64) for axis in source.grid._numbers))
    others = seen.sites(source).places.whole() if seen else np.zeros((0, len(columns)))
    return SiteColumns(columns, others)


def has_known_sites(conditioner: Conditioner) -> bool:
    return not has_tracer(conditioner.source.places, conditioner.seen)


@memoized
def structure_of(conditioner: Conditioner) -> Structure:
    """Its sites must be points, and not traced."""
    sites = _site_columns(conditioner)
    project = functools.cache(functools.partial(Projection, sites))

    def factors(term: Kernel) -> list[AxisFactor]:
        leaves = term._factors(tuple(range(len(sites.columns))))
        constants = [leaf for leaf, _ in leaves if isinstance(leaf, Constant)]
        leaves = [(leaf, own) for leaf, own in leaves if not isinstance(leaf, Constant)]
        found = []
        for axes in _joined([own for _, own in leaves]) or [()]:
            members = [(leaf, own) for leaf, own in leaves if own[0] in axes]
            parts = [OnAxes(leaf, tuple(map(axes.index, own))) for leaf, own in members]
            kernel: Kernel = functools.reduce(operator.mul, [*parts, *constants])
            apart = {axis for leaf, own in members if isinstance(leaf, Nugget) for axis in own}
            is_white = apart == set(axes) and kernel._traits().stationary
            found.append(AxisFactor(kernel, project(axes), is_white))
            constants = []
        return found

    return Structure([factors(term) for term in conditioner.source.kernel._terms()], sites)


def _joined(sets: list[AxisNumbers]) -> list[AxisNumbers]:
    """The unions of those that overlap."""
    groups: list[set[int]] = []
    for own in map(set, sets):
        joined = own.union(*(group for group in groups if group & own))
        groups = [group for group in groups if not group & own] + [joined]
    return sorted(tuple(sorted(group)) for group in groups)
