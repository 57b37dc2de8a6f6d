"""What a kernel is, and how kernels combine.

A kernel is a tree: sums, products and choices of axes, over leaves. A leaf declares its
`_parameters` and its `_traits`, and gives the covariance of two points as a `_pair` of `_features`.
"""

import abc
import copy
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import precision
from gaussjax._src.backend.aliases import ArrayInput, DType, Numbers, Points, Real, Scalar, Sites
from gaussjax._src.backend.closure import PairFunction
from gaussjax._src.backend.exceptions import public, warn
from gaussjax._src.backend.pytree import PyTree, has_tracer, take
from gaussjax._src.inputs import coincidence, labels, parse
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.inputs.parse import as_numbers, working_dtype
from gaussjax._src.kernels.parameters import VARIANCE, Parameter, Traits

T = TypeVar("T")

Embedding = Float[Array, "d axes"]
AxisNumbers = tuple[int, ...]  # of the points


class Kernel(PyTree, abc.ABC):
    """The type of every kernel. Kernels are pytrees, and combine with `+` and `*`.

    `kernel(x, y)` gives the covariance of two points. Write your own with `Custom`.
    """

    # Makes `numpy.float64(2) * kernel` defer to `__rmul__`.
    __array_ufunc__: ClassVar[None] = None
    _parameters: ClassVar[tuple[Parameter, ...]] = ()
    _numbers_variables: ClassVar[bool] = False  # its axis says which variable a row is of
    _needs_coincidence: ClassVar[bool] = False  # it is zero unless two points are the very same
    _is_compact: ClassVar[bool] = False  # it is zero beyond its length scale
    _static: ClassVar[tuple[str, ...]] = ("_toggled",)
    _toggled: tuple[str, ...] = ()  # parameters that `free` or `fixed` took from their default

    def on(self, *axes: int) -> "Kernel":
        """This kernel on those columns of the points only, counted from 0."""
        return OnAxes(self, axes)

    @public
    def wrapped(self, period: ArrayInput) -> "Kernel":
        """This stationary kernel in a periodic box: its sum over all shifts by the periods.

        It is scaled to keep its variance. A lattice that fills the periods needs no padding.

        Args:
            period: A scalar, or one for each axis, with `inf` for an axis that does not wrap.
        """
        from gaussjax._src.kernels.wrapped import Wrapped  # which is built on this class

        return Wrapped(self, period)

    def free(self, *names: str) -> "Kernel":
        """The same kernel, with those parameters fitted by `fit`, in all terms that have them."""
        return self._marked(names, True)

    def fixed(self, *names: str) -> "Kernel":
        """The same kernel, with those parameters held by `fit`, in all terms that have them."""
        return self._marked(names, False)

    # What a leaf defines.

    def _traits(self) -> Traits:
        return Traits()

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

    def _bound(self, axes: int, dtype: DType) -> "Kernel":
        """A copy, checked against points with `axes` coordinates and results of `dtype`."""
        for parameter in self._parameters:
            parameter.require_axes(getattr(self, parameter.name), axes)

        def checked(path: tuple[jax.tree_util.GetAttrKey, ...], leaf: ArrayInput) -> Numbers:
            return parse.copy_in_range(path[-1].name, parse.as_numbers(path[-1].name, leaf), dtype)

        return jax.tree.map_with_path(checked, self)

    def _require_domain(self, points: Float[np.ndarray, "d q"]) -> None:
        """Refuse points that it is not defined at."""

    def _ready(self, dtype: DType) -> "Kernel":
        """The form of it that compiled code takes."""
        return self

    def _value(self, name: str) -> Any:
        return getattr(self, name)

    def _with(self, name: str, value: Any) -> "Kernel":
        """A copy with one parameter changed, unchecked."""
        return self._replace(**{name: value})

    # What follows from those, and from the tree.

    def _is_free(self, parameter: Parameter) -> bool:
        return parameter.is_fitted != (parameter.name in self._toggled)

    def _rebuilt(self, change: Callable[["Kernel"], "Kernel"]) -> "Kernel":
        """The same tree with `change(leaf)` for each leaf, where the points are not known."""
        parts = {name: part for name, part in vars(self).items() if isinstance(part, Kernel)}
        if not parts:
            return change(self)
        node = copy.copy(self)
        vars(node).update({name: part._rebuilt(change) for name, part in parts.items()})
        return node

    def _marked(self, names: tuple[str, ...], is_free: bool) -> "Kernel":
        known: list[str] = []

        def mark(leaf: Kernel) -> Kernel:
            known.extend(each.name for each in leaf._parameters)
            marked = copy.copy(leaf)
            marked._toggled = tuple(
                each.name
                for each in leaf._parameters
                if (is_free if each.name in names else leaf._is_free(each)) != each.is_fitted
            )
            return marked

        marked = self._rebuilt(mark)
        for name in names:
            if not isinstance(name, str) or name not in known:
                raise ValueError(
                    f"names: {self!r} has no parameter {name!r}. Give any of "
                    f"{list(dict.fromkeys(known))}, each as an argument of its own."
                )
        return marked

    def _read(self, **values: object) -> None:
        """Set parameters from the user's values."""
        declared = {parameter.name: parameter for parameter in self._parameters}
        for name, value in values.items():
            setattr(self, name, declared[name].read(value))
            if declared[name].is_by_axis:  # outside the pytree, which labels should not shape
                vars(self).setdefault("_scale_names", {})[name] = labels.names_of_one_row(value)

    def _mapped(
        self, change: Callable[["Kernel", AxisNumbers], "Kernel"], axes: AxisNumbers
    ) -> "Kernel":
        """The same tree, with `change(leaf, the columns that it sees)` for each leaf."""
        return change(self, axes)

    def _leaves(self, axes: int) -> list[tuple["Kernel", AxisNumbers]]:
        """Each leaf, from left to right, with the columns that it sees of so many."""
        found: list[tuple[Kernel, AxisNumbers]] = []

        def note(leaf: Kernel, columns: AxisNumbers) -> Kernel:
            found.append((leaf, columns))
            return leaf

        self._mapped(note, tuple(range(axes)))
        return found

    def _terms(self) -> list["Kernel"]:
        """The kernels that it is the sum of. Each is the product of its leaves."""
        return [self]

    def _factors(self, axes: AxisNumbers) -> list[tuple["Kernel", AxisNumbers]]:
        """What a term is the product of, with their columns: its leaves, but wrappers whole."""
        return [(self, axes)]

    def _bind(self, axes: int, dtype: DType) -> "Kernel":
        return self._mapped(lambda leaf, own: leaf._bound(len(own), dtype), tuple(range(axes)))

    def _cast(self, dtype: DType) -> "Kernel":
        """A bound kernel, on the device and ready to work in `dtype`."""

        def cast(leaf: Any) -> Any:
            return leaf.at(dtype) if isinstance(leaf, PairFunction) else precision.cast(leaf, dtype)

        # Marks are dropped, or they would each have programs of their own.
        ready = self._rebuilt(lambda leaf: leaf._ready(dtype)._replace(_toggled=()))
        return jax.tree.map(cast, ready, is_leaf=lambda node: isinstance(node, PairFunction))

    @public
    def __call__(self, x: ArrayInput, y: ArrayInput) -> Scalar:
        x, y = as_numbers("x", x), as_numbers("y", y)
        if x.shape != y.shape or x.ndim > 1:
            raise ValueError(
                f"x and y must be one point each, but have shapes {x.shape} and {y.shape}. "
                "For a matrix, use Gaussian.from_points(points, kernel).dense()."
            )
        result = working_dtype(x)
        kernel, dtype = self._bind(x.size, result), precision.widest(result)
        if not has_tracer(x, y):
            require_domain(kernel, both := np.stack([x, y]).reshape(2, -1))
            y = as_coinciding(kernel, both)[1].reshape(y.shape)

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

    def __repr__(self) -> str:
        values = ((each.name, getattr(self, each.name)) for each in self._parameters)
        shown = ", ".join(f"{name}={value!s}" for name, value in values if value is not None)
        return f"{type(self).__name__}({shown})"


