"""Tilted separation of variables, for when staying inside is unlikely (Genz 1992; Botev 2017).

Each variable in turn is drawn from a shifted normal, cut to the interval that keeps its sites
inside. The weight is the product of the intervals' masses, corrected for the shifts.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from gaussjax._src.backend import engine
from gaussjax._src.backend.aliases import Numbers
from gaussjax._src.backend.normal import Cut
from gaussjax._src.backend.pytree import padded
from gaussjax._src.methods.base import Report
from gaussjax._src.methods.request import Status
from gaussjax._src.probability import on_device
from gaussjax._src.probability.box import Box
from gaussjax._src.probability.estimator import Estimator
from gaussjax._src.probability.minimax import MOST_STEPS, TiltSearch
from gaussjax._src.probability.on_device import PANEL
from gaussjax._src.probability.separation import Separation

Drawn = tuple[Float[Numbers, "rank k"], Float[np.ndarray, " k"]]

MOST_SITES = 4096  # the search for the tilt is cubic in their number
_BATCH = 1024  # enough to hide NumPy's time for a call
# Rough seconds on a CPU, for a variable of a draw and for an entry of the factor. They set a budget
# of draws, which is the same on every device.
_VARIABLE_COST, _ENTRY_COST = 2e-7, 5e-11


def can_tilt(box: Box) -> bool:
    return len(box.sites) <= MOST_SITES and box.field.has_room_for(len(box.sites))


@dataclass(frozen=True, kw_only=True)
class Tilted(Estimator):
    name = "tilted separation of variables"

    separation: Separation
    search: TiltSearch

    def preparation(self) -> Status | None:
        return None if self.search.is_done else Status("tilting", self.search.steps, MOST_STEPS)

    def report(self) -> Report | None:
        return None  # any draws of the target were only the pilot's

    @property
    def cost(self) -> float:
        rows, rank = self.separation.factor.shape
        return rank * _VARIABLE_COST + rows * (1e-8 + rank * _ENTRY_COST)

    @property
    def log_ceiling(self) -> float:
        return self.search.log_ceiling

    def advance(self) -> "Tilted":
        if not self.search.is_done:
            return replace(self, search=self.search.step())
        rng = self.box.field.generator(1, self.weights.count)
        _, logs = tilted_draws(self.separation, self.search.point.tilt, rng, _BATCH)
        return replace(self, weights=self.weights.add(logs))


def tilted_draws(
    separation: Separation, tilt: Float[np.ndarray, " rank"], rng: np.random.Generator, count: int
) -> Drawn:
    """The variables, which may have spare rows, and the log weights."""

    def compiled() -> Drawn:
        rows, uniforms = engine.rows_for(separation.rank), rng.random((separation.rank, count))
        given = (padded(each, rows) for each in (tilt, uniforms))
        variables, logs = on_device.tilted_draws(separation.in_panels, *given)
        return variables, engine.fetch(logs)

    on_host = functools.partial(_draws_on_host, separation, tilt, rng, count)
    return on_device.either(len(separation.sites), by_numpy=on_host, by_xla=compiled)


def _draws_on_host(
    separation: Separation, tilt: Float[np.ndarray, " rank"], rng: np.random.Generator, count: int
) -> Drawn:
    factor, last, rank = separation.factor, separation.last, separation.rank
    variables, logs = np.empty((rank, count)), np.zeros(count)
    for first in range(0, rank, PANEL):
        # What the earlier panels add is one matrix product, which is most of the arithmetic.
        panel = np.flatnonzero((first <= last) & (last < first + PANEL))
        earlier = factor[panel, :first] @ variables[:first]
        for k in range(first, min(first + PANEL, rank)):
            is_due = last[panel] == k
            rows = panel[is_due]
            centre = earlier[is_due] + factor[rows, first:k] @ variables[first:k]
            slope = factor[rows, k, None]
            one = (separation.lower[rows, None] - centre) / slope
            other = (separation.upper[rows, None] - centre) / slope
            low, high = np.minimum(one, other).max(0), np.maximum(one, other).min(0)
            cut = Cut.to(low - tilt[k], high - tilt[k])
            offset = cut.quantile(rng.random(count))
            logs += cut.log_mass() - tilt[k] * (tilt[k] / 2 + offset)
            # A draw that has met an empty interval is lost, and must not overflow later on.
            variables[k] = np.where(low < high, tilt[k] + offset, 0)
    return variables, logs
