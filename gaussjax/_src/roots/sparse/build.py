"""Factorising the blocks of a plan, a bounded chunk at a time."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int

from gaussjax._src.backend import hardware, host, meshes, threads
from gaussjax._src.backend.aliases import DType, Numbers
from gaussjax._src.backend.exceptions import TooLargeError, not_positive_semidefinite
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import namespace, take
from gaussjax._src.linalg.regression import Correlations, regress_blocks
from gaussjax._src.roots.sparse.plan import Group, Plan
from gaussjax._src.roots.sparse.root import SparseRoot

_CHUNKS_A_CALL = 8  # enough to hide the time of a call


class Parts(NamedTuple):
    """The fields of a `SparseRoot` that have rows for each block."""

    lower: Float[Numbers, "blocks size size"]
    weights: Float[Numbers, "slots size m"]
    misfit: Float[Numbers, " blocks"]
    suspect: Int[Numbers, " blocks"]


def _factorise_chunk(field: Correlations, group: Group, slot_size: int, dtype: DType) -> Parts:
    weights, lower = regress_blocks(field, group.members, group.neighbours)
    count = weights.shape[-1]
    seen = jax.vmap(field.between)(jnp.hstack([group.neighbours, group.members]), group.witnesses)
    missed = jnp.abs(seen[:, count:] - matmul(weights, seen[:, :count])).max(-1)
    missed = jax.lax.stop_gradient(missed)
    suspect = jnp.take_along_axis(group.members, missed.argmax(1)[:, None], axis=1)[:, 0]
    # A failed factorisation must show, even where a maximum would drop its NaN.
    misfit = jnp.where(jnp.isfinite(lower[:, -1, -1]), missed.max(1), jnp.inf)
    slots = weights.reshape(len(weights), -1, count // slot_size, slot_size).swapaxes(1, 2)
    slots = slots.reshape(-1, *slots.shape[2:])
    return Parts(lower.astype(dtype), slots.astype(dtype), misfit.astype(np.float32), suspect)


def _chunk_size(group: Group) -> int:
    rows = group.members.shape[1] + group.neighbours.shape[1]
    return max(1, hardware.tile_entries() // (8 * rows**2))


def padded(group: Group, blocks: int, dim: int) -> Group:
    """The group, filled up to a number of blocks with ones that have no sites."""

    def pad(table: Numbers) -> Numbers:
        xp = np if isinstance(table, np.ndarray) else jnp
        return xp.pad(table, ((0, blocks - len(table)), (0, 0)), constant_values=dim)

    return jax.tree.map(pad, group)


@hardware.quick_jit(2, 3, 4)
def _factorise_group(
    field: Correlations, group: Group, slot_size: int, dtype: DType, mesh: Mesh | None
) -> Parts:
    if mesh is not None:
        own = functools.partial(_factorise_group.plain, slot_size=slot_size, dtype=dtype, mesh=None)
        specs = PartitionSpec(), PartitionSpec(meshes.AXIS)
        share = jax.shard_map(own, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
        return share(field, group)
    blocks, slots = len(group.members), group.neighbours.size // slot_size
    if not blocks:
        size, none = group.members.shape[1], jnp.zeros(0, np.float32)
        return Parts(
            jnp.zeros((0, size, size), dtype),
            jnp.zeros((0, size, slot_size), dtype),
            none,
            none.astype(np.int32),
        )
    size = hardware.even_share(blocks, _chunk_size(group))
    whole = padded(group, blocks + -blocks % size, field.covariance.dim)
    chunks = jax.tree.map(lambda table: table.reshape(-1, size, table.shape[1]), whole)
    work = jax.checkpoint(lambda chunk: _factorise_chunk(field, chunk, slot_size, dtype))
    flat = Parts(*(x.reshape(-1, *x.shape[2:]) for x in jax.lax.map(work, chunks)))
    return Parts(
        flat.lower[:blocks], flat.weights[:slots], flat.misfit[:blocks], flat.suspect[:blocks]
    )


@hardware.quick_jit(2)
def _factorise_root(
    field: Correlations, root: Int[Array, " n"], dtype: DType
) -> tuple[Array, Array]:
    _, lower = regress_blocks(field, root[None], root[None, :0])
    return field.deviation.astype(dtype), lower[0].astype(dtype)


def _call_size(group: Group, mesh: Mesh | None) -> int:
    rows = group.members.shape[1] + group.neighbours.shape[1]
    chunks = _CHUNKS_A_CALL if hardware.on_cpu() and rows**2 < hardware.tile_entries() // 4 else 1
    return meshes.device_count(mesh) * _chunk_size(group) * chunks


def factorise_some(
    field: Correlations, group: Group, slot_size: int, dtype: DType, mesh: Mesh | None
) -> Parts:
    """Up to one call's worth of blocks, always in that one shape. The result is on the host."""
    whole = padded(group, max(len(group.members), _call_size(group, mesh)), field.covariance.dim)
    found = Parts(*map(meshes.to_host, _factorise_group(field, whole, slot_size, dtype, mesh)))
    weights = found.weights[: group.neighbours.size // slot_size]
    return take(found, slice(len(group.members)))._replace(weights=weights)


def for_devices(plan: Plan, mesh: Mesh | None) -> Plan:
    """The same plan, with blocks whose rows divide evenly among the devices."""
    spare = -plan.groups[0].members.shape[1] % meshes.device_count(mesh)
    if not spare:
        return plan

    def widen(group: Group) -> Group:
        xp = namespace(group)
        members = xp.pad(group.members, ((0, 0), (0, spare)), constant_values=plan.dim)
        return dataclasses.replace(group, members=members)

    return dataclasses.replace(plan, groups=tuple(map(widen, plan.groups)))


def factorise_whole(
    field: Correlations, plan: Plan, dtype: DType, mesh: Mesh | None = None
) -> SparseRoot:
    """The factor as one computation, which may be traced."""
    plan, groups = for_devices(plan, mesh), []
    count, size = plan.members().shape
    require_factor_room(count, len(plan.slots()[0]), size, plan.slot_size, dtype, mesh)
    for group in plan.groups:
        blocks, slots = len(group.members), group.neighbours.size // plan.slot_size
        even = padded(group, blocks + -blocks % meshes.device_count(mesh), plan.dim)
        parts = _factorise_group(field, even, plan.slot_size, dtype, mesh)
        groups.append(take(parts, slice(blocks))._replace(weights=parts.weights[:slots]))
    lower, weights, misfit, suspect = map(jnp.concatenate, zip(*groups, strict=True))
    deviation, root = _factorise_root(field, plan.root, dtype)
    lower, weights = meshes.split((lower, weights), mesh, axis=1)
    return SparseRoot(plan, deviation, root, lower, weights, misfit, suspect, mesh)


def require_factor_room(
    blocks: int, slots: int, size: int, m: int, dtype: DType, mesh: Mesh | None
) -> None:
    needed = size * (blocks * size + slots * m) * np.dtype(dtype).itemsize
    devices = 1 if hardware.on_cpu() else meshes.device_count(mesh)
    free = min(host.host_memory(), devices * hardware.free_memory())
    if needed > free:
        raise TooLargeError(
            f"method: Vecchia's factor needs {needed / 1e9:,.3g} GB of memory, and "
            f"{free / 1e9:,.3g} GB is free. Give Vecchia fewer neighbors, share it among more "
            "devices, or use Sweep(), which stores no factor."
        )


class FactorBuilder:
    """Fills a factor's arrays on the host, so that they are never held twice.

    A job writes the same rows however often it is run, so an interruption spoils nothing.
    """

    def __init__(self, field: Correlations, plan: Plan, dtype: DType, mesh: Mesh | None) -> None:
        self.field, self.plan, self.dtype, self.mesh = field, for_devices(plan, mesh), dtype, mesh
        groups, size = self.plan.groups, self.plan.groups[0].members.shape[1]
        self._shares = [group.neighbours.shape[1] // plan.slot_size for group in groups]
        counts = [len(group.members) for group in groups]
        self._blocks = np.cumsum([0, *counts])
        self._slots = np.cumsum([0, *np.multiply(counts, self._shares)])
        blocks, slots = int(self._blocks[-1]), int(self._slots[-1])
        require_factor_room(blocks, slots, size, plan.slot_size, dtype, mesh)
        self.parts = Parts(
            hardware.host_array((blocks, size, size), dtype),
            hardware.host_array((slots, size, plan.slot_size), dtype),
            np.zeros(blocks, np.float32),
            np.zeros(blocks, np.int32),
        )
        self._is_missing = [np.ones(count, bool) for count in counts]

    def _rows(self, group: int, blocks: np.ndarray) -> Parts:
        """Where some blocks of a group lie in each of the arrays."""
        share, rows = self._shares[group], self._blocks[group] + blocks
        slots = self._slots[group] + (blocks[:, None] * share + np.arange(share)).ravel()
        return Parts(rows, slots, rows, rows)

    def reuse(
        self, group: int, blocks: np.ndarray, other: "FactorBuilder", theirs: tuple[int, np.ndarray]
    ) -> None:
        """Copy blocks that an earlier plan had too."""
        for part in np.array_split(np.arange(len(blocks)), 1 + len(blocks) // 64):
            new, old = self._rows(group, blocks[part]), other._rows(theirs[0], theirs[1][part])
            for ours, rows, source, source_rows in zip(
                self.parts, new, other.parts, old, strict=True
            ):
                ours[rows] = source[source_rows]
        self._is_missing[group][blocks] = False

    def jobs(self) -> list[tuple[int, np.ndarray]]:
        return [
            (group, np.array(blocks))
            for group, is_missing in enumerate(self._is_missing)
            for blocks in _batched(
                np.flatnonzero(is_missing), _call_size(self.plan.groups[group], self.mesh)
            )
        ]

    def run(self, jobs: list[tuple[int, np.ndarray]]) -> None:
        def work(group: int, blocks: np.ndarray) -> None:
            chosen = take(self.plan.groups[group], blocks)
            found = factorise_some(self.field, chosen, self.plan.slot_size, self.dtype, self.mesh)
            for ours, rows, new in zip(self.parts, self._rows(group, blocks), found, strict=True):
                ours[rows] = new

        is_local = self.mesh is None and hardware.on_cpu()
        threads.side_by_side(lambda job: work(*job), jobs, when=is_local)

    def factor(self) -> SparseRoot:
        deviation, root = _factorise_root(self.field, self.plan.root, self.dtype)
        if not (np.isfinite(self.parts.misfit).all() and np.isfinite(np.asarray(root)[-1, -1])):
            raise not_positive_semidefinite("some neighbouring sites have no Cholesky factor")
        rows = (
            None
            if self.mesh is None
            else NamedSharding(self.mesh, PartitionSpec(None, meshes.AXIS))
        )
        lower, weights = jax.device_put(self.parts[:2], rows)
        plan, (misfit, suspect) = jax.device_put((self.plan, self.parts[2:]))
        return SparseRoot(plan, deviation, root, lower, weights, misfit, suspect, self.mesh)


def _batched(items: np.ndarray, size: int) -> list[np.ndarray]:
    return [
        items[start:end] for start, end in itertools.pairwise(range(0, len(items) + size, size))
    ]


def factorise_at_once(
    field: Correlations, plan: Plan, dtype: DType, mesh: Mesh | None = None
) -> SparseRoot:
    """The factor of a concrete covariance."""
    builder = FactorBuilder(field, jax.device_get(plan), dtype, mesh)
    builder.run(builder.jobs())
    return builder.factor()
