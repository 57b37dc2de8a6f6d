"""A target's factor, for users: the white-noise map and the log density."""

import contextlib
import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gaussjax._src import hardware, inputs, precision
from gaussjax._src.accuracy import Error, uniform_error
from gaussjax._src.aliases import ArrayInput, Columns, Tree
from gaussjax._src.exceptions import ConvergenceWarning, SingularError, public, warn
from gaussjax._src.linalg.dense import DenseFactor, scaled_matrix
from gaussjax._src.linalg.sparse.factor import SparseFactor
from gaussjax._src.linalg.sparse.regression import regress
from gaussjax._src.meshes import on_automatic_axes
from gaussjax._src.methods.base import Method
from gaussjax._src.methods.choice import as_method, factor_method
from gaussjax._src.methods.cholesky import Cholesky, dense_factor
from gaussjax._src.methods.request import Request
from gaussjax._src.methods.vecchia.method import Vecchia
from gaussjax._src.pytree import PyTree, concretely, has_tracer, is_traced, without_gradient
from gaussjax._src.runs.batches import ColumnMap, by_rows
from gaussjax._src.runs.display import Summarised
from gaussjax._src.targets import approximation
from gaussjax._src.targets.gaussian import Gaussian, prior_of
from gaussjax._src.targets.given import Given
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.working_precision import widened

# Pivots this small are the factorisation's own ridge.
_SINGULAR_PIVOT = 2e-6
_NO_FACTOR = (
    "and only a prior has a factor. Draw from it with sample, or factor "
    "Gaussian.from_matrix(target.dense(), mean=target.mean) if it is small."
)


class Factor(PyTree, Summarised):
    """`L`, dense or sparse, with `L Lᵀ` the covariance of a target; from `factor`.

    It is a pytree, and its methods work under `jit`, `vmap` and `grad`. Their arrays have shape
    `(..., d)`, in the target's own order.

    Attributes:
        method: `Cholesky`, or `Vecchia` with its most neighbours filled in.
    """

    _static = ("method", "_is_default")
    method: Method
    _given: Given
    _parts: DenseFactor | SparseFactor
    _is_default: bool = False  # whether the library chose the method

    def __init__(self, method: Method, given: Given, parts: DenseFactor | SparseFactor) -> None:
        self.method, self._given, self._parts = method, given, parts

    @property
    def error(self) -> Error:
        """An `Error`: how far `L Lᵀ` is from the covariance. It may be measured when first read."""
        if not isinstance(parts := self._parts, SparseFactor):
            return uniform_error(0.0)
        if "_error" in vars(self):
            return vars(self)["_error"]
        given, parts = without_gradient((self._given, parts))
        error = _widely(given, approximation.error_of, parts)
        return error if has_tracer(error) else vars(self).setdefault("_error", error)

    @public
    def _map(self, name: str, value: ArrayInput, apply: ColumnMap) -> Array:
        dim, dtype, mean = self._given.source.dim, self._given.dtype, self._given.mean
        stays = isinstance(value, Array) and not jnp.iscomplexobj(value)  # on its device, unread
        array: Tree = value if stays else inputs.as_numbers(name, value, empty=True)
        if array.shape[-1:] != (dim,):
            raise ValueError(
                f"{name} has shape {array.shape}. Its last axis must have the target's {dim} sites."
            )
        if apply is not _transform and isinstance(array, np.ndarray):
            # Before rounding, so that a large mean costs the data no digits.
            if has_tracer(mean):
                high = array.astype(dtype)
                spread = jnp.broadcast_to(jnp.asarray(mean, dtype), array.shape)
                array = (high - spread) + (array - high).astype(dtype)
            else:
                array = array - np.asarray(mean)
            mean = np.zeros(dim)
        rows = jnp.asarray(array, dtype).reshape(math.prod(array.shape[:-1]), dim)
        state = self._parts, precision.cast(mean, dtype)
        results = on_automatic_axes(functools.partial(by_rows, apply), state, rows)
        return results.reshape(array.shape[:-1] + results.shape[1:])

    def transform(self, z: ArrayInput) -> Float[Array, "*batch d"]:
        """`mean + L z`, which is a draw if `z` is standard normal."""
        return self._map("z", z, _transform)

    def whiten(self, x: ArrayInput) -> Float[Array, "*batch d"]:
        """`L⁻¹ (x - mean)`, the inverse of `transform`. It is 0 at sites that have no variance."""
        self._warn_if_singular()
        return self._map("x", x, _whiten)

    def log_prob(self, x: ArrayInput) -> Float[Array, "*batch"]:
        """The log density, of shape `(...)`, over the sites that have any variance."""
        self._warn_if_singular()
        return self._map("x", x, _log_prob)

    def _warn_if_singular(self) -> None:
        if has_tracer(self._parts):
            return
        with concretely():
            if "_least_pivot" not in vars(self):
                vars(self)["_least_pivot"] = float(self._parts.pivots().min())
        if vars(self)["_least_pivot"] < max(_SINGULAR_PIVOT, 30 * precision.eps(self._given.dtype)):
            warn(
                "The target is singular, or nearly so, as with repeated points or a smooth kernel. "
                "Rounding then decides its density and its white noise. Give it a nugget.",
                ConvergenceWarning,
            )

    @public
    def update(self, target: Gaussian) -> "Factor":
        """The factor of a target with the same sites and new parameters.

        It keeps the order and the neighbours, so it is smooth in the parameters. If the ratios of
        the length scales move far, read its `error`, or call `factor` again.
        """
        given, old = prior_of(target, _NO_FACTOR), self._parts
        if given.source.dim != self._given.source.dim:
            raise ValueError(
                f"target has {given.source.dim} sites, and this factor {self._given.source.dim}. "
                "update keeps the sites; call factor for new ones."
            )
        if isinstance(old, SparseFactor):
            parts = _widely(given, approximation.factor_on, old.plan)
        elif self._is_default:
            parts = _widely(given, lambda model: _steady_factor(model).astype(given.dtype))
        else:
            return factor(target, method=self.method)
        updated = Factor(self.method, given, parts)
        updated._is_default = self._is_default
        return updated

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("sites", f"{self._given.source.dim:,}, {self._given.dtype}")]
        if np.ndim(self._given.mean) == 1 and not has_tracer(self):
            rows.append(("error", str(self.error)))
        return [*rows, ("method", repr(self.method))]


