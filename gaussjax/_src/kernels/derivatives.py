"""A field with its slopes, whose covariances are the kernel's derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gaussjax._src.backend.aliases import Points, Scalar, Sites
from gaussjax._src.backend.pytree import surely, take
from gaussjax._src.inputs import parse
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import AxisNumbers, Embedding, Kernel, Wrapper, as_kernel
from gaussjax._src.kernels.brownian import Brownian
from gaussjax._src.kernels.coregional import Coregional
from gaussjax._src.kernels.matern import Matern
from gaussjax._src.kernels.nugget import Nugget
from gaussjax._src.kernels.parameters import Traits
from gaussjax._src.kernels.stationary import Exponential, PoweredExponential, Spherical


class Order(Kernel):
    """The column that says which derivative a row is."""

    _numbers_variables, _static = True, (*Kernel._static, "axes")

    axes: int  # that there are slopes along

    def __init__(self, axes: int = 0) -> None:
        self.axes = axes

    def _require_domain(self, points: Float[np.ndarray, "d q"]) -> None:
        name = "points: the last column of Derivatives, with 0 for a value and i for a slope,"
        parse.as_indices(name, points[:, 0], self.axes + 1)

    def _features(self, points: Coordinates) -> Sites:
        """A flag for the value, and one for each axis. Traced numbers that are bad give NaN."""
        flags = points.given == jnp.arange(self.axes + 1, dtype=points.given.dtype)[None]
        return jnp.where(flags.any(1, keepdims=True), flags.astype(points.given.dtype), np.nan)

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        raise NotImplementedError("Derivatives reads this column itself.")


class Derivatives(Wrapper):
    """A field together with its slopes, to be observed or drawn.

    The points have one more column, last: 0 for the value, and `i` for the slope along the `i`-th
    axis, counted from 1. A constant mean, known or not, is the values' alone.

    Args:
        kernel: That of the field, which must be smooth: `Matern` with `nu` above 1,
            `SquaredExponential`, `Wendland`, `Periodic` or a smooth `Custom`; or made of those.
    """

    order: Order

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.order = as_kernel(kernel), Order()
        kernel._rebuilt(_require_smooth)

    def _mapped(self, change: Callable[[Kernel, AxisNumbers], Kernel], axes: AxisNumbers) -> Kernel:
        if len(axes) < 2:
            raise ValueError(
                "points: Derivatives needs one more column after the coordinates, with 0 for a "
                "value and i for the slope along the i-th axis."
            )
        kernel, order = self.kernel._mapped(change, axes[:-1]), Order(len(axes) - 1)
        return self._with_parts(kernel=kernel, order=change(order, axes[-1:]))

    def _features(self, points: Coordinates) -> Sites:
        own, last = (take(points, np.s_[:, x]) for x in (slice(-1), slice(-1, None)))
        flags = self.order._features(last)
        steps = Coordinates(flags[:, 1:], flags[:, 1:])
        return *jax.jvp(self.kernel._features, (own,), (steps,)), flags[:, 0]

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        def of(site: Sites, function: Callable[[Sites], Scalar]) -> Scalar:
            value, slope = jax.jvp(function, site[:1], site[1:2])
            return site[2] * value + slope

        return of(a, lambda x: of(b, lambda y: self.kernel._pair(x, y)))

    def _embedding(self, points: Points, fineness: int) -> Embedding:
        return self.kernel._embedding(points[:, :-1], fineness)

    def _traits(self) -> Traits:
        return Traits(self.kernel._traits().valid, radial=False, stationary=False, isotropic=False)

    def __repr__(self) -> str:
        return f"Derivatives({self.kernel!r})"


def _require_smooth(leaf: Kernel) -> Kernel:
    if isinstance(leaf, Nugget | Coregional | Order):
        raise ValueError(
            f"kernel: a {type(leaf).__name__} has no slopes. Add it, or multiply by it, outside "
            "Derivatives; and take the derivatives only once."
        )
    is_rough = isinstance(leaf, Exponential | Spherical | Brownian)
    is_rough |= isinstance(leaf, Matern) and surely(leaf.nu <= 1)
    if is_rough or (isinstance(leaf, PoweredExponential) and surely(leaf.power < 2)):
        raise ValueError(
            f"kernel: the field of {leaf!r} is too rough to have slopes. Use Matern with nu above "
            "1, SquaredExponential or Wendland; or observe differences, with Gaussian.observe."
        )
    return leaf


def order_axis(kernel: Kernel, axes: int) -> int | None:
    """The column that says which rows are slopes, if there is one."""
    return next((own[0] for leaf, own in kernel._leaves(axes) if isinstance(leaf, Order)), None)
