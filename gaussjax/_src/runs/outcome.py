"""What a finished run says of its draws: the sampler's own report, and what rounding adds."""

import functools
from collections.abc import Callable

import numpy as np

from gaussjax._src import hardware, precision
from gaussjax._src.accuracy import Error
from gaussjax._src.aliases import Numbers
from gaussjax._src.exceptions import ConvergenceWarning, warn
from gaussjax._src.methods.base import Position, Report, Sampler
from gaussjax._src.pytree import concretely
from gaussjax._src.targets import moments
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.working_precision import Blur, blur


def blur_of(model: Model, mean: Numbers) -> Blur:
    with concretely(), precision.scope():
        return blur(model, hardware.to_host(mean), lambda: np.asarray(moments.variance(model)))


def outcome(sampler: Sampler[Position], position: Position, is_centred: bool = False) -> Report:
    """Draws that are used centred do not suffer from a large mean."""
    mean = np.zeros(sampler.model.dim) if is_centred else sampler.mean(position)
    report, rounding = sampler.report(position), blur_of(sampler.model, mean)
    complaint = " ".join(filter(None, [rounding.complaint, report.complaint]))
    measure = functools.partial(_measure, report.measure, rounding.local)
    return report._replace(measure=measure, complaint=complaint or None)


def _measure(measure: Callable[[], Error], least_local: float) -> Error:
    with concretely(), precision.scope(), hardware.outside_user_mesh():
        error = measure()
    return error._replace(local=max(error.local, least_local))


def warn_of(report: Report) -> None:
    if report.complaint:
        warn(report.complaint, ConvergenceWarning)
