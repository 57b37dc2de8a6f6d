"""Sites on circles of latitude, at evenly spaced longitudes."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gaussjax._src.inputs.lattice import (
    MOST_NODES_A_SITE,
    Numbering,
    Places,
    SiteColumns,
    numbered_apart,
    spacing_of,
)

# In radians. Float32 moves a point by a tenth of this, which is 6 m on the Earth.
_ROUNDING = 1e-6
_MOST_SLIP = 1e-3  # of a step in longitude, as when a third of a degree is written to four places
_LEAST_A_RING = 4  # sites on average; with fewer, they are scattered


class Rings(NamedTuple):
    """Whole circles that hold the target's sites, and then the observed places off their nodes."""

    latitudes: Float[np.ndarray, " rings"]  # rising, in radians
    nodes: int  # on each
    start: float  # the first node's longitude
    radius: float
    others: Places
    numbering: Numbering

    def points(self, numbers: Int[np.ndarray, "*n"]) -> Float[np.ndarray, "*n 3"]:
        """Of some nodes."""
        ring, node = np.divmod(numbers, self.nodes)
        north, east = self.latitudes[ring], self.start + 2 * np.pi * node / self.nodes
        across = np.where(np.abs(north) < np.pi / 2, np.cos(north), 0)
        return self.radius * np.stack(
            [across * np.cos(east), across * np.sin(east), np.sin(north)], -1
        )


def angles_of(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes. A site that is within rounding of a pole is at it."""
    north = np.arctan2(z, np.hypot(x, y))
    is_pole = np.pi / 2 - np.abs(north) < _ROUNDING
    return np.where(is_pole, np.copysign(np.pi / 2, north), north), np.arctan2(y, x)


def _levels(values: np.ndarray) -> np.ndarray:
    """The distinct ones, to rounding."""
    distinct = np.unique(values)
    starts = np.flatnonzero(np.diff(distinct, prepend=-np.inf) > _ROUNDING)
    return (distinct[starts] + np.maximum.reduceat(distinct, starts)) / 2


def _even_longitudes(east: np.ndarray, most: int) -> tuple[int, float] | None:
    """The nodes of a whole circle that they lie at, and the first one's longitude."""
    levels = _levels(east)
    if len(levels) < _LEAST_A_RING:
        return None
    first = levels[np.diff(levels, prepend=levels[-1] - 2 * np.pi).argmax()]  # after the widest gap
    spacing = spacing_of(np.sort((levels - first) % (2 * np.pi)), most)
    if spacing is None or not spacing.step:
        return None
    return round(2 * np.pi / spacing.step), first + spacing.start


def rings_of(sites: SiteColumns) -> Rings | None:
    """None unless the sites are on a sphere about the origin, and fill enough of some circles."""
    if len(sites.columns) != 3 or any(column.shape != sites.shape for column in sites.columns):
        return None
    count, some = math.prod(sites.shape), np.s_[:: max(1, math.prod(sites.shape) // 64)]
    radii = np.linalg.norm([column[some] for column in sites.columns], axis=0)
    if not np.ptp(radii) < _ROUNDING * (radius := float(radii.mean())):
        return None
    x, y, z = (np.append(*pair) for pair in zip(sites.columns, sites.observed.T, strict=True))
    north, east = angles_of(x, y, z)
    latitudes, is_pole = _levels(north[:count]), np.abs(north) == np.pi / 2
    most = MOST_NODES_A_SITE * count // len(latitudes)
    if _LEAST_A_RING * len(latitudes) > count:
        return None
    if not (even := _even_longitudes(east[:count][~is_pole[:count]], most)) or even[0] > most:
        return None
    nodes, start = even
    ring = np.searchsorted(latitudes[:-1] + np.diff(latitudes) / 2, north)
    position = np.where(is_pole, 0, (east - start) * (nodes / (2 * np.pi)))
    is_on = (
        (np.abs(position - np.rint(position)) < _MOST_SLIP)
        & (np.abs(north - latitudes[ring]) < _ROUNDING)
        & (np.abs(np.sqrt(x * x + y * y + z * z) / radius - 1) < _ROUNDING)
    )
    if not is_on[:count].all():
        return None
    own, observed = np.split(ring * nodes + np.rint(position).astype(np.int64) % nodes, [count])
    others = numbered_apart(sites.observed, ~is_on[count:], observed, len(latitudes) * nodes)
    numbering = Numbering(len(latitudes) * nodes + len(others), (own,), observed)
    return Rings(latitudes, nodes, float(start), radius, others, numbering)
