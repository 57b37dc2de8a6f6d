"""The public function."""

import math

from gaussjax._src import hardware, inputs, labels, precision
from gaussjax._src.aliases import ArrayInput, Key
from gaussjax._src.exceptions import public
from gaussjax._src.probability.adapter import Field, Gaussian, Method
from gaussjax._src.probability.box import Box, make_box
from gaussjax._src.probability.goal import Goal
from gaussjax._src.probability.result import Chance, Probability
from gaussjax._src.probability.run import ProbabilityJob, Settled, Stage
from gaussjax._src.runs.driver import drive


@public
def probability(
    key: Key,
    target: Gaussian,
    *,
    lower: ArrayInput = -math.inf,
    upper: ArrayInput = math.inf,
    outside: bool = False,
    rtol: float = 0.05,
    method: Method | None = None,
    progress: bool = True,
) -> Probability:
    """The chance that every site is within its limits, to a relative error however rare that is.

    It picks an estimator to suit the event. If the weights are too uneven, or `rtol` would take too
    long, it gives what it has with a `ConvergenceWarning`. The same key gives the same result. It
    does not run under `jit`, `vmap` or `grad`.

    Args:
        key: A JAX random key.
        target: The Gaussian, which may be conditioned or singular.
        lower: The lower limits, a scalar or shape `(d,)`. Any may be infinite. A site at its limit
            is inside.
        upper: The upper limits, likewise.
        outside: Whether to give the chance that some site is beyond its limits instead.
        rtol: Run until the standard error is at most this share of the value. For a chance near 1,
            ask for the opposite event to have the difference from 1 to this accuracy.
        method: How to draw the target, as in `sample`, if the estimator needs draws.
        progress: Whether a long run shows a progress bar in a terminal or a notebook.
    """
    labels.warn_if_misaligned(lower=lower, upper=upper)
    with hardware.outside_user_mesh(key, target) as (key, target):
        field = Field.of(key, target, method, lower, upper, outside, rtol)
        goal = Goal(inputs.as_flag("outside", outside), inputs.as_positive_float("rtol", rtol))
        with precision.scope():
            box = make_box(field, lower, upper)
    stage: Stage = box if isinstance(box, Box) else Settled(Chance.of(0.0 if box else -math.inf))
    dtype = (box.field if isinstance(box, Box) else field).model.dtype
    return drive(ProbabilityJob(goal, dtype), stage, progress, None)
