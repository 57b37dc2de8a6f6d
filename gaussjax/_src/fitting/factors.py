"""Cholesky factors of a stack of matrices, on the host or on an accelerator. Vectors are rows.

The host calls LAPACK in place, and so compiles nothing for a new size.
"""

import ctypes
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gaussjax._src.backend import in_place, lapack, products

Stack = Float[np.ndarray, "b m m"]
Rows = Float[np.ndarray, "b k m"]

_ONE = ctypes.byref(ctypes.c_double(1))


def _addresses(stack: np.ndarray) -> range:
    first, step = stack.ctypes.data, stack[0].nbytes
    return range(first, first + len(stack) * step, step)


class HostFactors:
    """Past its first `used` rows, each matrix is the identity, and costs nothing."""

    xp: Any = np
    matmul = staticmethod(np.matmul)

    def __init__(self, matrices: Array, used: int) -> None:
        self._lower = np.array(matrices, np.float64, order="C")
        self._used, self._width = in_place.integer(used), in_place.integer(self._lower.shape[-1])
        self.is_valid = self._in_place("potrf", self._lower)
        self.pivots = self._lower.diagonal(axis1=1, axis2=2).copy()
        self.is_valid &= bool(np.isfinite(self.pivots).all())

    def _in_place(self, name: str, stack: Stack) -> bool:
        routine, status = in_place.routine(name, stack.dtype, 5), ctypes.c_int()
        for address in _addresses(stack):
            routine(b"L", self._used, address, self._width, ctypes.byref(status))
            if status.value:
                return False
        return True

    def solve(self, rows: Rows, transposed: bool = False) -> Rows:
        """`L⁻¹` times each, or the same for its transpose."""
        found = np.array(rows, np.float64, order="C")
        routine = in_place.routine("trsm", found.dtype, 11)
        options = (
            b"L",
            b"L",
            b"T" if transposed else b"N",
            b"N",
            self._used,
            in_place.integer(len(found[0])),
        )
        for lower, sides in zip(_addresses(self._lower), _addresses(found), strict=True):
            routine(*options, _ONE, lower, self._width, sides, self._width)
        return found

    def half_inverse(self) -> Stack:
        """A triangle that, with its transpose, sums to the inverse."""
        half = np.triu(self._lower)
        self._in_place("potri", half)
        np.einsum("bii->bi", half)[...] /= 2
        return half


class DeviceFactors:
    xp: Any = jnp
    matmul = staticmethod(products.matmul)

    def __init__(self, matrices: Array, used: int) -> None:
        self._lower = lapack.cholesky(matrices)
        self.pivots = np.asarray(jnp.diagonal(self._lower, axis1=1, axis2=2))
        self.is_valid = bool(np.isfinite(self.pivots).all())

    def solve(self, rows: Rows, transposed: bool = False) -> Any:
        return lapack.solve_lower(self._lower, jnp.asarray(rows).mT, transposed).mT

    def half_inverse(self) -> Any:
        eye = jnp.broadcast_to(jnp.eye(self._lower.shape[-1]), self._lower.shape)
        return lapack.solve_factored(self._lower, eye) / 2


Factors = HostFactors | DeviceFactors