def as_kernel(value: object) -> Kernel:
    if not isinstance(value, Kernel):
        raise ValueError(
            f"kernel must be a kernel such as kernels.Exponential(1.0), not {value!r}. "
            "Wrap a function of two points in kernels.Custom."
        )
    return value


def _as_kernel(value: Kernel | Real) -> Kernel:
    return value if isinstance(value, Kernel) else Constant(value)


def require_domain(kernel: Kernel, points: Float[np.ndarray, "d q"]) -> None:
    for leaf, axes in kernel._leaves(points.shape[1]):
        leaf._require_domain(points[:, axes])


def as_coinciding(
    kernel: Kernel, points: Float[np.ndarray, "n q"], known: Callable[[], np.ndarray] | None = None
) -> Float[np.ndarray, "n q"]:
    """Made equal, to each other or to `known()` ones, where rounding would part a `Nugget`'s."""
    leaves = kernel._leaves(points.shape[1])
    for axes in sorted({axes for leaf, axes in leaves if leaf._needs_coincidence}, key=len):
        points = coincidence.merged(points, list(axes), known and known())
    return points


def warn_of_the_earths_axes(kernel: Kernel, count: int) -> None:
    """For points from `latlon`, with so many columns."""
    for leaf, axes in kernel._leaves(count):
        rotation, scales = getattr(leaf, "rotation", None), getattr(leaf, "length_scale", ())
        if axes[:3] != (0, 1, 2) or has_tracer(scales):
            continue
        is_turned = rotation is not None and not np.ndim(rotation)
        if is_turned or (rotation is None and len(np.unique(np.ravel(scales)[:2])) > 1):
            warn(
                "kernel: these points are on the globe, and its rotation and length scales go by "
                "the Earth's three axes, not by east and north. For directions on the surface, "
                "project a region onto a map."
            )
            return


