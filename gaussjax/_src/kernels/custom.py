"""A user's own covariances: of two points, or of two sites' numbers."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gaussjax._src.backend.aliases import DType, Numbers, Points, Real, Scalar, Sites
from gaussjax._src.backend.closure import PairFunction, pair_function
from gaussjax._src.backend.precision import NARROW
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import Embedding, Kernel
from gaussjax._src.kernels.parameters import Traits


class Custom(Kernel):
    """Any covariance function, stationary or not.

    It is checked for symmetry and positive semi-definiteness on the target's points. Gradients
    flow to the values that `f` closes over, and are finite only if `f`'s are where the points
    coincide: write `norm(x - y) / l`, not `norm((x - y) / l)`.

    Args:
        f: Takes two points of shape `(q,)`, in your own coordinates, and returns a scalar. It must
            be written with `jax.numpy`. It is run in float64 where float32 would not do.
    """

    _static: ClassVar[tuple[str, ...]] = ("f",)
    f: Any  # the user's function; once bound a `PairFunction`, and once cast a `Closure`

    def __init__(self, f: Callable[[Float[Array, " q"], Float[Array, " q"]], Real]) -> None:
        if not callable(f):
            raise ValueError(f"f must be a function of two points, not {type(f).__name__}.")
        self.f = f

    def _bound(self, axes: int, dtype: DType) -> Kernel:
        point = jax.ShapeDtypeStruct((axes,), dtype)
        return BoundCustom(pair_function("kernel: Custom's f", self.f, point))

    def _features(self, points: Coordinates) -> Sites:
        return points.given

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return jnp.asarray(self.f(a, b)).astype(a.dtype)

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        return points

    def _traits(self) -> Traits:
        return Traits(valid=False, radial=False, stationary=False)

    def __repr__(self) -> str:
        return "Custom(f)"


class BoundCustom(Custom):
    _static = ()

    def __init__(self, f: PairFunction) -> None:
        self.f = f

    def _bound(self, axes: int, dtype: DType) -> Kernel:
        return self


class Numbered(Kernel):
    """Its sites have only their numbers, which are their features."""

    def _traits(self) -> Traits:
        return Traits(valid=False, radial=False, stationary=False, isotropic=False)

    def _features(self, points: Any) -> Sites:
        return points


class Entry(Numbered):
    f: Any  # a `PairFunction`, and once cast a `Closure`

    def __init__(self, f: PairFunction) -> None:
        self.f = f

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return self.f(a, b)


class Lookup(Numbered):
    matrix: Float[Numbers, "n n"]

    def __init__(self, matrix: Float[Numbers, "n n"]) -> None:
        self.matrix = matrix

    def _cast(self, dtype: DType) -> Self:
        """Widening the whole of a float32 matrix would only double its size."""
        return super()._cast(NARROW if self.matrix.dtype == NARROW else dtype)

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return jnp.asarray(self.matrix)[a, b]
