"""Covariance functions for `Gaussian.from_points`, in scikit-learn's conventions."""

from gaussjax._src.kernels.base import Kernel
from gaussjax._src.kernels.brownian import Brownian
from gaussjax._src.kernels.coregional import Coregional
from gaussjax._src.kernels.custom import Custom
from gaussjax._src.kernels.derivatives import Derivatives
from gaussjax._src.kernels.matern import Matern
from gaussjax._src.kernels.nugget import Nugget
from gaussjax._src.kernels.periodic import Periodic
from gaussjax._src.kernels.stationary import (
    Exponential,
    PoweredExponential,
    Spherical,
    SquaredExponential,
    Wendland,
)
from gaussjax._src.kernels.varying import Varying

__all__ = [
    "Brownian",
    "Coregional",
    "Custom",
    "Derivatives",
    "Exponential",
    "Kernel",
    "Matern",
    "Nugget",
    "Periodic",
    "PoweredExponential",
    "Spherical",
    "SquaredExponential",
    "Varying",
    "Wendland",
]
