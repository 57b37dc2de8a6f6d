"""The parameters that are fitted, as one vector in which every point is a valid model.

Most entries are logarithms. A matrix is the logarithms of its variances, and then the rows of its
correlations' factor over their ends. A rotation is angles, which turn the one that was given.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gaussjax._src.backend.aliases import Numbers
from gaussjax._src.backend.pytree import namespace
from gaussjax._src.inputs.coincidence import equal_rows
from gaussjax._src.kernels.base import (
    AxisNumbers,
    Combination,
    Constant,
    Kernel,
    OnAxes,
    Product,
    Sum,
    Wrapper,
)
from gaussjax._src.kernels.nugget import Nugget
from gaussjax._src.kernels.parameters import Kind, Parameter

Packed = Float[np.ndarray, " p"]
Mask = Bool[np.ndarray, " p"]

NUGGET = Parameter("nugget", Kind.VARIANCE)
EXPONENT = Parameter("exponent", Kind.SHAPE, limits=(-3, 3))  # of Box-Cox; beyond, no one goes
_MULTIPLIERS = Kind.VARIANCE, Kind.MATRIX


class Slot(NamedTuple):
    """One parameter, and its place in the vector."""

    leaf: int | None  # counted from the left; None for `NUGGET` and `EXPONENT`
    parameter: Parameter
    shape: tuple[int, ...]
    axes: AxisNumbers
    start: int = 0

    @property
    def kind(self) -> Kind:
        return self.parameter.kind

    @property
    def size(self) -> int:
        if self.shape and self.kind in (Kind.MATRIX, Kind.ROTATION):
            return math.comb(self.shape[0] + (self.kind is Kind.MATRIX), 2)
        return math.prod(self.shape)

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def sizes(self) -> slice:
        """Its entries, less a matrix's correlations."""
        is_matrix = self.kind is Kind.MATRIX
        return slice(self.start, self.start + self.shape[0]) if is_matrix else self.entries

    def packed(self, value: Any) -> Packed:
        value = np.asarray(value, np.float64)
        if self.kind is Kind.ROTATION:
            return np.zeros(self.size)
        if self.kind is Kind.REAL:
            return np.arcsinh(value.ravel())
        sizes = np.diagonal(value) if self.kind is Kind.MATRIX else value.ravel()
        sizes = np.where(sizes > 0, sizes, 1e-3 * (sizes.max() or 1e3))
        if self.kind is not Kind.MATRIX:
            return np.log(sizes)
        correlations = 0.99 * value / np.outer(np.sqrt(sizes), np.sqrt(sizes))
        np.fill_diagonal(correlations, 1)
        lower = np.linalg.cholesky(correlations)
        ratios = (lower / np.diagonal(lower)[:, None])[np.tril_indices(len(sizes), -1)]
        return np.append(np.log(sizes), np.arcsinh(ratios))

    def value(self, own: Float[Numbers, " size"], given: Any = None) -> Any:
        """From its entries. A rotation needs the `given` one."""
        xp = namespace(own, given)
        if self.parameter is EXPONENT:
            return own[0]
        if self.kind is Kind.ROTATION:
            return _turned(xp.asarray(given), own) if self.shape else given + own[0]
        if self.kind is Kind.MATRIX:
            return _matrix(own, self.shape[0])
        return (xp.sinh if self.kind is Kind.REAL else xp.exp)(own).reshape(self.shape)


def _matrix(own: Float[Numbers, " size"], count: int) -> Float[Numbers, "count count"]:
    xp, places = namespace(own), np.eye(count, dtype=int)
    places[np.tril_indices(count, -1)] = 2 + np.arange(len(own) - count)
    rows = xp.concatenate([np.array([0.0, 1.0]), xp.sinh(own[count:])])[places]
    rows = rows * (xp.exp(own[:count] / 2) / xp.sqrt((rows**2).sum(1)))[:, None]
    return (rows[:, None] * rows[None]).sum(2)


def _turned(axes: Float[Numbers, "q q"], angles: Float[Numbers, " size"]) -> Float[Numbers, "q q"]:
    xp, columns = namespace(axes, angles), list(axes.T)
    for place, (i, j) in enumerate(itertools.combinations(range(len(axes)), 2)):
        cos, sin, a, b = xp.cos(angles[place]), xp.sin(angles[place]), columns[i], columns[j]
        columns[i], columns[j] = cos * a + sin * b, cos * b - sin * a
    return xp.stack(columns, axis=1)


