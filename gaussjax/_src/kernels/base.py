"""What a kernel is, and how kernels combine."""

import abc
from collections.abc import Hashable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gaussjax._src import inputs, labels, precision
from gaussjax._src.aliases import ArrayInput, DType, Numbers, Points, Real, Scalar, Sites, Tree
from gaussjax._src.closure import PairFunction
from gaussjax._src.exceptions import public
from gaussjax._src.geometry import Coordinates
from gaussjax._src.pytree import PyTree, has_tracer

Embedding = Float[Array, "d axes"]


class Kernel(PyTree, abc.ABC):
    """The type of every kernel. Kernels are pytrees, and combine with `+` and `*`.

    `kernel(x, y)` gives the covariance of two points. Write your own with `Custom`.
    """

    # Makes `numpy.float64(2) * kernel` defer to `__rmul__`.
    __array_ufunc__: ClassVar[None] = None

    def on(self, *axes: int) -> "Kernel":
        """This kernel on those columns of the points only, counted from 0."""
        return OnAxes(self, axes)

    def _bind(self, axes: int, dtype: DType) -> "Kernel":
        """This kernel checked against points with `axes` coordinates, and results of `dtype`."""
        return self

    def _check(self, points: Float[np.ndarray, "d q"]) -> None:
        """Refuse points that it is not defined at."""

    def _read_scales(self, name: str, value: ArrayInput) -> Float[Numbers, "*q"]:
        scales = inputs.positive(name, inputs.as_numbers(name, value))
        if scales.ndim > 1:
            raise ValueError(
                f"{name} has shape {scales.shape}. Give a scalar, or one value an axis."
            )
        # Outside the pytree, whose structure should not depend on labels.
        vars(self).setdefault("_scale_names", {})[name] = labels.names_of_one_row(value)
        return scales

    def _check_order(self, columns: tuple[Hashable, ...]) -> None:
        """Warn where the labels of its scales show them in another order than the columns."""
        for name, own in vars(self).get("_scale_names", {}).items():
            labels.warn_if_reordered(name, own, columns)

    @abc.abstractmethod
    def _features(self, points: Coordinates) -> Sites:
        """What `_pair` needs to know of each point; a pytree with a row a point."""

    @abc.abstractmethod
    def _pair(self, a: Sites, b: Sites) -> Scalar:
        """The covariance of two points, from their features."""

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        """Where centred points lie if near ones are strongly correlated, of either sign.

        Blocks and neighbours are chosen there. Scales are rounded to `fineness` steps an octave, so
        that nearby parameters give the very same ones.
        """
        return points[:, :0]

    def _labels(self, points: Points) -> Embedding:
        """The columns that say which variable a row is of, and are no coordinates."""
        return points[:, :0]

    def _terms(self) -> list["Kernel"]:
        """The kernels that it is the sum of."""
        return [self]

    def _is_isotropic(self) -> bool:
        """Whether the points themselves serve as its embedding, whatever its parameters."""
        return True

    def _is_valid(self) -> bool:
        """Whether it is positive semi-definite by construction."""
        return True

    def _is_radial(self) -> bool:
        """Whether it is valid, and falls as any feature's difference grows."""
        return self._is_valid()

    def _cast(self, dtype: DType) -> Self:
        """A bound kernel, on the device and ready to work in `dtype`."""

        def cast(leaf: Tree) -> Tree:
            return leaf.at(dtype) if isinstance(leaf, PairFunction) else precision.cast(leaf, dtype)

        return jax.tree.map(cast, self, is_leaf=lambda node: isinstance(node, PairFunction))

    @public
    def __call__(self, x: ArrayInput, y: ArrayInput) -> Scalar:
        x, y = inputs.as_numbers("x", x), inputs.as_numbers("y", y)
        if x.shape != y.shape or x.ndim > 1:
            raise ValueError(
                f"x and y must be one point each, but have shapes {x.shape} and {y.shape}. "
                "For a matrix, use Gaussian.from_points(points, kernel).dense()."
            )
        result = inputs.working_dtype(x)
        kernel, dtype = self._bind(x.size, result), precision.widest(result)
        if not has_tracer(x, y):
            kernel._check(np.stack([x, y]).reshape(2, -1))

        def evaluate(kernel: Kernel, x: Numbers, y: Numbers) -> Scalar:
            given = jnp.stack([precision.cast(point, dtype).ravel() for point in (x, y)])
            cast = kernel._cast(dtype)
            sites = cast._features(Coordinates(given - jax.lax.stop_gradient(given[:1]), given))
            a, b = (jax.tree.map(lambda leaf, row=row: leaf[row], sites) for row in (0, 1))
            return cast._pair(a, b).astype(result)

        return precision.working_in(dtype, evaluate, kernel, x, y)

    def __add__(self, other: "Kernel | Real") -> "Kernel":
        return Sum(self, _as_kernel(other))

    def __mul__(self, other: "Kernel | Real") -> "Kernel":
        return Product(self, _as_kernel(other))

    __radd__ = __add__
    __rmul__ = __mul__


def as_kernel(value: object) -> Kernel:
    if not isinstance(value, Kernel):
        raise ValueError(
            f"kernel must be a kernel such as kernels.Exponential(1.0), not {value!r}. "
            "Wrap a function of two points in kernels.Custom."
        )
    return value


