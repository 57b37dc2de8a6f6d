"""A Gaussian's specification: all that the user said of it, unrounded."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from gaussjax._src.backend import eager
from gaussjax._src.backend.aliases import Count, Index, Numbers
from gaussjax._src.backend.pytree import record, static, take
from gaussjax._src.inputs import frames
from gaussjax._src.linalg.source import Source
from gaussjax._src.observations.base import Observations
from gaussjax._src.observations.linear import LinearValues


@record
class Trend:
    """The part of the mean whose coefficients are unknown."""

    covariates: Float[Numbers, "d k"]
    has_constant: bool = static()
    names: frames.Schema = static()
    # Cells of a grid that lack a covariate. Another cell's stand in, and results there are NaN.
    is_void: Bool[Numbers, " d"] | None = None


@record
class Spec:
    source: Source
    mean: Float[Numbers, " d"]
    observations: Observations | None
    trend: Trend | None
    dtype: np.dtype = static()  # of results
    rounds: tuple[int, ...] = static(default=())  # the observations after each `condition`
    constant: Float[Numbers, ""] | None = None  # the values' mean, if some rows may be slopes
    linear: LinearValues | None = None  # which a `Model` leaves to an `Update`

    @property
    def constant_mean(self) -> Float[Numbers, ""]:
        """If it is the same at all the values."""
        return self.mean[0] if self.constant is None else self.constant

    @property
    def is_prior(self) -> bool:
        return self.observations is None and self.linear is None

    @property
    def seen(self) -> Observations:
        """The observations, in code that only conditioned targets reach."""
        assert self.observations is not None
        return self.observations

    @property
    def is_void(self) -> Bool[Numbers, " d"] | None:
        return None if self.trend is None else self.trend.is_void

    def blanks(self, draws: int) -> Count | None:
        """How many NaN so many draws have, if any."""
        return None if self.is_void is None else draws * self.is_void.sum(dtype=np.int32)

    def blanked(self, values: Any, axes: int = 1) -> Any:
        """With NaN at the void cells, along the last axis or the last two."""
        return values if self.is_void is None else _blanked(values, self.is_void, axes)

    def observed(self) -> Source:
        return self.seen.sites(self.source)

    def part(self, sites: Index) -> "Spec":
        """The law of some of the sites, given the same observations at points."""
        source, trend = self.source.part(sites), take(self.trend, sites)
        return replace(self, source=source, mean=self.mean[sites], trend=trend, linear=None)

    def joint(self) -> Source:
        """The target's sites, followed by any observed ones."""
        return self.source.followed_by(self.observed()) if self.observations else self.source


@eager.bookkeeping(2)
def _blanked(values: Numbers, is_void: Bool[Numbers, " d"], axes: int) -> Numbers:
    xp, is_void = eager.library(values), is_void[:, None] | is_void[None] if axes > 1 else is_void
    return xp.where(xp.broadcast_to(is_void, values.shape), np.nan, values)