def changed(kernel: Kernel, slots: Sequence[Slot], value: Callable[[Slot, Any], Any]) -> Kernel:
    """The kernel with `value(slot, what it was)` for each of the slots that is its own."""
    numbers = itertools.count()

    def change(leaf: Kernel) -> Kernel:
        number = next(numbers)
        for slot in slots:
            if slot.leaf == number:
                name = slot.parameter.name
                leaf = leaf._with(name, value(slot, _given(leaf, slot)))
        return leaf

    return kernel._rebuilt(change)


def _given(leaf: Kernel, slot: Slot) -> Any:
    value = leaf._value(slot.parameter.name)
    if value is None:  # no rotation
        return np.eye(slot.shape[0]) if slot.shape else np.zeros(())
    return value


class _Tree(NamedTuple):
    """What the shape of a kernel says of its free variances."""

    terms: list[tuple[int, ...]]  # the leaves of each
    stretched: list[Slot]  # those that, raised together, multiply it
    is_scalable: bool  # whether those multiply every term
    spare: list[Slot]  # those that only repeat what others do


def _read_tree(kernel: Kernel, slots: list[Slot], first: int = 0) -> _Tree:
    if isinstance(kernel, OnAxes):
        return _read_tree(kernel.kernel, slots, first)
    if isinstance(kernel, Wrapper):
        return _read_tree(functools.reduce(Product, kernel._parts()), slots, first)
    if not isinstance(kernel, Combination):
        own = [slot for slot in slots if slot.leaf == first and slot.kind in _MULTIPLIERS]
        return _Tree([(first,)], own, bool(own), [])
    left = _read_tree(kernel.left, slots, first)
    right = _read_tree(kernel.right, slots, max(map(max, left.terms)) + 1)
    spare = left.spare + right.spare
    if isinstance(kernel, Sum):
        is_scalable = left.is_scalable and right.is_scalable
        return _Tree(left.terms + right.terms, left.stretched + right.stretched, is_scalable, spare)
    # The side that can say more about the sizes keeps them.
    kept, other = sorted(
        (left, right), key=lambda side: (-side.is_scalable, -sum(x.size for x in side.stretched))
    )
    if other.is_scalable:
        spare += [slot for slot in other.stretched if slot.kind is Kind.VARIANCE][:1]
    terms = [a + b for a in left.terms for b in right.terms]
    return _Tree(terms, kept.stretched, kept.is_scalable, spare)


def is_white(term: Sequence[tuple[Kernel, AxisNumbers]], points: Float[np.ndarray, "n q"]) -> bool:
    """Whether a product of leaves is a `Nugget` that no two rows of one variable share."""
    if not any(isinstance(leaf, Nugget) for leaf, _ in term):
        return False
    is_plain = (isinstance(x, Nugget | Constant) or x._numbers_variables for x, _ in term)
    axes = sorted({axis for leaf, own in term if not isinstance(leaf, Constant) for axis in own})
    return all(is_plain) and len(equal_rows(points.T[axes])[0]) == len(points)


