"""A kernel's free parameters and the nugget, as one vector of logarithms with limits."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gaussjax._src.backend.aliases import Numbers, Scalar
from gaussjax._src.kernels.base import AxisNumbers, Combination, Kernel, OnAxes, Product
from gaussjax._src.kernels.parameters import Kind, Parameter

Packed = Float[np.ndarray, " p"]


class Slot(NamedTuple):
    """One parameter that is fitted."""

    leaf: int  # counted from the left
    parameter: Parameter
    value: Numbers
    axes: AxisNumbers

    @property
    def is_matrix(self) -> bool:
        return self.parameter.kind is Kind.MATRIX

    def roles(self) -> list[str]:
        """Of its entries in the vector."""
        count = len(self.value) if self.is_matrix else np.size(self.value)
        if self.parameter.is_by_axis:
            return ["length_scale"] * count
        return ["variance"] * count + ["correlation"] * (count * (count - 1) // 2)


def slots_of(kernel: Kernel, axes: int) -> list[Slot]:
    return [
        Slot(number, parameter, getattr(leaf, parameter.name), own)
        for number, (leaf, own) in enumerate(kernel._leaves(axes))
        for parameter in leaf._parameters
        if parameter.is_fitted
    ]


def roles_of(kernel: Kernel, axes: int) -> np.ndarray:
    """What each entry of the vector is. The last is the nugget."""
    return np.array([*(role for slot in slots_of(kernel, axes) for role in slot.roles()), "nugget"])


def pack(kernel: Kernel, axes: int, nugget: float) -> Packed:
    """A matrix is its variances, and the rows of its correlations' factor over their ends."""
    parts = []
    for slot in slots_of(kernel, axes):
        value = np.asarray(slot.value, np.float64)
        sizes = np.diagonal(value) if slot.is_matrix else value.ravel()
        sizes = np.where(sizes > 0, sizes, 1e-3 * (sizes.max() or 1e3))
        parts.append(np.log(sizes))
        if slot.is_matrix:
            correlations = 0.99 * value / np.sqrt(np.outer(sizes, sizes))
            np.fill_diagonal(correlations, 1)
            lower = np.linalg.cholesky(correlations)
            parts.append(
                np.arcsinh((lower / np.diagonal(lower)[:, None])[np.tril_indices(len(sizes), -1)])
            )
    return np.concatenate([*parts, [np.log(nugget)]])


def unpack(kernel: Kernel, axes: int, packed: Float[Numbers, " p"]) -> tuple[Kernel, Scalar]:
    """The kernel with these parameters, valid for any, and the nugget."""
    changes: list[dict[str, Array]] = [{} for _ in kernel._leaves(axes)]
    start = 0
    for slot in slots_of(kernel, axes):
        own, shape = jnp.asarray(packed[start:][: len(slot.roles())]), np.shape(slot.value)
        value = _matrix(own, shape[0]) if slot.is_matrix else jnp.exp(own).reshape(shape)
        changes[slot.leaf][slot.parameter.name], start = value, start + len(own)
    each = iter(changes)
    changed = kernel._mapped(lambda leaf, _: leaf._replace(**next(each)), tuple(range(axes)))
    return changed, jnp.exp(packed[-1])


def _matrix(own: Float[Array, " p"], count: int) -> Float[Array, "count count"]:
    rows = jnp.eye(count, dtype=own.dtype).at[np.tril_indices(count, -1)].set(jnp.sinh(own[count:]))
    rows *= (jnp.exp(own[:count] / 2) / jnp.linalg.norm(rows, axis=1))[:, None]
    return jnp.matmul(rows, rows.T, precision="highest")


class Scales(NamedTuple):
    """What the data say of each entry of the vector."""

    extent: Packed  # of a length scale's axes; 1 for the others
    stretches: Packed  # 1 for the entries that, raised together, multiply the whole covariance


def scales_of(kernel: Kernel, points: Float[np.ndarray, "n q"]) -> Scales:
    spans, axes = np.ptp(points, axis=0), points.shape[1]
    leaves, is_stretched = kernel._leaves(axes), _stretched_leaves(kernel)
    extents, stretches = [], []
    for slot in slots_of(kernel, axes):
        own, roles = spans[np.array(slot.axes)], np.array(slot.roles())
        is_plain = len(roles) > 1 and getattr(leaves[slot.leaf][0], "rotation", None) is None
        extent = own if is_plain else np.linalg.norm(own)
        extents.append(np.resize(extent if slot.parameter.kind is Kind.LENGTH else 1.0, len(roles)))
        stretches.append(is_stretched[slot.leaf] & (roles == "variance"))
    extent = np.concatenate([*extents, [1.0]])
    return Scales(np.where(extent > 0, extent, 1), 1.0 * np.concatenate([*stretches, [True]]))


def _stretched_leaves(kernel: Kernel) -> list[bool]:
    """For each leaf, whether its variance is the one that multiplies its term."""
    if isinstance(kernel, OnAxes):
        return _stretched_leaves(kernel.kernel)
    if not isinstance(kernel, Combination):
        return [any(each.kind in (Kind.VARIANCE, Kind.MATRIX) for each in kernel._parameters)]
    left, right = _stretched_leaves(kernel.left), _stretched_leaves(kernel.right)
    return left + ([False] * len(right) if isinstance(kernel, Product) and any(left) else right)


_MEANINGS = {
    ("length_scale", "lower"): "the data show no correlation at that scale; leave it to the nugget",
    ("length_scale", "upper"): "the field hardly varies there; leave the axis out, or add a trend",
    ("variance", "lower"): "the data have no use for that term; leave it out",
    ("nugget", "lower"): "the data show no noise; pass a small nugget, or 0, to say so",
}


def describe_limits(names: np.ndarray, packed: Packed, stuck: list[tuple[int, str]]) -> str:
    texts = []
    for place, side in dict(stuck).items():
        kind = names[place]
        which = f" number {np.sum(names[:place] == kind)}" if np.sum(names == kind) > 1 else ""
        at = "" if kind == "correlation" else f" (it is {np.exp(packed[place]):.2g})"
        meaning = _MEANINGS.get((kind, side), "the data do not settle it; try a simpler kernel")
        texts.append(f"{kind}{which} ran to its {side} limit{at}: {meaning}")
    return f"fit: {'. And '.join(texts)}."
