"""What conditioning needs of a solver."""

import abc

import jax
from jax import Array
from jaxtyping import Float, Int

from gaussjax._src.aliases import Columns, Numbers, Seed
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.tiles import product
from gaussjax._src.pytree import take

Observed = Float[Array, "n k"]


class Solver(abc.ABC):
    """`observed` has the covariance `V`, and `C` is that of `wanted` with it."""

    is_exact = True
    is_reentrant = False  # whether several threads gain by solving at once

    def __init__(self, wanted: Covariance, observed: Covariance) -> None:
        self.wanted, self.observed = wanted, observed

    @abc.abstractmethod
    def solve(self, vectors: Observed, has_data: bool = False) -> Observed:
        """`V⁻¹ vectors`. The first may be the data, which may be far larger than any draw."""

    @abc.abstractmethod
    def simulate(self, seed: Seed, count: int) -> Observed:
        """Draws with the covariance `V`."""

    def spread(self, weights: Observed) -> Columns:
        """`C weights`."""
        return product(self.wanted, self.observed.sites(), weights)

    def gather(self, sites: Int[Numbers, " s"], mixing: Float[Array, "s k"]) -> Observed:
        """Some columns of `Cᵀ`, times `mixing`."""
        return product(self.observed, take(self.wanted.sites(), sites), mixing)

    def cross(self, sites: Int[Numbers, " k"]) -> Observed:
        """Some columns of `Cᵀ`."""
        return _cross(self.observed, self.wanted, sites)


@jax.jit
def _cross(observed: Covariance, wanted: Covariance, index: Int[Array, " k"]) -> Observed:
    return observed.tile(
        observed.sites(), jax.lax.optimization_barrier(take(wanted.sites(), index))
    )
