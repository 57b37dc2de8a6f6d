"""The error of conditional draws from a root, relative to the posterior's variances.

A conditional draw is `A x`, where `x` is a prior draw and `A` is Matheron's rule. So to first order
its covariance is off by `A (Cov x - V) Aᵀ`, which is searched as a prior's error is.
"""

from dataclasses import replace

import numpy as np
from jax import Array
from jaxtyping import Float

from gaussjax._src.backend import eager
from gaussjax._src.backend.aliases import Columns, Sites, Vector
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import is_traced, take
from gaussjax._src.kriging.predictor import Kriging
from gaussjax._src.kriging.solvers import noisy_draws
from gaussjax._src.linalg.covariance import Covariance, scale_of
from gaussjax._src.linalg.pairs import Pairs, least_variance
from gaussjax._src.linalg.tiles import product
from gaussjax._src.roots.base import Outline, Root
from gaussjax._src.roots.error import Chosen, Gap, Image, best_of_blocks, differences

# They give each variance to a quarter, which is enough to choose sites by. Those tried get theirs.
_PILOT_DRAWS = 32
# `V` meets only the observations with the largest weights, so many that it costs these entries.
_ENTRIES, _LEAST_SUPPORT = 2**29, 4096
# With more sites × observations than this, sums of columns would lose too many of their weights.
_MOST_HINTED_ENTRIES = 2**30
_SEED = np.array([0, 3], np.uint32)


class PosteriorGap(Gap):
    # A round takes two solves, so it must promise more than a prior's.
    traced_rounds, most_rounds, growth, most_pair_batches = 0, 4, 1.3, 1
    spares_a_pass = False  # by taking variances from the covariances, at the cost of some digits

    def __init__(self, root: Root, prior: Covariance, kriging: Kriging, pairs: Pairs) -> None:
        """`root` is of the noise-free field, at the target's sites and then the observed ones."""
        self.root, self.prior, self.kriging = root, prior, kriging
        pilot = kriging.finish(noisy_draws(root, prior.nugget, _SEED, _PILOT_DRAWS))
        found = _from_pilot(pilot, prior, pairs, root.outline(pairs))
        self.outline, self.scale, self.pairs, self.suspects, risk = found
        entries = prior.dim * kriging.solver.observed.dim
        self.hint = risk if entries > _MOST_HINTED_ENTRIES or is_traced(root, prior) else None
        if len(self.outline.misfit):
            self.foreseen = _foreseen(self.outline, self.scale)
            if self.hint is None:
                self.suspects = _with_riskiest(self.suspects, self.outline, risk)

    def _gaps(self, sites: Chosen, mixing: Array) -> tuple[Columns, Columns, Float[Array, " k"]]:
        """`Aᵀ` times some combinations of sites, `Cov x - V` times that, and their variances."""
        root, prior = self.root, self.prior
        weights = eager.converted(self.kriging.weights_of(sites, mixing), root.dtype)
        residual, kept, support = _residuals(sites, mixing, weights, prior)
        image = root.covariance_times(kept)
        is_whole = self.spares_a_pass and len(support[1]) >= len(weights) + min(
            len(sites), prior.dim - len(weights)
        )
        of_field = _paired(residual, image) if is_whole else root.variances(residual)
        gaps = _difference(image, product(prior, *support))
        return residual, gaps, _variances(of_field, prior.nugget, residual)

    def times(self, sites: Chosen, mixing: Float[Array, "sites k"]) -> Image:
        _, gaps, variances = self._gaps(sites, mixing)
        figures = _deviations_and_shifts(
            variances, self.prior, sites, mixing, self.kriging.weights, gaps
        )
        return Image(self.kriging.finish(gaps), *figures)

    def local_errors(self, pairs: Pairs) -> Float[Array, " pairs"]:
        return _relative_errors(pairs, *self._gaps(*differences(pairs)))