class Parameters:
    """Those of a kernel on some points, then the nugget and the warp's exponent if they are fitted.

    Of two that cannot be told apart by the kernel's very shape, one is held.
    """

    def __init__(
        self, kernel: Kernel, points: Float[np.ndarray, "n q"], nugget: bool, exponent: bool
    ) -> None:
        self.kernel, self.leaves = kernel, kernel._leaves(points.shape[1])
        slots = _without_idle_rotations(self.leaves, _free_slots(self.leaves))
        tree = _read_tree(kernel, slots)
        self.terms = tree.terms
        white = [x for x in tree.terms if is_white([self.leaves[at] for at in x], points)]
        coloured = {leaf for term in tree.terms if term not in white for leaf in term}
        whites = [x for x in slots if x.kind in _MULTIPLIERS and x.leaf not in coloured]
        self.fits_nugget = nugget and not whites
        slots = [slot for slot in slots if slot not in tree.spare]
        slots += [Slot(None, NUGGET, (), ())] * self.fits_nugget
        slots += [Slot(None, EXPONENT, (), ())] * exponent
        ends = [0, *itertools.accumulate(slot.size for slot in slots)]
        placed = {slot: slot._replace(start=at) for slot, at in zip(slots, ends, strict=False)}
        self.slots, self.size, self.is_scalable = tuple(placed.values()), ends[-1], tree.is_scalable
        own = [slot for slot in self.slots if slot.parameter is NUGGET]
        self.stretched = [placed[slot] for slot in tree.stretched] + own
        self.whites = [placed[slot] for slot in whites if slot in placed] + own
        self.stretches, self.is_white = 1.0 * self.mask(self.stretched), self.mask(self.whites)

    @classmethod
    def none(cls, kernel: Kernel, points: Float[np.ndarray, "n q"]) -> "Parameters":
        leaves = kernel._leaves(points.shape[1])
        names = {parameter.name for leaf, _ in leaves for parameter in leaf._parameters}
        return cls(kernel.fixed(*names), points, False, False)

    def mask(self, slots: Sequence[Slot]) -> Mask:
        """The entries of their sizes."""
        found = np.zeros(self.size, bool)
        for slot in slots:
            found[slot.sizes] = True
        return found

    def of_kind(self, *kinds: Kind) -> list[Slot]:
        return [slot for slot in self.slots if slot.kind in kinds and slot.leaf is not None]

    def leaf(self, slot: Slot) -> Kernel:
        assert slot.leaf is not None
        return self.leaves[slot.leaf][0]

    def start(self) -> Packed:
        """As the user gave them; the nugget is 1, and the exponent 0."""
        packed = np.zeros(self.size)
        for slot in self.of_kind(*Kind):
            packed[slot.entries] = slot.packed(_given(self.leaf(slot), slot))
        return packed

    def value(self, slot: Slot, packed: Packed) -> np.ndarray:
        given = None if slot.leaf is None else _given(self.leaf(slot), slot)
        value = slot.value(
            packed[slot.entries], None if given is None else np.asarray(given, float)
        )
        return np.asarray(
            np.clip(value, *slot.parameter.limits) if slot.kind is Kind.SHAPE else value
        )

    def named(self, parameter: Parameter, packed: Packed) -> float:
        """`NUGGET` or `EXPONENT`; zero if it is not fitted."""
        return sum(float(self.value(x, packed)) for x in self.slots if x.parameter is parameter)

    def kernel_at(self, packed: Packed, kernel: Kernel | None = None) -> Kernel:
        """The user's kernel with these parameters, or another of its shape."""
        return changed(kernel or self.kernel, self.slots, lambda x, _: self.value(x, packed))

    def name(self, slot: Slot) -> str:
        """Bare in a kernel of one term, unless two of its factors fit such a parameter."""
        name = slot.parameter.name
        alike = [other for other in self.slots if other.parameter.name == name]
        if slot.leaf is None or len(self.terms) == len(alike) == 1:
            return name
        classes = [type(leaf).__name__ for leaf, _ in self.leaves]
        own = classes[slot.leaf]
        number = f"[{classes[: slot.leaf].count(own)}]" if Counter(classes)[own] > 1 else ""
        return f"{own}{number}.{name}"


def _free_slots(leaves: list[tuple[Kernel, AxisNumbers]]) -> list[Slot]:
    def shape(value: Any, axes: int) -> tuple[int, ...]:
        return (axes, axes) if value is None and axes > 2 else np.shape(value)

    return [
        Slot(number, parameter, shape(leaf._value(parameter.name), len(axes)), axes)
        for number, (leaf, axes) in enumerate(leaves)
        for parameter in leaf._parameters
        if leaf._is_free(parameter)
    ]


def _without_idle_rotations(
    leaves: list[tuple[Kernel, AxisNumbers]], slots: list[Slot]
) -> list[Slot]:
    """A rotation does nothing to a term with one length scale."""
    rotations = [slot for slot in slots if slot.kind is Kind.ROTATION]
    idle = [x for x in rotations if np.size(leaves[x.leaf or 0][0]._value("length_scale")) == 1]
    if idle and idle == rotations:
        raise ValueError(
            "kernel: its rotation is free, but it has one length_scale, so every direction is "
            "alike. Give one for each of two axes or more, as in length_scale=[1, 1]."
        )
    return [slot for slot in slots if slot not in idle]
