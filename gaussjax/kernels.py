"""Covariance functions for `Gaussian.from_points`, in scikit-learn's conventions."""

from gaussjax._src.kernels.base import Custom, Kernel
from gaussjax._src.kernels.matern import Matern
from gaussjax._src.kernels.stationary import (
    Exponential,
    PoweredExponential,
    Spherical,
    SquaredExponential,
    Wendland,
)

__all__ = [
    "Custom",
    "Exponential",
    "Kernel",
    "Matern",
    "PoweredExponential",
    "Spherical",
    "SquaredExponential",
    "Wendland",
]
