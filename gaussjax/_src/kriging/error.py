"""The error of conditional draws from a root, relative to the posterior's variances.

A conditional draw is `A x`, where `x` is a prior draw and `A` is Matheron's rule. So to first order
its covariance is off by `A (Cov x - V) Aᵀ`, which is searched as a prior's error is. A solver that
uses the root's covariances also moves the mean, by `A (Cov x - V)` times the data's weights.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import eager, engine, noise, precision
from gaussjax._src.backend.aliases import Columns, Scalar, Sites, Vector
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import is_traced, take
from gaussjax._src.kriging.linear import RootLaw, Update
from gaussjax._src.kriging.predictor import Kriging, conditional_draws
from gaussjax._src.kriging.solvers import SLACK
from gaussjax._src.linalg.conjugate import ConjugateGradients
from gaussjax._src.linalg.covariance import Covariance, scale_of
from gaussjax._src.linalg.padding import Padding
from gaussjax._src.linalg.pairs import Pairs, least_variance
from gaussjax._src.linalg.tiles import product
from gaussjax._src.roots import error
from gaussjax._src.roots.base import Outline, Root, placed
from gaussjax._src.roots.composite import WhiteRoot
from gaussjax._src.roots.error import COLUMNS, Chosen, Findings, Gap, Image

# They give each variance to a quarter, which is enough to choose sites by. Those tried get theirs.
_PILOT_DRAWS = 32
# `V` meets only the observations with the largest weights, so many that it costs these entries.
_ENTRIES, _LEAST_SUPPORT = 2**29, 4096
# With more sites × observations than this, sums of columns would lose too many of their weights.
_MOST_HINTED_ENTRIES = 2**30
_SEED = np.array([0, 3], np.uint32)


class Audit(NamedTuple):
    """What a search found, which holds for any values."""

    findings: Findings
    # For the sites tried: the errors in their covariances with the data, over their deviations.
    leaks: Sequence[Float[Array, "n k"]] = ()

    def of_mean(self, kriging: Kriging) -> float:
        """The largest error in the mean at those sites, in its standard deviations."""
        sizes = engine.fetch([_largest_shift(kriging.weights, x) for x in self.leaks])
        return float(np.max([0.0, *sizes]))


@eager.eager()
def _largest_shift(weights: Float[Array, "n 1"], leak: Float[Array, "n k"]) -> Scalar:
    return abs(matmul(weights.T, leak.astype(weights.dtype))).max()


class PosteriorGap(Gap):
    # A round takes two solves, so it must promise more than a prior's.
    traced_rounds, most_rounds, growth, most_pair_batches = 0, 4, 1.3, 1
    spares_a_pass = False  # by taking variances from the covariances, at the cost of some digits

    def __init__(
        self,
        root: Root,
        prior: Covariance,
        kriging: Kriging,
        pairs: Pairs,
        padding: Padding | None = None,
    ) -> None:
        """`root` is of the noise-free field, at the target's sites and then the observed ones.

        `kriging` is laid out by `padding`, and the rest are not.
        """
        self.padding = padding = padding or Padding.none(kriging.dim, prior.dim - kriging.dim)
        self.root, self.prior, self.kriging = root.laid_out(padding), padding.joint(prior), kriging
        self._leaks: list[Array] = []
        self._rough = rough = replace(kriging, solver=kriging.solver.loosened(SLACK))
        pilot = conditional_draws(self.root, self.prior.nugget, rough, _SEED, _PILOT_DRAWS, 0)
        variance, spread = engine.fetch(_mean_squares(pilot, padding.pairs(pairs)))
        found = _from_pilot(variance, spread, prior, pairs, root.outline(pairs), padding.dim)
        self.outline, self.scale, self.pairs, self.suspects, risk = found
        entries = prior.dim * padding.observations
        self.hint = risk if entries > _MOST_HINTED_ENTRIES or is_traced(root, prior) else None
        if len(self.outline.misfit):
            self.foreseen = _foreseen(self.outline, self.scale)
            if self.hint is None:
                self.suspects = _with_riskiest(self.suspects, self.outline, risk)

    def audit(self) -> Audit:
        return Audit(error.measure(self), self._leaks)

    def note(self, image: Image) -> None:
        self._leaks += [] if image.observed is None else [image.observed]

    def _examined(self, sites: Chosen, mixing: Array, is_imaged: bool) -> "_Examined":
        given = self.root, self.prior, self._rough, *self.in_one_shape(sites, mixing)
        return _examine(*given, is_imaged, self.spares_a_pass)

    def times(self, sites: Chosen, mixing: Float[Array, "sites k"]) -> Image:
        image = self._examined(sites, mixing, True).image
        assert image is not None
        return image

    def local_errors(self, pairs: Pairs) -> Float[Array, " pairs"]:
        _, errors, variances = self._examined(*error.differences(pairs), False)
        return _relative_errors(pairs, errors, variances)


class LinearGap(PosteriorGap):
    """Of draws from `law` that an `update` then finishes. Its products are taken as the truth."""

    def __init__(self, law: RootLaw, update: Update, prior: Covariance, pairs: Pairs) -> None:
        self.root, self.prior, self.padding = law.root, prior, Padding.none(prior.dim)
        self._law, self._update, self._leaks = law, update, []
        is_large = prior.dim * COLUMNS > engine.batch_entries() // 16  # a column takes whole passes
        self.columns, self.most_rounds = (COLUMNS // 4, 1) if is_large else (COLUMNS, 4)
        if isinstance(update.solver, ConjugateGradients):
            loose = replace(update.solver, tolerance=SLACK * update.solver.tolerance)
            self._update = replace(update, solver=loose)
        pilot = self._update.draws(law.draws(_SEED, 2 * self.columns), noise.derive(_SEED, 1))
        variance, spread = engine.fetch(_mean_squares(eager.converted(pilot, prior.dtype), pairs))
        outline = WhiteRoot(precision.cast(np.ones(()), prior.dtype), prior.dim).outline(pairs)
        found = _from_pilot(variance, spread, prior, pairs, outline, prior.dim)
        self.outline, self.scale, self.pairs, suspects, _ = found
        # An error shows most where the data have left the least.
        self.suspects = _with_riskiest(suspects, self.outline, self.scale / prior.scale())

    def _examined(self, sites: Chosen, mixing: Array, is_imaged: bool) -> "_Examined":
        given = self._law, self._update, self.prior
        return _examine_updated(*given, *self.in_one_shape(sites, mixing), is_imaged)


class _Examined(NamedTuple):
    """Of some combinations of the target's sites."""

    image: Image | None
    errors: Float[Array, " k"]  # in their variances
    variances: Float[Array, " k"]


