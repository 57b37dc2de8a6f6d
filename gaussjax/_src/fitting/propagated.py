"""The likelihood of counts and limits, by expectation propagation.

Once the stand-ins have settled, its slope is the Gaussian one's with them held. So each evaluation
settles them, from where the best so far left them, and then asks that.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gaussjax._src.backend.exceptions import ConvergenceWarning, warn
from gaussjax._src.backend.normal import Values
from gaussjax._src.backend.pytree import take
from gaussjax._src.fitting.likelihood import Likelihood, Value
from gaussjax._src.fitting.parameters import Packed
from gaussjax._src.fitting.validation import leave_one_out
from gaussjax._src.kriging.propagation import LeaveOneOut, Propagated, StandIns, one_turn, propagate

# In deviations. The likelihood feels the square of what is left, and its slope the first power.
_EXACTLY, _IN_BLOCKS = 1e-4, 2e-2
# The blocks' predictions may differ from those with twice the neighbours by so much, in rms and at
# worst. The stand-ins are then taken from the second, and a posterior feels far less of it.
_TYPICAL_SLIP, _WORST_SLIP = 0.1, 0.5


@dataclass
class Warmth:
    """The stand-ins at the best parameters so far, which the likelihoods of one fit share."""

    stand_ins: StandIns
    loss: float = math.inf


def _left_out(likelihood: Likelihood, packed: Packed) -> LeaveOneOut:
    def work(stand_ins: StandIns) -> tuple[Values, Values]:
        assert likelihood.data.soft is not None
        return take(leave_one_out(likelihood.given(stand_ins), packed), likelihood.data.soft.rows)

    return work


class PropagatedLikelihood(Likelihood):
    step = 0.05  # since its slopes are only as exact as the stand-ins are settled

    def __init__(self, warmth: Warmth, *parts: Any) -> None:
        super().__init__(*parts)
        self._warmth, warmth.loss = warmth, math.inf
        self.tolerance = _IN_BLOCKS if self.neighbours else _EXACTLY

    def at(self, packed: Packed, slopes: bool = False, rescale: bool = True) -> Value:
        soft, warmth = self.data.soft, self._warmth
        assert soft is not None
        try:
            found = propagate(
                soft.family, warmth.stand_ins, _left_out(self, packed), soft.unit, self.tolerance
            )
        except np.linalg.LinAlgError:
            return Value(packed, math.inf)
        if not math.isfinite(found.change + found.log_ratio):
            return Value(packed, math.inf)
        value = held(self, packed, found, slopes)
        if value.loss < warmth.loss:
            warmth.stand_ins, warmth.loss = found.stand_ins, value.loss
        return value


def held(likelihood: Likelihood, packed: Packed, found: Propagated, slopes: bool = False) -> Value:
    """With stand-ins that were settled under this likelihood, or under one much like it."""
    value = likelihood.given(found.stand_ins).at(packed, slopes, rescale=False)
    return value._replace(loss=value.loss - found.log_ratio, propagated=found)


def audited(value: Value, likelihood: PropagatedLikelihood, closer: Likelihood | None) -> StandIns:
    """The stand-ins to keep, with a warning of whatever they fall short of."""
    found, soft = value.propagated, likelihood.data.soft
    assert found is not None and soft is not None
    if found.change > max(likelihood.tolerance, _IN_BLOCKS):
        warn(
            f"fit: expectation propagation did not settle, and its means still move by "
            f"{found.change:.2g} deviations a turn. If the variance has run away, as when a "
            "field decides yes or no with no chance in it, hold it; or else hold a nugget.",
            ConvergenceWarning,
        )
    if closer is None:
        return found.stand_ins
    again = one_turn(soft.family, found.stand_ins, _left_out(closer, value.packed), soft.unit)
    slips = np.abs(again.mean - found.mean) / again.deviation
    if not ((typical := np.mean(slips**2) ** 0.5) <= _TYPICAL_SLIP and slips.max() <= _WORST_SLIP):
        warn(
            f"fit: twice the neighbours move the rows' means by {typical:.2g} deviations, and by "
            f"{slips.max():.2g} at worst, so the posterior is rough. Pool near rows.",
            ConvergenceWarning,
        )
    return again.following if np.isfinite(again.change) else found.stand_ins
