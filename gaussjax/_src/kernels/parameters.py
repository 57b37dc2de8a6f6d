"""What a kernel declares of its parameters, and what may be true of it."""

import enum
import math
from typing import Any, NamedTuple

import numpy as np

from gaussjax._src.backend.aliases import ArrayInput, Numbers
from gaussjax._src.backend.exceptions import warn
from gaussjax._src.backend.pytree import has_tracer, surely
from gaussjax._src.inputs import matrices, parse
from gaussjax._src.inputs.parse import as_numbers


class Kind(enum.Enum):
    LENGTH = enum.auto()  # positive, in the units of its axes; one, or one an axis
    PERIOD = enum.auto()  # the same, after which the kernel repeats
    RATIO = enum.auto()  # the same, with no units
    POSITIVE = enum.auto()  # of any shape, and of a meaning that only the user knows
    REAL = enum.auto()  # the same, of any sign
    VARIANCE = enum.auto()  # zero or more; it multiplies the kernel
    MATRIX = enum.auto()  # positive semi-definite; it multiplies the kernel
    SHAPE = enum.auto()  # a number within limits
    ROTATION = enum.auto()  # None, an angle or an invertible matrix


class Parameter(NamedTuple):
    name: str
    kind: Kind
    is_fitted: bool = False  # by default
    limits: tuple[float, float] = (0, math.inf)  # zero itself is out
    advice: str = ""  # for a value beyond them

    @property
    def is_by_axis(self) -> bool:
        return self.kind in (Kind.LENGTH, Kind.PERIOD, Kind.RATIO)

    def read(self, value: Any) -> Any:
        """The user's value, checked as far as it is concrete."""
        name = self.name
        if self.kind is Kind.ROTATION:
            return None if value is None else _as_rotation(value)
        if self.kind is Kind.VARIANCE:
            return parse.non_negative(name, parse.as_scalar(name, value))
        if self.kind is Kind.MATRIX:
            matrix = matrices.as_covariance(name, value)
            if not has_tracer(matrix):
                matrices.require_semidefinite(name, np.asarray(matrix))
            return matrix
        if self.kind is Kind.POSITIVE:
            return parse.positive(name, parse.as_numbers(name, value))
        if self.kind is Kind.REAL:
            return parse.as_numbers(name, value)
        if self.is_by_axis:
            scales = parse.positive(name, parse.as_numbers(name, value))
            if scales.ndim > 1:
                raise ValueError(
                    f"{name} has shape {scales.shape}. Give a scalar, or one value an axis."
                )
            return scales
        number, (low, high) = parse.as_scalar(name, value), self.limits
        if surely((number < low) | (number > high) | (number <= 0)):
            span = f"from {low:g} to" if low else "positive and at most"
            raise ValueError(f"{name} must be {span} {high:g}, not {number:g}. {self.advice}")
        return number

    def require_axes(self, value: Any, axes: int) -> None:
        shape = None if value is None else np.shape(value)
        if self.is_by_axis and shape not in ((), (1,), (axes,)):
            raise ValueError(
                f"{self.name} has {np.size(value)} values, but the points have {axes} axes. Give a "
                "scalar, or one value an axis; and one row a point, since the points may be "
                "transposed."
            )
        if self.kind is Kind.ROTATION and shape not in (None, (axes, axes), *[()] * (axes > 1)):
            raise ValueError(
                f"rotation has shape {shape}, but the points have {axes} axes. Give an angle (for "
                f"two axes or more) or a ({axes}, {axes}) matrix."
            )


VARIANCE = Parameter("variance", Kind.VARIANCE, is_fitted=True)


class Traits(NamedTuple):
    """Each holds for a sum or a product if it does for all its parts."""

    valid: bool = True  # positive semi-definite by construction
    radial: bool = True  # valid, and it falls as any feature's difference grows
    stationary: bool = True  # it depends on the difference of the points alone
    isotropic: bool = True  # the points themselves serve as its embedding, whatever its parameters


def _as_rotation(value: ArrayInput) -> Numbers:
    rotation = as_numbers("rotation", value)
    if rotation.ndim == 0:
        if surely(rotation**2 > (2 * np.pi + 1e-6) ** 2):
            warn(
                f"rotation is {rotation:g}, over a full turn, and is taken as radians. If it is in "
                "degrees, pass it through numpy.radians."
            )
        return rotation
    if rotation.shape != rotation.shape[:1] * 2:
        raise ValueError(f"rotation has shape {rotation.shape}. Give an angle or a square matrix.")
    if not has_tracer(rotation):
        # The axes may be in any units, and the directions of any length.
        balanced = np.asarray(rotation, np.float64)
        for axis in (1, 0) * 8:
            balanced = balanced / np.maximum(np.abs(balanced).max(axis, keepdims=True), 1e-300)
        if np.linalg.svd(balanced, compute_uv=False)[-1] < 1e-9:
            raise ValueError(
                "rotation is singular. Its columns are the directions, so none may be zero or a "
                "combination of the others."
            )
    return rotation
