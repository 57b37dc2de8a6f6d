"""Moving `Sweep`'s chains."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gaussjax._src import noise, primitives
from gaussjax._src.aliases import Columns, Count, Rows, Seed
from gaussjax._src.linalg.block_step import Noise, System, build_system, run_blocks
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.ridge import STEADY_SWEEPS
from gaussjax._src.methods import probes
from gaussjax._src.methods.divergence import require_tame, wildest
from gaussjax._src.methods.request import Request, Stream


class BlockChain:
    def __init__(self, request: Request, block_size: int) -> None:
        self.request, self.prior = request, request.model.prior()
        self.sweeper = probes.prior_sweeper(request, block_size)
        self.system = self.sweeper.system

    def swept(self) -> Covariance:
        """The part of the prior that the sweeps draw."""
        if self.system.diagonal is not None:
            return self.prior
        return self.prior.with_nugget(jnp.zeros_like(self.prior.nugget))

    def zeros(self) -> Rows:
        return self.sweeper.zeros(self.request.chains)

    def noise(self, sweep: Count, first: int = 0, kept: int = 0) -> Noise:
        seed = self.request.stream(Stream.STEPS, kept // STEADY_SWEEPS, sweep)
        return Noise(seed, first + np.arange(self.request.chains, dtype=np.uint32))

    def piece(self, values: Rows, sweep: int, block: int, source: Noise | None) -> tuple[Rows, int]:
        """Go on with a sweep from `block`. Also returns the block reached."""
        (values, _), block = self.sweeper.piece((values, None), sweep, block, source)
        if block == self.sweeper.blocks:
            require_tame(_wildest_row(self.system, values))
        return values, block

    def sweep_from_zero(self, sweeps: int) -> Rows:
        """Whole sweeps, as one traceable computation."""

        def sweep(number: Array, values: Rows) -> Rows:
            return self.sweeper.sweep((values, None), number, self.noise(number))[0]

        return primitives.fori_loop(0, sweeps, sweep, self.zeros())

    def draws(self, values: Rows, first: int, kept: int) -> Columns:
        seed, swept = self.request.stream(Stream.NUGGET, kept), self.system.to_sites(values)
        return self.request.model.finish(probes.with_nugget(self.prior, swept, seed, first))


@functools.partial(jax.jit, static_argnums=4)
def one_sweep(
    covariance: Covariance,
    seed: Seed,
    centred: Float[Array, "chains d"],
    sweep: Count,
    block_size: int,
) -> Float[Array, "chains d"]:
    system = build_system(covariance, noise.derive(seed, 0), block_size)
    source = Noise(noise.derive(seed, 1), noise.counters(0, len(centred)))
    blocks, rows = system.plan(noise.derive(seed, 2)), system.to_rows(centred.T)
    return system.to_sites(run_blocks(system, blocks, rows, sweep, source)[0]).T


@jax.jit
def _wildest_row(system: System, values: Rows) -> Float[Array, ""]:
    return wildest(system.to_sites(values), system.scale)
