"""Factorising the blocks of a plan, a bounded chunk at a time."""

import dataclasses
import functools
import itertools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import compiled, eager, engine, host, meshes, pieces
from gaussjax._src.backend.aliases import DType, Numbers, Scalar
from gaussjax._src.backend.exceptions import TooLargeError, not_positive_semidefinite
from gaussjax._src.backend.memo import make_room
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import padded, take, without_gradient
from gaussjax._src.linalg.host_regression import blocks_a_job, regress_on_host
from gaussjax._src.linalg.regression import Correlations, regress_blocks
from gaussjax._src.roots.sparse.host_passes import Route
from gaussjax._src.roots.sparse.passes import Passes
from gaussjax._src.roots.sparse.plan import Group, Plan, steps_to_take
from gaussjax._src.roots.sparse.root import RoundedRoot, SparseRoot

_ENTRIES_A_CALL = 2**20  # enough to hide its time
_LEAST_STEPS = 512  # which many plans then share
_BLOCKS_A_COPY = 64  # a few megabytes


class Parts(NamedTuple):
    """What each block gives a `SparseRoot`."""

    lower: Float[Numbers, "blocks size size"]
    weights: Float[Numbers, "slots size m"]
    misfit: Float[Numbers, " blocks"]
    suspect: Int[Numbers, " blocks"]
    left: Float[Numbers, "blocks size"]  # each member's variance given the neighbours


Shapes = tuple[jax.ShapeDtypeStruct, ...] | None  # of `Parts`


