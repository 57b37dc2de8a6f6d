"""Running sweeps from the host, about a second at a time."""

import functools
import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Int

from gaussjax._src.backend import compiled, eager, engine, meshes, noise, precision
from gaussjax._src.backend.aliases import Columns, Count, Numbers, Rows, Scalar, Seed
from gaussjax._src.backend.pytree import is_traced
from gaussjax._src.backend.rates import rates_in
from gaussjax._src.linalg import block_step, costs
from gaussjax._src.linalg.block_step import Carry, Noise, System
from gaussjax._src.linalg.blocks import Blocks, count_blocks, node_sizes, tree_ends
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.regression import Correlations

BLOCK_SIZE = 256  # enough for a product's full rate, while its factor costs little
_SECONDS_PER_PIECE = 1.0  # the wait for Ctrl-C
_LEAST_BLOCK_TIMES = 2
# A block meets about so many sites however short the range, since whole tiles are skipped or not.
_LEAST_SITES_MET = 8000
_REACH_SAMPLE = 256  # sites whose pairs give the share in reach to about a hundredth


def probe_count(sites: int) -> int:
    """Columns that measure a chain's error. Few sites can afford more, and need a surer maximum."""
    return 64 if sites <= 8192 else 32


def share_in_reach(field: Correlations) -> float:
    """A `Workload`'s `reach`."""
    if not field.covariance.radial or (dim := field.covariance.dim) <= _LEAST_SITES_MET:
        return 1.0
    sites = np.random.default_rng(0).integers(0, dim, (2, _REACH_SAMPLE), np.int32)
    return float(_share_correlated(field, sites))


@eager.bookkeeping()
def _share_correlated(field: Correlations, sites: Int[Numbers, "2 n"]) -> Scalar:
    return (field.table(*sites) > precision.eps(field.scale.dtype) / 16).mean()


def sweep_seconds(work: Workload) -> float:
    """For a pilot, and for sweeps of the draws and the probes until they are close enough."""
    rates, n, sites = rates_in(work.widest), work.observations, work.dim + work.observations

    def sweep(count: int, columns: int) -> float:
        # Blocks overlap, so a site is in 1.6 of them, and a block has about 200 sites of its own.
        entries = 1.6 * count * min(count, 4 * work.reach * count + _LEAST_SITES_MET)
        each = rates.entry + 2 * columns * rates.product
        return entries * each + rates.step * count / 200

    probes = probe_count(sites)
    seconds = sweep(sites, probes) + work.sweeps * sweep(sites, probes + work.draws)
    solves = sweep(n, work.draws) + (1 + work.sweeps) * sweep(n, probes)
    return seconds + (0 if work.is_factorised else costs.SOLVE_ITERATIONS * solves)


class _Pace:
    """Learns how many blocks make a piece. The draws do not depend on it."""

    def __init__(self, system: System, dim: int) -> None:
        block_size, self._stride = system.block_size, system.stride
        entries_per_block = dim * node_sizes(dim, block_size)[-1]
        self._work = self._cautious_work = engine.chunk_entries() / entries_per_block
        self._quickest, self._tree_ends = math.inf, tree_ends(dim, block_size)

    def _blocks(self, columns: int) -> int:
        stride = self._stride(self._tree_ends[-1], columns)
        return stride * max(1, math.ceil(self._work / engine.entry_cost(columns) / stride))

    def stop(self, start: int, columns: int) -> int:
        # A coarser tree's blocks skip far less, so the pace learnt on one tree ends with it.
        tree_end = next(end for end in self._tree_ends if end > start)
        beyond = int(self._cautious_work / engine.entry_cost(columns))
        return min(start + self._blocks(columns), tree_end + beyond, self._tree_ends[-1])

    def learn(self, blocks: int, columns: int, seconds: float) -> None:
        if jax.process_count() > 1:  # processes must all cut the work alike
            return
        # A piece also copies the state, and must stay long beside that however large it is.
        self._quickest = min(self._quickest, seconds / blocks)
        growth = min(8, max(_SECONDS_PER_PIECE, _LEAST_BLOCK_TIMES * self._quickest) / seconds)
        if growth < 1 or blocks == self._blocks(columns):  # else the piece was cut short
            self._work = blocks * engine.entry_cost(columns) * growth