@engine.staged(6)
def _examine(
    root: Root,
    prior: Covariance,
    kriging: Kriging,
    sites: Chosen,
    mixing: Array,
    is_imaged: bool,
    spares_a_pass: bool,
) -> _Examined:
    weights = eager.converted(kriging.weights_of(sites, mixing), root.dtype)
    residual, kept, support = _residuals(sites, mixing, weights, prior)
    image = root.covariance_times(residual if kept is None else kept)
    is_spared = spares_a_pass and kept is None
    of_field = eager.paired(residual, image) if is_spared else root.variances(residual)
    gaps, errors, variances = _compared(image, product(prior, *support), residual, of_field, prior)

    def imaged() -> Image:
        deviations = _deviations(variances, prior, sites, mixing)
        leak = None if kriging.solver.is_exact else _leak(gaps, deviations, kriging.dim)
        return Image(kriging.finish(gaps), deviations, leak)

    return _Examined(engine.when(is_imaged, imaged), errors, variances)


@engine.staged()
def _examine_updated(
    law: RootLaw, update: Update, prior: Covariance, sites: Chosen, mixing: Array, is_imaged: bool
) -> _Examined:
    chosen = placed(prior.nugget, sites, mixing)
    weights = update.solver.solve(update.gathered(chosen))
    residual = chosen - update.data.transposed(weights)
    gaps = law.times(residual) - (true := update.times(residual))
    of_noise = eager.paired(update.noise[:, None] * weights, weights)
    variances = eager.paired(residual, true) + of_noise

    def imaged() -> Image:
        return Image(update.finish(gaps), _deviations(variances, prior, sites, mixing))

    return _Examined(engine.when(is_imaged, imaged), eager.paired(residual, gaps), variances)


@eager.eager()
def _mean_squares(pilot: Columns, pairs: Pairs) -> tuple[Vector, Float[Array, " pairs"]]:
    xp = eager.library(pilot)
    return xp.mean(pilot**2, axis=1), xp.mean(pairs.differences(pilot) ** 2, axis=1)


