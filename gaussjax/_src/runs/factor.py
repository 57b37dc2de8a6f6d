"""A target's factor, for users: the white-noise map and the log density."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import alarms, eager, engine, meshes, pieces, precision, threads
from gaussjax._src.backend.aliases import ArrayInput, Columns, Numbers, Real, Vector
from gaussjax._src.backend.exceptions import ConvergenceWarning, SingularError, public, warn
from gaussjax._src.backend.memo import at_once
from gaussjax._src.backend.meshes import on_automatic_axes
from gaussjax._src.backend.precision import WIDE
from gaussjax._src.backend.pytree import (
    PyTree,
    cached_property,
    concretely,
    filled,
    has_tracer,
    is_traced,
    without_gradient,
)
from gaussjax._src.inputs import parse
from gaussjax._src.linalg.accuracy import Error, uniform_error
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.base import Method, warn_of
from gaussjax._src.methods.choice import as_method, first_choice
from gaussjax._src.methods.cholesky import Cholesky, dense_root
from gaussjax._src.methods.request import Request
from gaussjax._src.methods.structured import Structured
from gaussjax._src.methods.vecchia import Vecchia
from gaussjax._src.roots.base import Root, TriangularRoot
from gaussjax._src.roots.dense import DenseRoot, steady_root
from gaussjax._src.roots.sparse.root import SparseRoot
from gaussjax._src.runs.display import Summarised
from gaussjax._src.targets.approximation import Approximation, first_error
from gaussjax._src.targets.gaussian import Gaussian, as_gaussian
from gaussjax._src.targets.linear_data import law_of_root, updated_error
from gaussjax._src.targets.model import Law, Model
from gaussjax._src.targets.moments import mean_of
from gaussjax._src.targets.noise_map import Blueprint, JointRoot
from gaussjax._src.targets.spec import Spec
from gaussjax._src.targets.working_precision import widened

# Pivots this small are the factorisation's own ridge.
_SINGULAR_PIVOT = 2e-6
# A dense factor of this many is as large as a sparse one of 50,000.
_MOST_DENSE_SITES = 4096
_TYPICAL_DRAWS = 32  # by which a large posterior's method is chosen

ColumnMap = Callable[[Any, Columns], Float[Array, "... k"]]

# Products are quickest on a multiple of this many columns.
_COLUMN_GRAIN = 32

_compiled = functools.cache(engine.TunedJit)


class Factor(PyTree, Summarised):
    """`L`, with `L Lᵀ` the covariance of a target; from `factor`.

    It is a pytree, and its methods work under `jit`, `vmap` and `grad`. Fields have shape
    `(..., d)`, in the target's own order.

    Attributes:
        method: The method used; `Vecchia` has its most neighbours filled in.
    """

    _static, _caches = ("method", "_is_default"), ("_law",)

    method: Method
    _spec: Spec
    _root: Any  # a `Root`, or a posterior's `JointRoot`
    _is_default: bool = False  # whether the library chose the method
    _blueprint: Blueprint | None = None  # unless the root is a prior's own, dense or sparse
    _mean: Float[Numbers, " d"] | None = None  # a posterior's, if the root is its own

    def __init__(self, method: Method, law: Law, parts: "_Parts") -> None:
        self.method, self._spec, vars(self)["_law"] = method, law.spec, law
        self._root, self._blueprint, self._mean = parts[:3]

    @cached_property
    def _law(self) -> Law:
        return Law(self._spec)

    @property
    def num_normals(self) -> int:
        """The length of `z` in `transform(z)`. Unless it is `d`, there is no inverse or density."""
        return self._root.width

    @property
    def error(self) -> Error:
        """An `Error`: how far `L Lᵀ` is from the covariance. It may be measured when first read."""
        if isinstance(self.method, Cholesky):
            return uniform_error(0.0)
        if "_error" in vars(self):
            return vars(self)["_error"]

        def measure(model: Model, root: Any, blueprint: Blueprint | None) -> Error:
            if model.spec.linear is not None:
                law = law_of_root(model, root.whole(model), True)
                return first_error(updated_error(model, law), model.spec.dtype)
            if blueprint is None:
                return Approximation.of(model, root).error()
            return self.method._root(model, blueprint).report.measure()

        spec, *rest = without_gradient((self._spec, self._root, self._blueprint))
        error = _widely(Law(spec), measure, *rest)
        return error if has_tracer(error) else vars(self).setdefault("_error", error)

    @public
    def _map(self, name: str, value: ArrayInput, apply: ColumnMap) -> Array:
        dim, dtype = self.num_normals, self._spec.dtype
        mean = self._spec.mean if self._mean is None else self._mean
        stays = isinstance(value, Array) and not jnp.iscomplexobj(value)  # on its device, unread
        array: Any = value if stays else parse.as_numbers(name, value, empty=True)
        if array.shape[-1:] != (dim,):
            is_square = dim == self._spec.source.dim
            needed = f"the target's {dim} sites" if is_square else f"num_normals = {dim} entries"
            raise ValueError(f"{name} has shape {array.shape}. Its last axis must have {needed}.")
        if apply is not _transform and isinstance(array, np.ndarray):
            # Before rounding, so that a large mean costs the data no digits.
            if has_tracer(mean):
                high = array.astype(dtype)
                spread = jnp.broadcast_to(jnp.asarray(mean, dtype), array.shape)
                # Without the barrier XLA would add the two constants first.
                array = jax.lax.optimization_barrier(high - spread) + (array - high).astype(dtype)
            else:
                array = array - np.asarray(mean)
            mean = np.zeros(dim)
        rows = jnp.asarray(array, dtype).reshape(math.prod(array.shape[:-1]), dim)
        if isinstance(self._root, JointRoot):
            results = _widely(self._law, _conditional, self._root, rows)
        else:
            state = self._root, precision.cast(mean, dtype)
            results = on_automatic_axes(functools.partial(by_rows, apply), state, rows)
        results = self._spec.blanked(results) if apply is _transform else results
        return results.reshape(array.shape[:-1] + results.shape[1:])

    def transform(self, z: ArrayInput) -> Float[Array, "*batch d"]:
        """`mean + L z`, which is a draw if `z` is `num_normals` standard normals."""
        return self._map("z", z, _transform)

    def whiten(self, x: ArrayInput) -> Float[Array, "*batch d"]:
        """`L⁻¹ (x - mean)`, the inverse of `transform`. It is 0 at sites that have no variance."""
        self._require_inverse()
        return self._map("x", x, _whiten)

    def log_prob(self, x: ArrayInput) -> Float[Array, "*batch"]:
        """The log density, of shape `(...)`, over the sites that have any variance."""
        self._require_inverse()
        return self._map("x", x, _log_prob)

    def _require_inverse(self) -> None:
        if not (isinstance(self._root, TriangularRoot) and self.num_normals == self._root.dim):
            raise ValueError(
                f"This maps {self.num_normals:,} normals to {self._spec.source.dim:,} sites, "
                "so it has no inverse and no density. Put the prior on the normals; or use "
                "Cholesky(), or Vecchia() for an unconditioned target."
            )
        if has_tracer(self._root):
            return
        with concretely():
            if "_least_pivot" not in vars(self):
                vars(self)["_least_pivot"] = float(self._root.pivots().min())
        if vars(self)["_least_pivot"] < max(_SINGULAR_PIVOT, 30 * precision.eps(self._spec.dtype)):
            warn(
                "The target is singular, or nearly so, as with repeated points or a smooth kernel. "
                "Rounding then decides its density and its white noise. Give it a nugget.",
                ConvergenceWarning,
            )

    @public
    def update(self, target: Gaussian) -> "Factor":
        """The factor of a target with the same sites and new parameters.

        It keeps the order, the neighbours and any padding, so it is smooth in the parameters. If
        the ratios of the length scales move far, read its `error`, or call `factor` again. Padding
        must suffice for the longest range, or the program warns as it runs.
        """
        law, old, method = as_gaussian(target)._law, self._root, self.method
        for noun, own, new in zip(
            ("sites", "observations"), *map(_sizes, (self._spec, law.spec)), strict=True
        ):
            if own != new and (self._blueprint or noun == "sites" or isinstance(old, SparseRoot)):
                raise ValueError(
                    f"target has {new} {noun}, and this factor {own}. update keeps the {noun}; "
                    "call factor for new ones."
                )
        if blueprint := self._blueprint or (isinstance(old, SparseRoot) and Blueprint((old.plan,))):
            updated = _factor(law, method, blueprint)
        elif self._is_default:
            updated = Factor(method, law, _widely(law, lambda x: _parts(x, _steady_factor(x))))
        else:
            return factor(target, method=method)
        if updated.num_normals != self.num_normals:
            raise ValueError(
                "target: its sites or its kernel's terms are not laid out as this factor's. update "
                "changes only the parameters; call factor for anything else."
            )
        updated._is_default = self._is_default
        return updated

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("sites", f"{self._spec.source.dim:,}, {self._spec.dtype}")]
        if self.num_normals != self._spec.source.dim:
            rows.append(("normals", f"{self.num_normals:,}"))
        if np.ndim(self._spec.mean) == 1 and not has_tracer(self):
            rows.append(("error", str(self.error)))
        return [*rows, ("method", repr(self.method))]


def _sizes(spec: Spec) -> tuple[int, int]:
    return spec.source.dim, spec.seen.count if spec.observations else 0


def _conditional(model: Model, root: JointRoot, normals: Float[Array, "k width"]) -> Array:
    size, work = engine.batch_of(root.width), functools.partial(root.draws, model)
    if is_traced(normals) or len(normals) <= size:
        return pieces.in_a_loop(work, normals, size)
    return eager.joined([work(normals[at : at + size]) for at in range(0, len(normals), size)])


def _transform(state: Any, normals: Columns) -> Columns:
    root, mean = state
    return root.colour(normals) + mean[:, None]


def _whiten(state: Any, values: Columns) -> Columns:
    root, mean = state
    return root.whiten(values - mean[:, None])


def _log_prob(state: Any, values: Columns) -> Float[Array, " k"]:
    root = state[0]
    is_live = root.deviation > 0
    sizes = jnp.log(jnp.where(is_live, root.deviation, 1)) + jnp.log(root.pivots())
    terms = _whiten(state, values) ** 2 / 2 + (sizes + math.log(2 * math.pi) / 2)[:, None]
    return -jnp.sum(jnp.where(is_live[:, None], terms, 0), axis=0)


def _widely(law: Law, work: Callable[..., Any], *others: Any) -> Any:
    """Factors are made in float64: a density sums the rounding of every site."""
    dtype = precision.widest(law.spec.dtype)
    return law.working_in(dtype, lambda law, *rest: work(widened(law), *rest), *others)


@public
def factor(target: Gaussian, *, method: Method | None = None) -> Factor:
    """A `Factor` of a target, for your own models and samplers.

    Under `jit`, `vmap` or `grad`, call this once outside and `Factor.update` inside; or else name a
    method whose work is fixed, as for `sample`.

    Args:
        target: The Gaussian to factorise. Any observations get a dense factor of their own.
        method: `Cholesky`, `Vecchia`, `Circulant` or `Kronecker`. By default `Cholesky` if the
            target is small or has no points, and has such a factor. Otherwise a prior gets
            `Vecchia()`, which is square; and a posterior the root that `sample` would take.
    """
    method = as_method(method)
    with meshes.outside_user_mesh(as_gaussian(target)) as (target,):
        law, has_points = target._law, target._spec.source.has_points
        if method is not None:
            return _factor(law, method)
        try:
            is_dense = target.dim <= _MOST_DENSE_SITES or not has_points
            found = _factor(law, Cholesky() if is_dense else _for_large(law))
        except SingularError:
            if not has_points:
                raise
            found = _factor(law, Vecchia())
    found._is_default = True
    return found


def _for_large(law: Law) -> Method:
    if law.is_traced or law.spec.is_prior:
        return Vecchia()
    with at_once():
        chosen = first_choice(Request(widened(law), np.zeros(2, np.uint32), 1), _TYPICAL_DRAWS)
    return chosen if isinstance(chosen, Structured) else Vecchia()


class _Parts(NamedTuple):
    root: Any
    blueprint: Blueprint | None
    mean: Vector | None
    size: Real | None = None  # of an error that is known at little cost


def _parts(model: Model, root: Root, blueprint: Blueprint | None = None) -> _Parts:
    """In the target's dtype, as they leave the working precision."""
    dtype = model.spec.dtype
    if root.dim > model.dim or model.spec.linear is not None:
        return _Parts(JointRoot.of(root, model.spec), blueprint, None)

    def rounded(leaf: Any) -> Any:
        return eager.converted(leaf, dtype) if leaf.dtype == WIDE else leaf

    mean = eager.converted(mean_of(model), dtype) if model.conditioned else None
    return _Parts(jax.tree.map(rounded, root), blueprint, mean)