def warn_if_reordered(kernel: Kernel, columns: tuple[Hashable, ...]) -> None:
    """Where the labels of its scales show them in another order than the points' columns."""
    for leaf, axes in kernel._leaves(len(columns)):
        for name, own in vars(leaf).get("_scale_names", {}).items():
            labels.warn_if_reordered(name, own, tuple(columns[axis] for axis in axes))


class Constant(Kernel):
    _parameters = (VARIANCE,)
    variance: Float[Numbers, ""]

    def __init__(self, variance: Real) -> None:
        self.variance = VARIANCE._replace(name="a number combined with a kernel").read(variance)

    def _features(self, points: Coordinates) -> Sites:
        return ()

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return jnp.asarray(self.variance)

    def __repr__(self) -> str:
        return str(self.variance)


class Combination(Kernel):
    left: Kernel
    right: Kernel

    def __init__(self, left: Kernel, right: Kernel) -> None:
        self.left, self.right = left, right

    def _mapped(self, change: Callable[[Kernel, AxisNumbers], Kernel], axes: AxisNumbers) -> Kernel:
        return type(self)(self.left._mapped(change, axes), self.right._mapped(change, axes))

    def _traits(self) -> Traits:
        return Traits(*map(all, zip(self.left._traits(), self.right._traits(), strict=True)))

    def _features(self, points: Coordinates) -> Sites:
        return self.left._features(points), self.right._features(points)

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        return jnp.hstack([part._embedding(points, fineness) for part in (self.left, self.right)])


class Sum(Combination):
    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return self.left._pair(a[0], b[0]) + self.right._pair(a[1], b[1])

    def _terms(self) -> list[Kernel]:
        return self.left._terms() + self.right._terms()

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"


class Product(Combination):
    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return self.left._pair(a[0], b[0]) * self.right._pair(a[1], b[1])

    def _terms(self) -> list[Kernel]:
        return [Product(a, b) for a in self.left._terms() for b in self.right._terms()]

    def _factors(self, axes: AxisNumbers) -> list[tuple[Kernel, AxisNumbers]]:
        return self.left._factors(axes) + self.right._factors(axes)

    def __repr__(self) -> str:
        return f"{self.left!r} * {self.right!r}"


class OnAxes(Kernel):
    _static = (*Kernel._static, "axes")
    kernel: Kernel
    axes: AxisNumbers

    def __init__(self, kernel: Kernel, axes: tuple[ArrayInput, ...]) -> None:
        listed = np.ravel(axes[0]).tolist() if len(axes) == 1 and np.ndim(axes[0]) else axes
        self.kernel = kernel
        self.axes = tuple(parse.as_count("axes: a column's number", axis, 0) for axis in listed)
        if not self.axes or len(set(self.axes)) < len(self.axes):
            raise ValueError(f"axes is {self.axes}. Name each column once, as in kernel.on(0, 1).")

    def _mapped(self, change: Callable[[Kernel, AxisNumbers], Kernel], axes: AxisNumbers) -> Kernel:
        if max(self.axes) >= len(axes):
            raise ValueError(
                f"kernel: on() names axis {max(self.axes)}, which does not exist: the points have "
                f"{len(axes)} axes there. They run from 0 to {len(axes) - 1}."
            )
        return OnAxes(self.kernel._mapped(change, tuple(axes[at] for at in self.axes)), self.axes)

    def _traits(self) -> Traits:
        return self.kernel._traits()._replace(isotropic=False)

    def _own(self, points: T) -> T:
        return jax.tree.map(lambda columns: columns[:, np.array(self.axes)], points)

    def _features(self, points: Coordinates) -> Sites:
        return self.kernel._features(self._own(points))

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        return self.kernel._pair(a, b)

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        return self.kernel._embedding(self._own(points), fineness)

    def _terms(self) -> list[Kernel]:
        return [OnAxes(term, self.axes) for term in self.kernel._terms()]

    def _factors(self, axes: AxisNumbers) -> list[tuple[Kernel, AxisNumbers]]:
        return self.kernel._factors(tuple(axes[at] for at in self.axes))

    def __repr__(self) -> str:
        inner = f"({self.kernel!r})" if isinstance(self.kernel, Product) else repr(self.kernel)
        return f"{inner}.on({', '.join(map(str, self.axes))})"


class Wrapper(Kernel):
    """A kernel that is made from another, and is neither its sum nor its product with any."""

    kernel: Kernel  # and after it, any leaf that holds the wrapper's own parameters or axis

    def _parts(self) -> list[Kernel]:
        return [part for part in vars(self).values() if isinstance(part, Kernel)]

    def _with_parts(self, **parts: Any) -> Self:
        vars(node := copy.copy(self)).update(parts)
        return node


def at_lag(kernel: Kernel, lag: Float[Array, " q"]) -> Scalar:
    """Of a stationary kernel that is ready to work."""
    a, b = (take(kernel._features(Coordinates(x[None], x[None])), 0) for x in (lag, 0 * lag))
    return kernel._pair(a, b).astype(lag.dtype)
