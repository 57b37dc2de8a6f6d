"""Applying a sparse root, `X = deviation * (I - W)⁻¹ L z`. Vectors are columns, in site order."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from gaussjax._src.backend import hardware, primitives
from gaussjax._src.backend.aliases import Columns, Vector
from gaussjax._src.backend.lapack import solve_lower
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import record, static
from gaussjax._src.linalg.pairs import Pairs
from gaussjax._src.roots.base import Outline, TriangularRoot
from gaussjax._src.roots.sparse.plan import Plan


@record
class SparseRoot(TriangularRoot):
    """With a mesh, each device holds some rows of every block."""

    plan: Plan
    deviation: Vector
    root: Float[Array, "root root"]
    lower: Float[Array, "blocks size size"]
    weights: Float[Array, "slots size m"]
    # For each block, the largest correlation with a witness that it misses, and whose that is.
    misfit: Float[Array, " blocks"]
    suspect: Int[Array, " blocks"]
    mesh: Mesh | None = static(default=None)

    def colour(self, normals: Columns) -> Columns:
        return _colour(self, normals)

    def colour_transposed(self, vectors: Columns) -> Columns:
        return _colour_transposed(self, vectors)

    def outline(self, pairs: Pairs) -> Outline:
        return _outline(self, pairs)

    @jax.jit
    def whiten(self, vectors: Columns) -> Columns:
        innovations = _innovations(self, vectors * self._scale())
        return _by_block(self, innovations, solve_lower)

    def _scale(self) -> Float[Array, "d 1"]:
        is_live = self.deviation > 0
        return jnp.where(is_live, 1 / jnp.where(is_live, self.deviation, 1), 0)[:, None]

    @jax.jit
    def pivots(self) -> Vector:
        blocks = jnp.diagonal(self.lower, axis1=1, axis2=2)[..., None]
        return _in_site_order(self.plan, jnp.diagonal(self.root)[:, None], blocks)[:, 0]


@record
class Inverse:
    """The inverse of a factor's covariance, with the triangles inverted once for many products."""

    parts: SparseRoot

    @staticmethod
    def of(factor: SparseRoot) -> "Inverse":
        root, lower = _inverted(factor.root), _inverted(factor.lower)
        return Inverse(dataclasses.replace(factor, root=root, lower=lower))

    def times(self, vectors: Columns) -> Columns:
        return _inverse_times(self.parts, vectors)


@jax.jit
def _inverted(lower: Float[Array, "*blocks n n"]) -> Float[Array, "*blocks n n"]:
    return solve_lower(
        lower, jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    )


@hardware.quick_jit()
def _inverse_times(parts: SparseRoot, vectors: Columns) -> Columns:
    scaled = vectors * parts._scale()
    innovations = _propagate(parts, scaled, transposed=False, minus=scaled)
    both = _by_block(parts, innovations, lambda each, x: _transposed_times(each, matmul(each, x)))
    return _propagate(parts, both, transposed=True, minus=both) * parts._scale()


def _read(vectors: Array, index: Int[Array, "*shape"]) -> Array:
    """Rows of `vectors`. No site's weight is zero, so it may read anything."""
    return vectors.at[index].get(mode="clip")


def _transposed_times(
    matrices: Float[Array, "*blocks n m"], vectors: Float[Array, "*blocks n k"]
) -> Float[Array, "*blocks m k"]:
    """A CPU copies whatever it transposes, so that falls on the smaller arrays."""
    if vectors.shape[-1] < matrices.shape[-2]:
        return matmul(vectors.mT, matrices).mT
    return matmul(matrices.mT, vectors)


def _whole(array: Array, mesh: Mesh | None) -> Array:
    return (
        array
        if mesh is None
        else jax.lax.with_sharding_constraint(array, jax.NamedSharding(mesh, jax.P()))
    )