def _transform(state: Tree, normals: Columns) -> Columns:
    parts, mean = state
    return parts.colour(normals) + mean[:, None]


def _whiten(state: Tree, values: Columns) -> Columns:
    parts, mean = state
    return parts.whiten(values - mean[:, None])


def _log_prob(state: Tree, values: Columns) -> Float[Array, " k"]:
    parts = state[0]
    is_live = parts.deviation > 0
    sizes = jnp.log(jnp.where(is_live, parts.deviation, 1)) + jnp.log(parts.pivots())
    terms = _whiten(state, values) ** 2 / 2 + (sizes + math.log(2 * math.pi) / 2)[:, None]
    return -jnp.sum(jnp.where(is_live[:, None], terms, 0), axis=0)


def _widely(given: Given, work: Callable[..., Tree], *others: Tree) -> Tree:
    """Factors are made in float64: a density sums the rounding of every site."""
    return precision.working_in(
        precision.widest(given.dtype),
        lambda given, *rest: work(widened(given), *rest),
        given,
        *others,
    )


@public
def factor(target: Gaussian, *, method: Method | None = None) -> Factor:
    """A `Factor` of an unconditioned target, for your own models and samplers.

    Under `jit`, `vmap` or `grad`, call this once outside and `Factor.update` inside; or else name
    `Cholesky()` or `Vecchia(neighbors=m)`.

    Args:
        target: The Gaussian to factorise.
        method: `Cholesky` or `Vecchia`. By default `Cholesky` if the target is small or has no
            points, and has such a factor; and otherwise `Vecchia()`.
    """
    given, method = prior_of(target, _NO_FACTOR), as_method(method)
    if not isinstance(method, Cholesky | Vecchia | None):
        raise ValueError(
            f"method: {method!r} is a chain, and has no factor. Use Cholesky() or Vecchia()."
        )
    with hardware.outside_user_mesh(given) as (given,):
        if method is not None:
            return _factor(given, method)
        try:
            found = _factor(given, factor_method(given))
        except SingularError:
            if not given.source.has_points:
                raise
            found = _factor(given, Vecchia())
    found._is_default = True
    return found


def _steady_factor(model: Model) -> DenseFactor:
    """Dense, with the least ridge that gives it a factor, as the blocks of a sparse one have."""
    if not is_traced(model):
        with contextlib.suppress(SingularError):
            return dense_factor(model)
    model.require_valid()
    scale = model.covariance.scale()
    matrix, live = scaled_matrix(model.covariance, scale, 0.0)
    return DenseFactor(regress(matrix[None], 0.0, 0).lower[0], scale, live)


def _factor(given: Given, method: Method) -> Factor:
    if not isinstance(method, Vecchia):
        return Factor(
            method, given, _widely(given, lambda model: dense_factor(model).astype(given.dtype))
        )
    reports = []

    def build(model: Model) -> SparseFactor:
        sampler = method._sampler(Request(model, np.zeros(2, np.uint32), 1))
        position = sampler.start_ready()
        reports.append(sampler.report(position))
        return sampler.drawer(position).factor

    if method.neighbors is None and not has_tracer(given):
        with concretely():
            parts = _widely(given, build)
    else:
        parts = _widely(given, build)
    found = Factor(reports[0].method, given, parts)
    if method.neighbors is None:
        vars(found)["_error"] = reports[0].measure()
    if reports[0].complaint:
        warn(reports[0].complaint, ConvergenceWarning)
    return found