class Sweeper:
    """Sweeps over one covariance. The blocks of each depend only on the seed and its number."""

    def __init__(
        self,
        covariance: Covariance,
        seed: Seed,
        block_size: int = BLOCK_SIZE,
        with_nugget: bool = True,
        mesh: Mesh | None = None,
        is_rounded: bool = False,
    ) -> None:
        """If it `is_rounded`, many sizes share its programs. It must then not skip far sites."""
        self.dim, self._is_rounded = covariance.dim, is_rounded
        own = noise.derive(seed, 0)
        self.system = block_step.build_system(
            covariance, own, block_size, with_nugget, mesh, is_rounded
        )
        self.blocks = count_blocks(covariance.dim, block_size)
        self._seed = noise.derive(seed, 1)
        self._planned: tuple[int, Blocks] | None = None
        self._pace = _Pace(self.system, self.dim)
        self._tree_ends = tree_ends(covariance.dim, block_size)
        self._reaches: dict[int, int | None] = {}

    def zeros(self, columns: int) -> Rows:
        if self._is_rounded:
            shape = len(self.system.rows.order), columns
            return jax.device_put(np.zeros(shape, self.system.covariance.dtype))
        return _zeros(self.system, columns)

    def to_rows(self, vectors: Columns) -> Rows:
        return self.system.to_rows(eager.resized(vectors, self.system.covariance.dim))

    def to_sites(self, state: Rows) -> Columns:
        return eager.resized(self.system.to_sites(state), self.dim)

    def piece(
        self, carry: Carry, number: int, start: int, source: Noise | None = None
    ) -> tuple[Carry, int]:
        """Go on with sweep `number` from block `start`. Also returns the block reached."""
        if self._planned is None or self._planned[0] != number:
            self._planned = number, self._plan(number)
            self._reaches = self._find_reaches(self._planned[1])
        columns, began = carry[0].shape[1], time.perf_counter()
        width = engine.rounded_up(columns) if self._is_rounded else columns
        state, weights = _with_columns(carry, width)
        if self._is_rounded and source is not None:
            chains, live = np.resize(source.chains, width), np.int32(len(source.chains))
            source = source._replace(chains=chains, live=live)
        end = min(end for end in self._reaches if end > start)
        system = self.system.reaching(self._reaches[end])
        span = start, min(end, self._pace.stop(start, width))
        carry = block_step.run_blocks(
            system, self._planned[1], state, max(number, 0), source, span, weights
        )
        jax.block_until_ready(carry)
        self._pace.learn(span[1] - start, width, time.perf_counter() - began)
        return _with_columns(carry, columns), span[1]

    def sweep(self, carry: Carry, number: Count, source: Noise | None = None) -> Carry:
        """A whole sweep. This may be traced."""
        if is_traced(self.system, carry, number, source):
            age = jnp.maximum(number, 0)
            return block_step.run_blocks(
                self.system, self._plan(number), carry[0], age, source, None, carry[1]
            )
        block = 0
        while block < self.blocks:
            carry, block = self.piece(carry, int(number), block, source)
        return carry

    def relax(self, residual: Columns, number: int) -> tuple[Columns, Columns]:
        """One Gauss-Seidel sweep for `V a = residual`, from zero. Returns `a` and `V a`."""
        start = self.to_rows(-residual), jnp.zeros_like(residual)
        state, weights = self.sweep(start, number % block_step.STEADY_SWEEPS)
        assert weights is not None
        return weights, self.to_sites(state) + residual

    def _find_reaches(self, plan: Blocks) -> dict[int, int | None]:
        """Where each stretch of the plan ends, and the fixed count of tiles that its blocks need.

        An accelerator can then skip far tiles without asking the host. Each count is a program to
        compile, so they are rounded up to powers of two.
        """
        rows = self.system.rows
        tiles = len(rows.order) // meshes.device_count(self.system.mesh) // rows.tile_size
        if engine.loop_stride() == 1 or rows.boxes is None or tiles == 1:
            return {self.blocks: None}
        reached = meshes.to_host(self.system.tiles_reached(plan))
        # Coarser trees reach further, so each count holds for all the blocks up to a tree's end.
        ends = {
            min(tiles, 1 << (int(reached[:end].max()) - 1).bit_length()): end
            for end in self._tree_ends
        }
        return {end: count for count, end in ends.items()}

    def _plan(self, number: Count) -> Blocks:
        # Pilot sweeps have negative numbers, which wrap round to counters that nothing else uses.
        return self.system.plan(noise.derive(self._seed, number & 0x7FFFFFFF), self.dim)


def _with_columns(carry: Carry, count: int) -> Carry:
    return jax.tree.map(lambda vectors: eager.resized(vectors, len(vectors), count), carry)


@functools.partial(compiled.jit, static_argnums=1)
def _zeros(system: System, columns: int) -> Rows:
    state = jnp.zeros((len(system.rows.order), columns), system.covariance.dtype)
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # JAX 0.7 leaves new zeros off the user's mesh, and then refuses to update them.
        state = jax.sharding.reshard(state, PartitionSpec())
    return meshes.split(state, system.mesh)