def _as_parts(
    weights: Float[Numbers, "blocks size count"],
    lower: Float[Numbers, "blocks size size"],
    seen: Float[Numbers, "blocks count+size few"],
    group: Group,
    slot_size: int,
    dtype: DType,
) -> Parts:
    """`seen` has the correlations of the neighbours and the members with the witnesses."""
    xp, count = eager.library(weights), weights.shape[-1]
    missed = without_gradient(abs(seen[:, count:] - matmul(weights, seen[:, :count])).max(-1))
    suspect = xp.take_along_axis(group.members, missed.argmax(1)[:, None], axis=1)[:, 0]
    # A failed factorisation must show, even where a maximum would drop its NaN.
    misfit = xp.where(xp.isfinite(lower[:, -1, -1]), missed.max(1), np.inf)
    slots = weights.reshape(len(weights), -1, count // slot_size, slot_size).swapaxes(1, 2)
    slots = slots.reshape(-1, *slots.shape[2:])
    lower, slots, left = (x.astype(dtype) for x in (lower, slots, (lower**2).sum(-1)))
    return Parts(lower, slots, misfit.astype(np.float32), suspect, left)


def _chunk_size(group: Group) -> int:
    rows = group.members.shape[1] + group.neighbours.shape[1]
    return max(1, engine.stack_entries() // rows**2)


def filled_up(group: Group, blocks: int, dim: int) -> Group:
    """To a number of blocks, with ones that have no sites."""
    return jax.tree.map(lambda table: padded(table, blocks, fill=dim), group)


@engine.quick_jit(2, 3, 4)
def _factorise_group(
    field: Correlations, group: Group, slot_size: int, dtype: DType, mesh: Mesh | None
) -> Parts:
    if mesh is not None:
        own = functools.partial(_factorise_group.plain, slot_size=slot_size, dtype=dtype, mesh=None)
        specs = PartitionSpec(), PartitionSpec(meshes.AXIS)
        share = jax.shard_map(own, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
        return share(field, group)
    slots = group.neighbours.shape[1] // slot_size

    @jax.checkpoint
    def work(own: Group) -> Parts:
        weights, lower = regress_blocks(field, own.members, own.neighbours)
        seen = jax.vmap(field.between)(jnp.hstack([own.neighbours, own.members]), own.witnesses)
        parts = _as_parts(weights, lower, seen, own, slot_size, dtype)
        return parts._replace(weights=parts.weights.reshape(-1, slots, *parts.weights.shape[1:]))

    # A plan with no blocks still needs their shapes.
    blocks = len(group.members)
    some = filled_up(group, max(blocks, 1), field.covariance.dim)
    parts = take(pieces.in_a_loop(work, some, _chunk_size(group)), slice(blocks))
    return parts._replace(weights=parts.weights.reshape(blocks * slots, *parts.weights.shape[2:]))


@engine.quick_jit(2, 3)
def _start(
    field: Correlations, base: Int[Array, " n"], dtype: DType, shapes: Shapes
) -> tuple[Parts | None, Array, Scalar]:
    lower, parts = regress_blocks(field, base[None], base[None, :0])[1][0].astype(dtype), None
    if shapes is not None:
        parts = Parts(*(jnp.zeros(each.shape, each.dtype) for each in shapes))
        parts = parts._replace(lower=parts.lower + jnp.eye(parts.lower.shape[1], dtype=dtype)[None])
    return parts, lower, lower[-1, -1]


def call_size(field: Correlations, group: Group, mesh: Mesh | None) -> int:
    """How many such blocks to factorise at once."""
    rows, chunk = group.members.shape[1] + group.neighbours.shape[1], _chunk_size(group)
    compiled = meshes.device_count(mesh) * chunk * max(1, _ENTRIES_A_CALL // (chunk * rows**2))
    return engine.either(
        field,
        by_numpy=lambda: compiled if mesh else blocks_a_job(rows, group.witnesses.shape[1]),
        by_xla=lambda: compiled,
    )


def _started(
    field: Correlations, base: Int[np.ndarray, " n"], dtype: DType, shapes: Shapes
) -> tuple[Parts | None, Array, Scalar]:
    """Arrays of any `shapes` for blocks to fill; the dense base's factor; and its last pivot."""

    def on_host() -> tuple[None, Array, Any]:
        lower = engine.host_array((len(base), len(base)), dtype)
        lower[...] = regress_on_host(field, base[None], base[None, :0], base[None, :0]).lower[0]
        return None, jax.device_put(lower), lower[-1, -1]

    return engine.either(field, by_numpy=on_host, by_xla=lambda: _start(field, base, dtype, shapes))


def factorise_some(
    field: Correlations, group: Group, slot_size: int, dtype: DType, mesh: Mesh | None
) -> Parts:
    """Up to one call's worth of blocks. XLA always gets that many, so some rows may be spare."""

    def on_host() -> Parts:
        own: Any = engine.fetch(group)
        found = regress_on_host(field, own.members, own.neighbours, own.witnesses)
        with np.errstate(all="ignore"):  # as in XLA
            return _as_parts(*found, own, slot_size, dtype)

    def compiled() -> Parts:
        blocks = max(len(group.members), call_size(field, group, mesh))
        whole = filled_up(group, blocks, field.covariance.dim)
        return _factorise_group(field, whole, slot_size, dtype, mesh)

    return compiled() if mesh else engine.either(field, by_numpy=on_host, by_xla=compiled)


def misfits_and_pivots(
    field: Correlations, group: Group, slot_size: int, dtype: DType
) -> tuple[Float[np.ndarray, " blocks"], Float[np.ndarray, "blocks size"]]:
    """Of a few blocks, which show how hard a target is."""
    count, step = len(group.members), call_size(field, group, None)
    parts = (take(group, slice(start, start + step)) for start in range(0, count, step))
    found = [factorise_some(field, part, slot_size, dtype, None) for part in parts]
    own = engine.fetch([(each.misfit, each.lower) for each in found])
    misfit, lower = (np.concatenate(each)[:count] for each in zip(*own, strict=True))
    return misfit, lower.diagonal(0, 1, 2)


def for_devices(plan: Plan, mesh: Mesh | None) -> Plan:
    """The same plan, with blocks whose rows divide evenly among the devices."""
    size = plan.groups[0].members.shape[1]
    size += -size % meshes.device_count(mesh)

    def widen(group: Group) -> Group:
        members = padded(group.members, len(group.members), size, fill=plan.dim)
        return dataclasses.replace(group, members=members)

    return dataclasses.replace(plan, groups=tuple(map(widen, plan.groups)))


def factorise_whole(
    field: Correlations, plan: Plan, dtype: DType, mesh: Mesh | None = None
) -> SparseRoot:
    """The factor as one computation, which may be traced."""
    plan, groups = for_devices(plan, mesh), []
    count, size = plan.members().shape
    require_factor_room(count, plan.slot_count(), size, plan.slot_size, dtype, mesh)
    for group in plan.groups:
        blocks, slots = len(group.members), group.neighbours.size // plan.slot_size
        even = filled_up(group, blocks + -blocks % meshes.device_count(mesh), plan.dim)
        parts = _factorise_group(field, even, plan.slot_size, dtype, mesh)
        groups.append(take(parts, slice(blocks))._replace(weights=parts.weights[:slots]))
    lower, weights, misfit, suspect, _ = map(jnp.concatenate, zip(*groups, strict=True))
    deviation, base = field.deviation.astype(dtype), _start(field, plan.base, dtype, None)[1]
    lower, weights = meshes.split((lower, weights), mesh, axis=1)
    return SparseRoot(plan, deviation, base, lower, weights, misfit, suspect, mesh)


def require_factor_room(
    blocks: int, slots: int, size: int, m: int, dtype: DType, mesh: Mesh | None, spare: int = 0
) -> None:
    """With `spare` bytes beside it, for the work that follows."""
    needed = size * (blocks * size + slots * m) * np.dtype(dtype).itemsize + spare
    make_room(needed)
    free = min(host.host_memory(), engine.free_memory(meshes.device_count(mesh)))
    if needed > free:
        raise TooLargeError(
            f"method: Vecchia's factor needs {needed / 1e9:,.3g} GB of memory, and "
            f"{free / 1e9:,.3g} GB is free. Give Vecchia fewer neighbors, share it among more "
            "devices, or use Sweep(), which stores no factor."
        )


class RootBuilder:
    """Fills a factor's arrays, whose sizes are rounded up.

    They are on the host, and so are never held twice; but one accelerator with room keeps each
    call's results until all are there, so that nothing crosses to the host and back.

    A job writes the same rows however often it is run, so an interruption spoils nothing.
    """

    def __init__(
        self, field: Correlations, plan: Plan, dtype: DType, mesh: Mesh | None, spare: int = 0
    ) -> None:
        self.field, self.plan, self.dtype, self.mesh = field, for_devices(plan, mesh), dtype, mesh
        self.spare, self._field = spare, field.rounded_up()
        groups, size = self.plan.groups, self.plan.groups[0].members.shape[1]
        self._shares = [group.neighbours.shape[1] // plan.slot_size for group in groups]
        counts = [len(group.members) for group in groups]
        self._blocks = np.cumsum([0, *counts])
        self._slots = np.cumsum([0, *np.multiply(counts, self._shares)])
        blocks, slots = int(self._blocks[-1]), int(self._slots[-1])
        require_factor_room(blocks, slots, size, plan.slot_size, dtype, mesh, spare)
        self._dim = engine.rounded_up(plan.dim)
        self._first = padded(plan.base, engine.rounded_up(len(plan.base)), fill=plan.dim)
        self._base: list[Any] = []  # the factor of those sites and its last pivot, once made
        # These follow from the rounded sites if they can, so that all sizes change together.
        rows = max(blocks, -((len(plan.base) - self._dim) // size)) if blocks else 0
        slots = rows if slots == blocks else max(rows, engine.rounded_up(slots))
        self._shapes = [
            jax.ShapeDtypeStruct((rows, size, size), dtype),
            jax.ShapeDtypeStruct((slots, size, plan.slot_size), dtype),
            jax.ShapeDtypeStruct((rows,), np.float32),
            jax.ShapeDtypeStruct((rows,), np.int32),
            jax.ShapeDtypeStruct((rows, size), dtype),
        ]
        self.nbytes = sum(each.size * each.dtype.itemsize for each in self._shapes)
        self._stays_on_device = mesh is None and engine.has_own_room(2 * self.nbytes)
        self._pieces: dict[tuple[int, int], tuple[Parts, Parts]] = {}  # their rows and their values
        self._parts: Parts | None = None
        if not self._stays_on_device:
            self._parts = Parts(*(engine.host_array(x.shape, x.dtype, True) for x in self._shapes))
            self._parts.lower[blocks:] = np.eye(size)  # spare blocks are inverted with the rest
        self._is_missing = [np.ones(count, bool) for count in counts]

    def _rows(self, group: int, blocks: np.ndarray) -> Parts:
        """Where some blocks of a group lie in each of the arrays."""
        share, rows = self._shares[group], self._blocks[group] + blocks
        slots = self._slots[group] + (blocks[:, None] * share + np.arange(share)).ravel()
        return Parts(rows, slots, rows, rows, rows)

    @property
    def parts(self) -> Parts:
        """Once every job has been run."""
        if self._parts is None:
            parts, *self._base = _started(self._field, self._first, self.dtype, tuple(self._shapes))
            assert parts is not None
            for rows, values in self._pieces.values():
                parts = _with_rows(parts, rows, values)
            self._parts, self._pieces = parts, {}
        return self._parts

    def misfits(self) -> Float[np.ndarray, " blocks"]:
        return np.asarray(self.parts.misfit)[: self._blocks[-1]]

    def _keep(self, group: int, blocks: np.ndarray, values: Parts) -> None:
        """`values` may have spare rows, which are dropped."""
        rows = self._rows(group, blocks)
        if self._stays_on_device:
            pairs = zip(rows, values, strict=True)
            rows = Parts(*(padded(a.astype(np.int32), len(b), fill=2**31 - 1) for a, b in pairs))
            self._pieces[group, int(blocks[0])] = rows, values
            return
        for ours, own, new in zip(self.parts, rows, values, strict=True):
            ours[own] = meshes.to_host(new)[: len(own)]

    def reuse(
        self, group: int, blocks: np.ndarray, other: "RootBuilder", theirs: tuple[int, np.ndarray]
    ) -> None:
        """Copy blocks that an earlier plan had too."""
        size = _BLOCKS_A_COPY
        if self._stays_on_device:  # in the shape of new ones
            size = call_size(self._field, self.plan.groups[group], self.mesh)
        for part in _batched(np.arange(len(blocks)), size):
            old = other._rows(theirs[0], np.resize(theirs[1][part], size))
            self._keep(group, blocks[part], _rows_of(other.parts, old))
        self._is_missing[group][blocks] = False

    def jobs(self) -> list[tuple[int, np.ndarray]]:
        return [
            (group, np.array(blocks))
            for group, is_missing in enumerate(self._is_missing)
            for blocks in _batched(
                np.flatnonzero(is_missing),
                call_size(self._field, self.plan.groups[group], self.mesh),
            )
        ]

    def run(self, jobs: list[tuple[int, np.ndarray]]) -> None:
        def work(group: int, blocks: np.ndarray) -> None:
            chosen = take(self.plan.groups[group], blocks)
            found = factorise_some(self._field, chosen, self.plan.slot_size, self.dtype, self.mesh)
            self._keep(group, blocks, found)

        engine.in_turn(lambda job: work(*job), jobs, may_share=self.mesh is None)

    def factor(self) -> RoundedRoot:
        plan, parts, misfit = self.plan, self.parts, self.misfits()

        base, last = self._base or _started(self._field, self._first, self.dtype, None)[1:]
        if not (np.isfinite(misfit).all() and np.isfinite(float(last))):
            raise not_positive_semidefinite("some neighbouring sites have no Cholesky factor")
        slots, count = len(parts.weights), len(taken := steps_to_take(plan))
        most_steps = min(slots, max(_LEAST_STEPS, 2 ** count.bit_length()))
        tables = (
            self._first,
            padded(plan.members(), len(parts.lower), fill=plan.dim),
            *(padded(table, slots, fill=plan.dim) for table in plan.slots()),
            padded(taken, slots if taken.shape[1] == 1 else most_steps, fill=slots),
        )
        rows = self.mesh and NamedSharding(self.mesh, PartitionSpec(None, meshes.AXIS))
        deviation = eager.converted(self.field.deviation, self.dtype)
        sites, members, writes, reads, steps, live = jax.device_put([*tables, np.int32(count)])
        lower, weights = jax.device_put(parts[:2], rows)
        wide = eager.resized(deviation, self._dim)
        passes = Passes(
            sites, members, writes, reads, steps, wide, base, lower, weights, live, self.mesh
        )
        figures = engine.put((misfit, np.asarray(parts.suspect)[: len(misfit)]))
        route = engine.either(
            passes,
            by_numpy=lambda: None if self.mesh else Route.of(passes, plan.dim),
            by_xla=lambda: None,
        )
        return RoundedRoot(plan, deviation, passes, route, *figures)


@eager.eager(most=math.inf)
def _rows_of(parts: Parts, rows: Parts) -> Parts:
    return jax.tree.map(operator.getitem, parts, rows)


@functools.partial(compiled.jit, donate_argnums=0)
def _with_rows(parts: Parts, rows: Parts, values: Parts) -> Parts:
    return jax.tree.map(lambda x, at, new: x.at[at].set(new, mode="drop"), parts, rows, values)


def _batched(items: np.ndarray, size: int) -> list[np.ndarray]:
    return [
        items[start:end] for start, end in itertools.pairwise(range(0, len(items) + size, size))
    ]


def factorise_at_once(
    field: Correlations, plan: Plan, dtype: DType, mesh: Mesh | None = None
) -> RoundedRoot:
    """The factor of a concrete covariance."""
    builder = RootBuilder(field, jax.device_get(plan), dtype, mesh)
    builder.run(builder.jobs())
    return builder.factor()
