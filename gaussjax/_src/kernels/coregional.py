"""The covariance between several variables."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gaussjax._src.backend.aliases import ArrayInput, DType, Numbers, Scalar, Sites
from gaussjax._src.inputs import parse
from gaussjax._src.inputs.geometry import Coordinates
from gaussjax._src.kernels.base import Kernel
from gaussjax._src.kernels.parameters import Kind, Parameter, Traits


class Coregional(Kernel):
    """`matrix[i, j]`, on one axis that holds each row's variable number, counted from 0.

    `Matern().on(0, 1) * Coregional(matrix).on(2)` is several correlated fields, and a sum of such
    terms is the linear model of coregionalisation.

    Args:
        matrix: The variables' covariance: symmetric and positive semi-definite.
    """

    _parameters = (Parameter("matrix", Kind.MATRIX, is_fitted=True),)
    _numbers_variables = True
    matrix: Float[Numbers, "variables variables"]

    def __init__(self, matrix: ArrayInput) -> None:
        self._read(matrix=matrix)

    def _bound(self, axes: int, dtype: DType) -> Kernel:
        if axes != 1:
            raise ValueError(
                f"kernel: Coregional works on one axis, but was given {axes}. Name the column "
                f"that holds the variables' numbers, as in Coregional(matrix).on({axes - 1})."
            )
        return super()._bound(axes, dtype)

    def _require_domain(self, points: Float[np.ndarray, "d q"]) -> None:
        numbers, count = points[:, 0], len(self.matrix)
        parse.as_indices("points: Coregional's column of variable numbers", numbers, count)

    def _features(self, points: Coordinates) -> Sites:
        # Traced numbers cannot be refused, so bad ones give NaN and not another variable's values.
        numbers, count = points.given[:, 0], len(self.matrix)
        is_good = (numbers == jnp.round(numbers)) & (numbers >= 0) & (numbers < count)
        return jnp.where(is_good, numbers, count).astype(np.int32)

    def _pair(self, a: Sites, b: Sites) -> Scalar:
        padded = jnp.pad(self.matrix, (0, 1), constant_values=np.nan)
        return padded.ravel().at[a * len(padded) + b].get(mode="promise_in_bounds")

    def _traits(self) -> Traits:
        return Traits(radial=False, stationary=False, isotropic=False)

    def __repr__(self) -> str:
        if not isinstance(self.matrix, np.ndarray):
            return f"Coregional({self.matrix})"
        return f"Coregional({' '.join(np.array2string(self.matrix, separator=', ').split())})"