def _as_kernel(value: Kernel | Real) -> Kernel:
    return value if isinstance(value, Kernel) else Constant(value)


def as_variance(value: Real, name: str = "variance") -> Float[Numbers, ""]:
    return inputs.non_negative(name, inputs.as_scalar(name, value))


def with_checked_parameters(kernel: Kernel, dtype: DType) -> Kernel:
    """A copy whose parameters are arrays, within the range of `dtype`."""

    def checked(path: tuple[jax.tree_util.GetAttrKey, ...], leaf: ArrayInput) -> Numbers:
        return inputs.kept(path[-1].name, inputs.as_numbers(path[-1].name, leaf), dtype)

    return jax.tree_util.tree_map_with_path(checked, kernel)


class Constant(Kernel):
    variance: Float[Numbers, ""]

    def __init__(self, variance: Real) -> None:
        self.variance = as_variance(variance, "a number combined with a kernel")

    def _bind(self, axes: int, dtype: DType) -> Kernel:
        return with_checked_parameters(self, dtype)

    def _features(self, points: Coordinates) -> Sites:
        return ()

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return jnp.asarray(self.variance)

    def __repr__(self) -> str:
        return str(self.variance)


class _Combination(Kernel):
    left: Kernel
    right: Kernel

    def __init__(self, left: Kernel, right: Kernel) -> None:
        self.left, self.right = left, right

    def _bind(self, axes: int, dtype: DType) -> Kernel:
        return type(self)(self.left._bind(axes, dtype), self.right._bind(axes, dtype))

    def _check(self, points: Float[np.ndarray, "d q"]) -> None:
        self.left._check(points)
        self.right._check(points)

    def _check_order(self, columns: tuple[Hashable, ...]) -> None:
        self.left._check_order(columns)
        self.right._check_order(columns)

    def _features(self, points: Coordinates) -> Sites:
        return self.left._features(points), self.right._features(points)

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        return jnp.hstack([part._embedding(points, fineness) for part in (self.left, self.right)])

    def _labels(self, points: Points) -> Embedding:
        return jnp.hstack([self.left._labels(points), self.right._labels(points)])

    def _is_isotropic(self) -> bool:
        return self.left._is_isotropic() and self.right._is_isotropic()

    def _is_valid(self) -> bool:
        return self.left._is_valid() and self.right._is_valid()

    def _is_radial(self) -> bool:
        return self.left._is_radial() and self.right._is_radial()


class Sum(_Combination):
    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return self.left._pair(a[0], b[0]) + self.right._pair(a[1], b[1])

    def _terms(self) -> list[Kernel]:
        return self.left._terms() + self.right._terms()

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"


class Product(_Combination):
    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return self.left._pair(a[0], b[0]) * self.right._pair(a[1], b[1])

    def _terms(self) -> list[Kernel]:
        return [Product(a, b) for a in self.left._terms() for b in self.right._terms()]

    def __repr__(self) -> str:
        return f"{self.left!r} * {self.right!r}"


class OnAxes(Kernel):
    _static = ("axes",)
    kernel: Kernel
    axes: tuple[int, ...]

    def __init__(self, kernel: Kernel, axes: tuple[ArrayInput, ...]) -> None:
        listed = np.ravel(axes[0]).tolist() if len(axes) == 1 and np.ndim(axes[0]) else axes
        self.kernel = kernel
        self.axes = tuple(inputs.as_count("axes: a column's number", axis, 0) for axis in listed)
        if not self.axes or len(set(self.axes)) < len(self.axes):
            raise ValueError(f"axes is {self.axes}. Name each column once, as in kernel.on(0, 1).")

    def _bind(self, axes: int, dtype: DType) -> Kernel:
        if max(self.axes) >= axes:
            raise ValueError(
                f"kernel: on() names axis {max(self.axes)}, which does not exist: the points have "
                f"{axes} axes there. They run from 0 to {axes - 1}."
            )
        return OnAxes(self.kernel._bind(len(self.axes), dtype), self.axes)

    def _own(self, points: Tree) -> Tree:
        return jax.tree.map(lambda columns: columns[:, np.array(self.axes)], points)

    def _check(self, points: Float[np.ndarray, "d q"]) -> None:
        self.kernel._check(self._own(points))

    def _check_order(self, columns: tuple[Hashable, ...]) -> None:
        self.kernel._check_order(tuple(columns[axis] for axis in self.axes))

    def _features(self, points: Coordinates) -> Sites:
        return self.kernel._features(self._own(points))

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return self.kernel._pair(a, b)

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        return self.kernel._embedding(self._own(points), fineness)

    def _labels(self, points: Points) -> Embedding:
        return self.kernel._labels(self._own(points))

    def _terms(self) -> list[Kernel]:
        return [OnAxes(term, self.axes) for term in self.kernel._terms()]

    def _is_isotropic(self) -> bool:
        return False

    def _is_valid(self) -> bool:
        return self.kernel._is_valid()

    def _is_radial(self) -> bool:
        return self.kernel._is_radial()

    def __repr__(self) -> str:
        inner = f"({self.kernel!r})" if isinstance(self.kernel, Product) else repr(self.kernel)
        return f"{inner}.on({', '.join(map(str, self.axes))})"
