"""Cholesky factors of a stack of matrices, on the host or on an accelerator. Vectors are rows.

The host calls the LAPACK that SciPy exports for Cython, as Numba does. It then compiles nothing for
a new size, and works in place; and SciPy's own wrappers would hold up every other thread.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.linalg import cython_blas, cython_lapack

from gaussjax._src.backend import lapack, products

Stack = Float[np.ndarray, "b m m"]
Rows = Float[np.ndarray, "b k m"]

_NAME = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
_POINTER = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
_ONE = ctypes.byref(ctypes.c_double(1))


@functools.cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    signature = _NAME(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = _POINTER(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _integer(value: int) -> Any:
    return ctypes.byref(ctypes.c_int64(value))  # which a LAPACK of 32-bit integers reads as well


def _addresses(stack: np.ndarray) -> range:
    first, step = stack.ctypes.data, stack[0].nbytes
    return range(first, first + len(stack) * step, step)


class HostFactors:
    """Past its first `used` rows, each matrix is the identity, and costs nothing."""

    xp: Any = np
    matmul = staticmethod(np.matmul)

    def __init__(self, matrices: Array, used: int) -> None:
        self._lower = np.array(matrices, np.float64, order="C")
        self._used, self._width = _integer(used), _integer(self._lower.shape[-1])
        self.is_valid = self._in_place("dpotrf", self._lower)
        self.pivots = self._lower.diagonal(axis1=1, axis2=2).copy()
        self.is_valid &= bool(np.isfinite(self.pivots).all())

    def _in_place(self, name: str, stack: Stack) -> bool:
        routine, status = _routine(name, 5), ctypes.c_int64(0)
        for address in _addresses(stack):
            routine(b"L", self._used, address, self._width, ctypes.byref(status))
            if status.value:
                return False
        return True

    def solve(self, rows: Rows, transposed: bool = False) -> Rows:
        """`L⁻¹` times each, or the same for its transpose."""
        found, routine = np.array(rows, np.float64, order="C"), _routine("dtrsm", 11)
        options = (
            b"L",
            b"L",
            b"T" if transposed else b"N",
            b"N",
            self._used,
            _integer(len(found[0])),
        )
        for lower, sides in zip(_addresses(self._lower), _addresses(found), strict=True):
            routine(*options, _ONE, lower, self._width, sides, self._width)
        return found

    def half_inverse(self) -> Stack:
        """A triangle that, with its transpose, sums to the inverse."""
        half = np.triu(self._lower)
        self._in_place("dpotri", half)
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
