"""Errors and warnings."""

import functools
import os
import warnings
from collections.abc import Callable
from inspect import currentframe
from typing import ParamSpec, TypeVar

import numpy as np

from gaussjax._src.backend import compiled

P = ParamSpec("P")
T = TypeVar("T")

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ConvergenceWarning(UserWarning):
    """A result is less accurate than was asked, or than it looks."""


class SingularError(ValueError):
    """The covariance is valid but has no Cholesky factor in the working precision."""


class TooLargeError(ValueError, MemoryError):
    """A dense matrix would not fit in memory."""


def not_positive_semidefinite(evidence: str) -> ValueError:
    return ValueError(
        f"target: the covariance is not positive semi-definite ({evidence}), so no Gaussian has "
        "it. Check that the kernel is valid for this distance and dimension, or clip the "
        "matrix's negative eigenvalues."
    )


def usual_numpy() -> np.errstate:
    """NumPy's default answers to underflow and the like, whatever the caller has chosen."""
    return np.errstate(all="warn", under="ignore")


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Mark where users come in: programs are dropped here, and `numpy.errstate` is set aside."""

    @functools.wraps(function)
    def entered(*arguments: P.args, **options: P.kwargs) -> T:
        compiled.make_room()
        with usual_numpy():
            return function(*arguments, **options)

    return entered


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the user's line however deep the call is."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