def _factor(law: Law, method: Method, blueprint: Blueprint | None = None) -> Factor:
    reports = []

    def build(model: Model, blueprint: Blueprint | None) -> _Parts:
        root, report, blueprint, is_lost = method._root(model, blueprint)
        reports.append(report)
        size = report.traced_size()
        if has_tracer(is_lost) or is_lost:
            size = jnp.where(is_lost, np.inf, 0.0 if size is None else size).astype(
                model.spec.dtype
            )
        return _parts(model, root, blueprint)._replace(size=size)

    # Work that a tolerance decides cannot be traced, but that of a concrete target need not be.
    is_fixed = isinstance(method, Vecchia) and method.neighbors and not method._follows_tol
    is_measured = not (is_fixed or blueprint or law.is_traced or isinstance(method, Cholesky))
    with concretely() if is_measured else contextlib.nullcontext():
        parts = _widely(law, build, blueprint)
    if parts.size is not None:
        parts = _watched(parts, getattr(method, "tol", 0.0))
    found = Factor(method if blueprint else reports[0].method, law, parts)
    if is_measured and law.spec.linear is None:
        vars(found)["_error"] = reports[0].measure()
    elif is_measured and (size := max(found.error.max, found.error.local)) > (
        tol := vars(method)["tol"]
    ):
        warn(
            f"The linear data leave so little open that the factor's error is {size:.1e}, above "
            f"tol = {tol:.1e}. Give the method a tighter one, and read the factor's error.",
            ConvergenceWarning,
        )
    warn_of(reports[0])
    return found