@eager.eager()
def _from_pilot(
    pilot: Columns, prior: Covariance, pairs: Pairs, outline: Outline
) -> tuple[Outline, Vector, Pairs, tuple[Chosen, Array], Vector]:
    xp, dim = eager.library(pilot), len(pilot)
    outline = replace(outline, deviation=outline.deviation[:dim])
    variance = xp.maximum(xp.mean(pilot**2, axis=1), least_variance(prior)[:dim])
    scale = xp.where(variance > 0, scale_of(variance), 0)
    pairs = replace(pairs, spread=xp.mean(pairs.differences(pilot) ** 2, axis=1))
    # A misfit matters most where the posterior is narrow. It is no error, so it only ranks sites.
    risk = 1e-3 * outline.site_misfits() * outline.deviation * scale
    # The widest sites are far from the data, and so lean on the root's longest correlations.
    return outline, scale, pairs, best_of_blocks(outline, variance / variance.max()), risk


@eager.eager()
def _foreseen(outline: Outline, scale: Vector) -> Vector:
    """Each block's misfit, over the share of their variance that its sites typically keep."""
    xp, dim = eager.library(scale), outline.dim
    members, gains = xp.minimum(outline.members, dim), xp.pad(outline.deviation * scale, (0, 1))
    logs, is_live = xp.log(xp.where(gains > 0, gains, 1))[members], (gains > 0)[members]
    typical = xp.exp(2 * logs.sum(1) / xp.maximum(is_live.sum(1), 1).astype(logs.dtype))
    return replace(outline, misfit=outline.misfit.astype(typical.dtype) * typical).site_misfits()


@eager.eager()
def _with_riskiest(
    suspects: tuple[Chosen, Array], outline: Outline, risk: Vector
) -> tuple[Chosen, Array]:
    """Those, and each block's riskiest site, to be tried by turns."""
    xp, both = eager.library(risk), (suspects, best_of_blocks(outline, risk))
    ranked = [sites[eager.largest(scores, len(scores))] for sites, scores in both]
    sites = xp.stack(ranked, axis=1).ravel()
    return sites, xp.linspace(1, 0, len(sites), dtype=np.float32)


@eager.eager()
def _residuals(
    sites: Chosen, mixing: Array, weights: Columns, prior: Covariance
) -> tuple[Columns, Columns, tuple[Sites, Columns]]:
    """The chosen rows of `A`; those with their small weights left out; and what is left in."""
    xp, dim, scale = eager.library(weights), prior.dim - len(weights), prior.scale()
    own = xp.zeros((dim, mixing.shape[1]), weights.dtype)
    residual = xp.vstack([eager.add_at(own, sites, mixing.astype(own.dtype)), -weights])
    sizes = abs(residual) / scale[:, None]
    shares = eager.set_at((sizes / xp.maximum(sizes.max(0, keepdims=True), 1e-30)).max(1), sites, 2)
    count = min(len(weights) + min(dim, len(sites)), max(_LEAST_SUPPORT, _ENTRIES // len(residual)))
    support = eager.largest(shares, count)
    kept = eager.set_at(xp.zeros_like(residual), support, residual[support])
    return residual, kept, take((prior.sites(), residual), support)


_paired = eager.eager()(eager.column_products)


@eager.eager()
def _difference(found: Columns, true: Columns) -> Columns:
    return found - true


@eager.eager()
def _variances(of_field: Array, nugget: Vector, residual: Columns) -> Float[Array, " k"]:
    return of_field + eager.column_products(nugget[:, None] * residual, residual)


@eager.eager()
def _deviations_and_shifts(
    variances: Float[Array, " k"],
    prior: Covariance,
    sites: Chosen,
    mixing: Array,
    weights: Float[Array, "n 1"],
    gaps: Columns,
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    xp = eager.library(gaps)
    floor = xp.sum(least_variance(prior)[sites, None] * mixing**2, axis=0)
    shifts = matmul(weights.T.astype(gaps.dtype), gaps[-len(weights) :])[0]
    return xp.sqrt(xp.maximum(variances, floor)), shifts


@eager.eager()
def _relative_errors(
    pairs: Pairs, residual: Columns, gaps: Columns, variances: Float[Array, " k"]
) -> Float[Array, " k"]:
    xp = eager.library(gaps)
    least = xp.maximum(variances, pairs.relative(pairs.floor))
    return xp.abs(eager.column_products(residual, gaps)) / xp.where(least > 0, least, 1)
