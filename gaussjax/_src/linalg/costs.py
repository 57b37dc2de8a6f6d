"""The one model of cost: a job's size, and a device's rates. Each method counts its own work."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gaussjax._src.backend import eager, hardware
from gaussjax._src.backend.aliases import DType


class Rates(NamedTuple):
    """Seconds for one of each, in float32."""

    entry: float  # a covariance
    product: float  # an operation in a large matrix product or factorisation
    batched: float  # an operation in many small ones
    step: float  # a turn of a sweep's loop
    planned: float  # a site that the host orders and finds neighbours for
    wide: float  # how many times longer the working precision takes


# Measured on two cores, with `wide` for float64. Only the ratios matter.
_CPU = Rates(entry=5e-10, product=8e-12, batched=3e-11, step=2e-3, planned=1e-5, wide=2.0)
# Assumed, not measured: 5e10 covariances and 3e12 operations a second, and the same host.
_ACCELERATOR = Rates(entry=2e-11, product=3e-13, batched=3e-12, step=1e-3, planned=1e-5, wide=8.0)
# Conjugate gradients take 4 to 12 on ordinary data.
SOLVE_ITERATIONS = 8
# A chain's programs take one to three seconds to compile, but its size may never change.
_SPARE_SECONDS = 0.5


def rates(dtype: DType = np.float32) -> Rates:
    found = _CPU if hardware.on_cpu() else _ACCELERATOR
    return found if dtype == np.float64 else found._replace(wide=1.0)


class Workload(NamedTuple):
    dim: int
    observations: int
    draws: int
    dtype: np.dtype
    is_factorised: bool = True  # whether the observations have a dense factor
    # How hard the target is, as far as that has been looked into:
    sparse_work: float = 1.0  # of a sparse root that meets its tolerance, over that of a first one
    sweeps: int = 1
    reach: float = 1.0  # the share of the covariances that a sweep cannot skip


def is_cheap_to_round(work: Workload, seconds: Callable[[Workload], float]) -> bool:
    """Whether rounding the sites and the draws up wastes less than compiling for them would."""
    rounded = work._replace(dim=eager.rounded_up(work.dim), draws=eager.rounded_up(work.draws))
    return seconds(rounded) - seconds(work) <= _SPARE_SECONDS
