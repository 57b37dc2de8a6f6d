"""A target as a map from white noise, in the form that users keep and put in their programs."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import eager, engine, noise, precision
from gaussjax._src.backend.aliases import Columns, DType, Fields, Real, Vector
from gaussjax._src.backend.pytree import has_tracer, namespace, record, static, surely
from gaussjax._src.inputs import parse
from gaussjax._src.roots.base import Root
from gaussjax._src.roots.circulant import CirculantRoot
from gaussjax._src.roots.composite import NoisyRoot, ProductRoot
from gaussjax._src.roots.sparse.plan import Plan, to_tables
from gaussjax._src.roots.sparse.root import RoundedRoot, SparseRoot
from gaussjax._src.targets.assembled import Assembled
from gaussjax._src.targets.assembly import Assembly
from gaussjax._src.targets.linear_data import update_of, updated_mean
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.spec import Spec


@record
class Blueprint:
    """The choices that a root was made by, so that new parameters can have one of its shape."""

    plans: tuple[Plan, ...]  # of any sparse roots
    choices: tuple[tuple[str, Any], ...] = static(default=())  # of an assembly, by their names
    has_nugget: bool = static(default=False)  # whether the target's own sites get normals for one

    @classmethod
    def of(cls, assembly: Assembly, root: Root) -> "Blueprint":
        plans: list[Plan] = []
        choices: Fields = {"level": assembly.level}
        for number, term in enumerate(assembly.parts.terms):
            for place, factor in enumerate(term):
                own = factor.recipe | ({} if factor.metric is None else {"metric": factor.metric})
                if isinstance(factor.root, SparseRoot | RoundedRoot):
                    own = {"kind": "sparse", "plan": len(plans)}
                    plans.append(jax.device_put(factor.root.plan))
                for name, item in own.items():
                    is_table = isinstance(item, np.ndarray)
                    choices[f"{number}_{place}_{name}"] = (
                        (*item.ravel().tolist(),) if is_table else item
                    )
        made = () if assembly.model.is_traced else tuple(choices.items())
        return cls(tuple(plans), made, needs_normals(assembly.model, root))

    def fields(self) -> Fields:
        """As an `Assembler` reads them."""
        found = {name: np.array(x) if isinstance(x, tuple) else x for name, x in self.choices}
        for name, number in self.choices:
            if name.endswith("_plan"):
                tables = to_tables(self.plans[number]).items()
                found |= {name.removesuffix("plan") + key: table for key, table in tables}
        return found


def may_have_nugget(model: Model) -> bool:
    return not surely(~parse.compact(model.spec.source.nugget).any())


def noise_free_root(parts: Assembled) -> Root:
    """In the plainest form that it has. One that is square can be whitened."""

    def trimmed(root: Any) -> Any:
        return root.trimmed() if isinstance(root, RoundedRoot) else root

    root = jax.tree.map(trimmed, parts.root, is_leaf=lambda x: isinstance(x, RoundedRoot))
    if len(root.terms) > 1 or parts.model.conditioned:
        return root
    (term,) = parts.root.terms
    rows = np.ravel(sum(map(np.asarray, term.parts), np.zeros(root.shape, np.int32)))
    if len(rows) != math.prod(factor.dim for factor in term.factors):
        return root
    if len(term.factors) == 1 and (np.diff(rows) == 1).all():
        return root.terms[0].factors[0]
    is_square = all(factor.width == factor.dim for factor in term.factors)
    return ProductRoot(root) if is_square and np.bincount(rows).max() == 1 else root


def with_noise(model: Model, root: Root, has_nugget: bool) -> tuple[Root, Real]:
    """With the nugget and the observations' noise; and whether some of it found no place."""
    nugget = model.prior().nugget if model.conditioned else parse.compact(model.spec.source.nugget)
    xp = namespace(nugget := engine.fetch(nugget))
    # The spectrum can take a constant, with no more normals.
    if isinstance(root, CirculantRoot) and root.fits_its_torus and not has_nugget:
        return root.with_nugget(nugget[0]) if may_have_nugget(model) else root, xp.ptp(nugget) > 0
    nugget = xp.broadcast_to(nugget, (root.dim,))
    lost, own = xp.split(nugget, [0 if has_nugget else model.dim])
    spread = precision.cast(noise.deviation_of(own), model.dtype)
    return NoisyRoot(root, spread) if len(own) else root, lost.any()


def needs_normals(model: Model, root: Root) -> bool:
    """Whether the nugget does, or else `with_noise` can do without."""
    is_plain = isinstance(root, CirculantRoot) and root.fits_its_torus
    return may_have_nugget(model) and not (is_plain and parse.is_constant(model.spec.source.nugget))


@record
class JointRoot:
    """That of a posterior's sites and any observed ones, which Matheron's rule then finishes.

    A posterior is a small difference of large terms, so this keeps them where `jit` cannot round.
    """

    parts: Any
    width: int = static()

    @classmethod
    def of(cls, root: Root, spec: Spec) -> "JointRoot":
        rows = 0 if spec.linear is None else spec.linear.count
        return cls(precision.kept_whole(root, spec.dtype), root.width + rows)

    def whole(self, model: Model) -> Root:
        made = functools.partial(precision.made_whole, self.parts)
        return made() if has_tracer(self) else model.kept(self, made)

    def draws(self, model: Model, normals: Float[Array, "k width"]) -> Float[Array, "k d"]:
        """The last normals are the errors of any linear data."""
        root = self.whole(model)
        found = _coloured(root, normals[:, : root.width])
        if root.dim > model.dim:
            found = (kriging := model.factored_kriging()).finish(found)
        if model.spec.linear is None:
            return _about(eager.converted(kriging.mean, found.dtype), found, model.spec.dtype)
        found = update_of(model, True).finish(found, normals[:, root.width :].T)
        return _about(eager.converted(updated_mean(model), found.dtype), found, model.spec.dtype)


@engine.vector_jit()
def _coloured(root: Root, normals: Float[Array, "k width"]) -> Columns:
    return root.colour(normals.T.astype(root.dtype))


@eager.eager(2)
def _about(mean: Vector, centred: Columns, dtype: DType) -> Float[Array, "k d"]:
    return (centred.T + mean[None]).astype(dtype)
