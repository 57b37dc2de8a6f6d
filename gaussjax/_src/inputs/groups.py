"""Groups of sites, as the sparse matrix `A` that takes the weighted mean over each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gaussjax._src.backend.aliases import ArrayInput
from gaussjax._src.backend.pytree import has_tracer
from gaussjax._src.inputs import columns, frames, parse


class Groups(NamedTuple):
    """The sites that count, group after group."""

    sites: Int[np.ndarray, " s"]
    numbers: Int[np.ndarray, " s"]  # of their groups
    weights: Float[np.ndarray, " s"]  # they sum to one in each

    @property
    def size(self) -> int:
        return int(self.numbers[-1]) + 1

    def bounds(self) -> Int[np.ndarray, " m+1"]:
        return np.searchsorted(self.numbers, np.arange(self.size + 1))

    def slabs(self, width: int) -> Iterator[tuple[Int[np.ndarray, " k"], Float[np.ndarray, "k w"]]]:
        """`Aᵀ`, `width` columns at a time: their sites and those rows, padded with zeros."""
        bounds = self.bounds()
        for first in range(0, self.size, width):
            own = slice(bounds[first], bounds[min(first + width, self.size)])
            count = int(own.stop - own.start)
            # Two heights an octave, so that uneven groups share their compiled code.
            height = count + -count % (1 << max(count.bit_length() - 2, 0))
            mixing = np.zeros((height, width))
            mixing[np.arange(count), self.numbers[own] - first] = self.weights[own]
            yield np.resize(self.sites[own], height), mixing


def read_groups(groups: object, weights: ArrayInput | None, dim: int) -> Groups:
    if has_tracer(groups, weights):
        raise ValueError("groups or weights are traced. Close over them, as NumPy arrays.")
    split = frames.split_frame(groups)
    keys = [groups] if split is None else split.columns
    found = [_factorised(key, dim) for key in keys]
    codes = np.array([each.codes for each in found])
    if not (sites := np.flatnonzero((codes >= 0).all(0))).size:
        raise ValueError("groups has only missing labels. Give some of the sites one.")
    sites = sites[np.lexsort(codes[::-1, sites])]
    numbers = np.append(0, np.cumsum(np.diff(codes[:, sites]).any(0)))
    given = parse.as_vector("weights", _where_labelled(weights, sites, dim), dim)
    own = np.broadcast_to(parse.non_negative("weights", given), dim)[sites].astype(np.float64)
    if not (totals := np.bincount(numbers, own)).all():
        site = sites[np.searchsorted(numbers, totals.argmin())]
        label = ", ".join(repr(each.levels[each.codes[site]]) for each in found)
        raise ValueError(
            f"weights are all zero in the group {label}, so it has no mean. Give it some weight, "
            "or give its sites the label None or NaN to leave them out."
        )
    is_used = own > 0
    kept = sites[is_used].astype(np.int32), numbers[is_used].astype(np.int32)
    return Groups(*kept, (own / totals[numbers])[is_used])


def _factorised(key: object, dim: int) -> columns.Factorised:
    if (shape := columns.as_array("groups", key).shape) not in ((dim,), (dim, 1)):
        raise ValueError(f"groups has shape {shape}. Give shape ({dim},): one label a site.")
    return columns.factorise("groups", key)


def _where_labelled(weights: ArrayInput | None, sites: np.ndarray, dim: int) -> ArrayInput:
    """A raster of areas is often missing just where that of the regions is."""
    if weights is None:
        return 1
    array = parse.to_floats("weights", columns.as_array("weights", weights))
    return np.where(np.bincount(sites, minlength=dim), array, 0) if array.shape == (dim,) else array
