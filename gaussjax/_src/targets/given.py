"""All that the user said of a Gaussian, unrounded."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from gaussjax._src import labels
from gaussjax._src.aliases import Index, Numbers, Tree
from gaussjax._src.pytree import record, static, without_memories
from gaussjax._src.targets.sources import Source, joined


@record
class Observations:
    places: Tree
    nugget: Float[Numbers, " n"]  # their variance beyond the kernel's
    residuals: Float[Numbers, " n"]  # their values less the prior mean
    covariates: Float[Numbers, "n k"]
    # What has yet to be taken off `residuals`, since it is traced and would round them. Or zeros.
    traced_part: Float[Numbers, " n"]


@record
class Trend:
    """The part of the mean whose coefficients are unknown."""

    covariates: Float[Numbers, "d k"]
    has_constant: bool = static()
    names: labels.Names = static()


@record
class Given:
    source: Source
    mean: Float[Numbers, " d"]
    observations: Observations | None
    trend: Trend | None
    dtype: np.dtype = static()  # of results
    rounds: tuple[int, ...] = static(default=())  # the observations after each `condition`

    @property
    def seen(self) -> Observations:
        """The observations, in code that only conditioned targets reach."""
        assert self.observations is not None
        return self.observations

    def observed(self) -> Source:
        return self.source.at(self.seen.places, self.seen.nugget)

    def part(self, sites: Index) -> "Given":
        """The law of some of the sites, given the same observations."""
        trend = self.trend and replace(self.trend, covariates=self.trend.covariates[sites])
        part = self.source.part(sites)
        source = part.at(part.places, part.nugget)  # numbered as the observations are
        return replace(self, source=source, mean=self.mean[sites], trend=trend)

    def joint(self) -> Source:
        """The target's sites, followed by any observed ones."""
        if self.observations is None:
            return self.source
        own = self.source.places, self.source.nugget
        return self.source.at(*joined(own, (self.seen.places, self.seen.nugget)))

    def __getstate__(self) -> dict[str, object]:
        return without_memories(self)
