"""A Gaussian as the methods see it.

Chains run on `prior()`, the centred law of the target's sites followed by any observed ones.
`finish` turns their draws into conditional ones by Matheron's rule: it subtracts from each what
kriging predicts from its own values at the observed sites.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gaussjax._src.linalg.covariance import Covariance, KernelCovariance
from gaussjax._src.linalg.definiteness import FACTORISED_SITES, require_semidefinite
from gaussjax._src.pytree import PyTree, has_tracer, remembered
from gaussjax._src.targets.kriging import Kriging


class Observations(PyTree):
    """Centred points, their variance beyond the kernel's, and their values less the prior mean."""

    _static = ("unknown_mean",)
    points: Array
    nugget: Array
    residuals: Array
    unknown_mean: bool

    def __init__(self, points: Array, nugget: Array, residuals: Array, unknown_mean: bool) -> None:
        self.points, self.nugget, self.residuals = points, nugget, residuals
        self.unknown_mean = unknown_mean


class Model(PyTree):
    # Only what the user gave is a leaf, so that mapping over the leaves leaves nothing stale.
    covariance: Covariance
    prior_mean: Array
    observations: Observations | None

    def __init__(
        self, covariance: Covariance, prior_mean: Array, observations: Observations | None = None
    ) -> None:
        self.covariance, self.prior_mean, self.observations = covariance, prior_mean, observations

    @property
    def dim(self) -> int:
        return self.covariance.dim

    @property
    def dtype(self) -> Any:
        return self.covariance.dtype

    @property
    def conditioned(self) -> bool:
        return self.observations is not None

    def observed(self) -> KernelCovariance:
        assert self.observations is not None and isinstance(self.covariance, KernelCovariance)
        points, nugget = self.observations.points, self.observations.nugget
        return self.covariance._replace(points=points, nugget=nugget)

    @remembered
    def prior(self) -> Covariance:
        if not self.conditioned:
            return self.covariance
        assert isinstance(self.covariance, KernelCovariance)
        observed = self.observed()
        return self.covariance._replace(
            points=jnp.concatenate([self.covariance.points, observed.points]),
            nugget=jnp.concatenate([self.covariance.nugget, observed.nugget]),
        )

    @remembered
    def kriging(self) -> Kriging:
        assert self.observations is not None and isinstance(self.covariance, KernelCovariance)
        return Kriging(self.covariance, self.observed(), self.observations.unknown_mean)

    @remembered
    def fit(self) -> tuple[Array, Array]:
        assert self.observations is not None
        return self.kriging().fit(self.observations.residuals[:, None])

    @remembered
    def mean(self) -> Array:
        if not self.conditioned:
            return self.prior_mean
        return self.prior_mean + self.kriging().evaluate(*self.fit())[:, 0]

    @remembered
    def variance(self) -> Array:
        if not self.conditioned:
            return self.covariance.variance()
        # An invalid kernel would give negative variances, which would pass for rounding.
        self.require_valid(self.dim * self.observed().dim)
        return self.kriging().variance()

    def dense(self) -> Array:
        return self.kriging().dense() if self.conditioned else self.covariance.dense()

    def finish(self, vectors: Array) -> Array:
        """Centred draws of the target from those of `prior()`, one a column."""
        if not self.conditioned:
            return vectors
        kriging = self.kriging()
        return vectors[: self.dim] - kriging.evaluate(*kriging.fit(vectors[self.dim :]))

    def require_valid(self, work: float = float("inf")) -> None:
        """Refuse an indefinite covariance, reading not many more than `work` of its entries."""
        if has_tracer(self) or self.covariance.radial:
            return
        with jax.core.eval_context():
            prior = self.prior()
            size = int(min(prior.dim, max(FACTORISED_SITES, (work / 8) ** 0.5)))
            if size > self.__dict__.get("_sites_checked", 0):
                require_semidefinite(prior if size == prior.dim else prior.part(slice(size)))
                self._sites_checked = size