def _watched(parts: _Parts, tol: float) -> _Parts:
    def complaint(size: float) -> str | None:
        if size == math.inf:
            return (
                "target: the factor was planned with no normals for such a nugget, which is left "
                "out. Call factor on a target that has one like it."
            )
        return (
            None
            if size <= tol
            else (
                f"The factor has an error of {size:.1e}, above tol: its padding was fixed "
                "for a shorter range. Call factor, outside jit, at the longest range needed."
            )
        )

    leaves, shape = jax.tree.flatten(parts.root)
    at, size = (
        next(at for at, x in enumerate(leaves) if x.dtype.kind == "f"),
        jnp.asarray(parts.size),
    )
    leaves[at] = alarms.warn_when(leaves[at], ~(size <= tol), size, complaint)
    return parts._replace(root=jax.tree.unflatten(shape, leaves))


def _steady_factor(model: Model) -> DenseRoot:
    """Dense, with the least ridge that gives it a factor, as the blocks of a sparse one have."""
    if not (model.is_traced or is_traced()):
        with contextlib.suppress(SingularError):
            return dense_root(model)
    model.require_valid()
    return steady_root(
        Covariance.of_matrix(model.dense(model.dtype)) if model.conditioned else model.covariance
    )


def _apply(function: ColumnMap, state: Any, rows: Float[Numbers, "k d"]) -> Float[Array, "k ..."]:
    # Transposes that are compiled with the map slow its gathers, so they stand apart.
    return jnp.transpose(_compiled(function)(state, jnp.transpose(rows)))


def by_rows(function: ColumnMap, state: Any, rows: Float[Array, "n d"]) -> Float[Array, "n ..."]:
    """`function(state, rows.T).T`, for a function that treats each column alone."""
    apply, (count, dim) = functools.partial(_apply, function, state), rows.shape
    most = max(_COLUMN_GRAIN, engine.batch_entries() // dim)
    if is_traced(state, rows):
        return pieces.in_a_loop(apply, rows, most)
    if count <= most:
        with threads.serial_blas():
            return apply(rows).block_until_ready()
    size = _COLUMN_GRAIN * max(1, most // (2 * _COLUMN_GRAIN))  # half, since several are held
    parts = (apply(filled(rows[first : first + size], size)) for first in range(0, count, size))
    return engine.either(
        (state, rows),
        by_numpy=lambda: jax.device_put(pieces.on_host(apply, rows, size)),
        by_xla=lambda: jnp.concatenate(list(parts))[:count],
    )