def _in_site_order(plan: Plan, root: Float[Array, "root k"], blocks: Array) -> Columns:
    sites = jnp.concatenate([plan.root, plan.members().ravel()])
    rows = (
        jnp.zeros(plan.dim, np.int32)
        .at[sites]
        .set(jnp.arange(len(sites), dtype=np.int32), mode="drop")
    )
    return jnp.concatenate([root, blocks.reshape(len(sites) - len(root), root.shape[1])])[rows]


def _by_block(
    factor: SparseRoot, vectors: Columns, apply: Callable[[Array, Array], Array]
) -> Columns:
    """`apply(L, vectors)`, for the root and for every block."""
    plan = factor.plan
    root, blocks = apply(factor.root, vectors[plan.root]), _read(vectors, plan.members())
    return _in_site_order(plan, root, _whole(apply(factor.lower, blocks), factor.mesh))


def _innovations(factor: SparseRoot, vectors: Columns) -> Columns:
    """`(I - W) vectors`."""
    writes, reads = factor.plan.slots()
    predicted = _whole(matmul(factor.weights, _read(vectors, reads)), factor.mesh)
    return vectors.at[writes].add(-predicted, mode="drop")


def _propagate(
    factor: SparseRoot, vectors: Columns, transposed: bool, minus: Columns | None = None
) -> Columns:
    """`(I - W)⁻¹ vectors`, or else `vectors - W minus`, a step of slots at a time."""
    plan = factor.plan
    if not len(plan.steps):
        return vectors
    writes, reads = plan.slots()
    sources, targets = (writes, reads) if transposed else (reads, writes)

    def step(vectors: Columns, slots: Int[Array, " width"]) -> tuple[Columns, None]:
        weights, rows = _read(factor.weights, slots), _read(sources, slots)
        known = _read(vectors, rows) if minus is None else -_read(minus, rows)
        change = _whole((_transposed_times if transposed else matmul)(weights, known), factor.mesh)
        rows = targets.at[slots].get(mode="fill", fill_value=plan.dim)
        return vectors.at[rows].add(change, mode="drop"), None

    return primitives.scan(step, vectors, jnp.asarray(plan.steps), reverse=transposed)[0]


@hardware.quick_jit()
def _colour(factor: SparseRoot, normals: Columns) -> Columns:
    factor, normals = primitives.alike(factor, normals)
    # As a linear solve it is differentiated through `_innovations`, and its loop keeps no tape.
    correlated = jax.lax.custom_linear_solve(
        lambda vectors: _innovations(factor, vectors),
        _by_block(factor, normals, matmul),
        lambda _, vectors: _propagate(factor, vectors, transposed=False),
        lambda _, vectors: _propagate(factor, vectors, transposed=True),
    )
    return correlated * factor.deviation[:, None]


@hardware.quick_jit()
def _colour_transposed(factor: SparseRoot, vectors: Columns) -> Columns:
    gathered = _propagate(factor, vectors * factor.deviation[:, None], transposed=True)
    return _by_block(factor, gathered, _transposed_times)


@hardware.quick_jit()
def _outline(factor: SparseRoot, pairs: Pairs) -> Outline:
    plan, dim = factor.plan, factor.dim
    members, (writes, reads) = plan.members(), plan.slots()
    blocks = jnp.arange(len(members), dtype=np.int32)[:, None]
    block_of = jnp.full(dim + 1, -1, np.int32).at[members].set(blocks).at[dim].set(-2)
    partner = jnp.full(dim + 1, dim, np.int32).at[pairs.first].set(pairs.second)
    reads_partner = (partner[writes][:, :, None] == reads[:, None]).any(2)
    is_read = block_of[partner[reads]] == block_of[writes[:, :1]]
    is_linked = (block_of == block_of[partner]).at[writes].max(reads_partner).at[reads].max(is_read)
    return Outline(
        factor.deviation, plan.root, members, factor.misfit, factor.suspect, is_linked[pairs.first]
    )