@eager.bookkeeping(5)
def _from_pilot(
    variance: Vector, spread: Array, prior: Covariance, pairs: Pairs, outline: Outline, dim: int
) -> tuple[Outline, Vector, Pairs, tuple[Chosen, Array], Vector]:
    xp, outline = eager.library(variance), replace(outline, deviation=outline.deviation[:dim])
    variance = xp.maximum(variance[:dim], least_variance(prior)[:dim])
    scale = xp.where(variance > 0, scale_of(variance), 0)
    pairs = replace(pairs, spread=spread[: len(pairs.spread)])
    # A misfit matters most where the posterior is narrow. It is no error, so it only ranks sites.
    risk = 1e-3 * outline.site_misfits() * outline.deviation * scale
    # The widest sites are far from the data, and so lean on the root's longest correlations.
    return outline, scale, pairs, error.best_of_blocks(outline, variance / variance.max()), risk


@eager.bookkeeping()
def _foreseen(outline: Outline, scale: Vector) -> Vector:
    """Each block's misfit, over the share of their variance that its sites typically keep."""
    xp, dim = eager.library(scale), outline.dim
    members, gains = xp.minimum(outline.members, dim), xp.pad(outline.deviation * scale, (0, 1))
    logs, is_live = xp.log(xp.where(gains > 0, gains, 1))[members], (gains > 0)[members]
    typical = xp.exp(2 * logs.sum(1) / xp.maximum(is_live.sum(1), 1).astype(logs.dtype))
    return replace(outline, misfit=outline.misfit.astype(typical.dtype) * typical).site_misfits()


@eager.bookkeeping()
def _with_riskiest(
    suspects: tuple[Chosen, Array], outline: Outline, risk: Vector
) -> tuple[Chosen, Array]:
    """Those, and each block's riskiest site, to be tried by turns."""
    xp, both = eager.library(risk), (suspects, error.best_of_blocks(outline, risk))
    ranked = [sites[eager.largest(scores, len(scores))] for sites, scores in both]
    sites = xp.stack(ranked, axis=1).ravel()
    return sites, xp.linspace(1, 0, len(sites), dtype=np.float32)


@eager.eager()
def _residuals(
    sites: Chosen, mixing: Array, weights: Columns, prior: Covariance
) -> tuple[Columns, Columns | None, tuple[Sites, Columns]]:
    """The chosen rows of `A`; those with any small weights left out; and what is left in."""
    xp, dim, mixing = eager.library(weights), prior.dim - len(weights), mixing.astype(weights.dtype)
    own = xp.zeros((dim, mixing.shape[1]), weights.dtype)
    residual = xp.vstack([eager.add_at(own, sites, mixing), -weights])
    count = max(_LEAST_SUPPORT, _ENTRIES // len(residual))
    if len(residual) <= min(count, len(weights) + len(sites)):
        return residual, None, (prior.sites(), residual)
    if len(weights) + len(sites) <= count:
        support = xp.concatenate([sites, xp.arange(dim, prior.dim, dtype=sites.dtype)])
        return residual, None, (take(prior.sites(), support), xp.vstack([mixing, -weights]))
    sizes = abs(residual) / prior.scale()[:, None]
    shares = eager.set_at((sizes / xp.maximum(sizes.max(0, keepdims=True), 1e-30)).max(1), sites, 2)
    support = eager.largest(shares, count)
    kept = eager.set_at(xp.zeros_like(residual), support, residual[support])
    return residual, kept, take((prior.sites(), residual), support)


@eager.eager()
def _compared(
    found: Columns, true: Columns, residual: Columns, of_field: Array, prior: Covariance
) -> tuple[Columns, Float[Array, " k"], Float[Array, " k"]]:
    """`Cov x - V` times the residuals, the errors that makes in their variances, and those."""
    gaps, of_noise = found - true, eager.paired(prior.nugget[:, None] * residual, residual)
    return gaps, eager.paired(residual, gaps), of_field + of_noise


@eager.eager()
def _deviations(variances: Vector, prior: Covariance, sites: Chosen, mixing: Array) -> Vector:
    xp = eager.library(variances)
    floor = xp.sum(least_variance(prior)[sites, None] * mixing**2, axis=0)
    return xp.sqrt(xp.maximum(variances, floor))


@eager.eager(2)
def _leak(gaps: Columns, deviations: Vector, dim: int) -> Float[Array, "n k"]:
    gain = eager.library(gaps).where(deviations > 0, 1 / deviations, 0)
    return (gaps[dim:] * gain[None]).astype(np.float32)


@eager.bookkeeping()
def _relative_errors(pairs: Pairs, errors: Array, variances: Array) -> Float[Array, " k"]:
    xp = eager.library(errors)
    least = xp.maximum(variances, pairs.relative(pairs.floor))
    return xp.abs(errors) / xp.where(least > 0, least, 1)
