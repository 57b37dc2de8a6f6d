"""Adding observations to a target."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gaussjax._src.backend.aliases import ArrayInput
from gaussjax._src.backend.exceptions import ConvergenceWarning, warn
from gaussjax._src.backend.memo import at_once
from gaussjax._src.backend.pytree import concatenated, has_tracer
from gaussjax._src.inputs import frames, labels, rows
from gaussjax._src.kriging.trend import as_covariates, describe_covariates, require_independent
from gaussjax._src.observations.points import PointValues, without_repeats
from gaussjax._src.targets.checks import require_plausible
from gaussjax._src.targets.model import Law, Model
from gaussjax._src.targets.reach import warn_if_out_of_reach
from gaussjax._src.targets.spec import Spec, Trend
from gaussjax._src.targets.working_precision import NO_FLOAT64, lacks_float64


def read_trend(
    spec: Spec,
    new: PointValues,
    unknown_mean: bool,
    covariates: ArrayInput | None,
    target_covariates: ArrayInput | None,
) -> tuple[PointValues, Trend | None]:
    old, dim, is_void = spec.trend, spec.source.dim, spec.is_void
    if spec.source.grid is not None and target_covariates is not None:
        target_covariates, is_void = rows.bridged("target_covariates", target_covariates, dim)
    had = 0 if old is None else old.covariates.shape[1]
    if old is not None and (had or old.names):
        names = old.names
    else:
        observed = describe_covariates("covariates", covariates, len(new.nugget))
        names = frames.in_order_of(observed, target_covariates)
        if not (labels.are_names(frames.labels_of(names)) or frames.has_categories(names)):
            names = describe_covariates("target_covariates", target_covariates, dim) or names
    # A category's first level has no indicator, so the constant is its mean.
    has_constant = unknown_mean or frames.has_categories(names) or bool(old and old.has_constant)
    wanted = np.zeros((dim, 0)) if old is None else old.covariates
    if target_covariates is not None:
        wanted = as_covariates("target_covariates", target_covariates, dim, names)
    if covariates is None:
        found = spec.source.values_at(new.places, wanted) if wanted.shape[1] else new.covariates
    else:
        found = as_covariates("covariates", covariates, len(new.nugget), names)
    count = 0 if found is None else found.shape[1]
    if count != wanted.shape[1] or (spec.observations is not None and count != had):
        earlier = "" if spec.observations is None else f", and the earlier observations {had}"
        raise ValueError(
            f"covariates has {count} columns, target_covariates {wanted.shape[1]}{earlier}. The "
            "same covariates are needed at every observation and at the target's points."
        )
    new = replace(new, covariates=new.covariates if found is None else found)
    return new, Trend(wanted, has_constant, names, is_void) if count or has_constant else None


def with_observations(before: Law, new: PointValues, unknown: Trend | None) -> Law:
    spec = before.spec
    earlier = spec.seen.count if spec.observations else 0
    every: Any = concatenated(spec.seen, new) if earlier else new
    spec = replace(spec, observations=every, trend=unknown)
    if unknown is not None and not has_tracer(
        every.covariates, is_value := spec.observed().is_value()
    ):
        require_independent(
            np.asarray(every.covariates), unknown.has_constant, unknown.names, is_value
        )
    if (law := Law(spec)).is_traced:
        return law
    require_plausible("kernel", spec.observed(), spec.dtype)
    every = without_repeats(every, earlier)
    spec = replace(spec, observations=every, rounds=(*spec.rounds, every.count))
    law = Law(spec, before.conditioner.observing(every))
    with at_once():
        model = law.precise()
        _require_possible(model)
        alone = Spec(spec.observed(), every.residuals, None, None, spec.dtype)
        Law(alone).precise().require_valid(0)
        _warn_of_rounding(model)
        warn_if_out_of_reach(model, earlier)
    return law


def as_first_read(before: Callable[[], Law], new: PointValues, unknown: Trend | None) -> Law:
    with warnings.catch_warnings(action="ignore"):  # the user has had them
        return with_observations(before(), new, unknown)


def _warn_of_rounding(model: Model) -> None:
    if lacks_float64(model):
        warn(NO_FLOAT64, ConvergenceWarning)
    if jitter := model.jitter():
        warn(
            f"The observations are too nearly dependent even for {model.dtype}, so each was given "
            f"noise of {jitter:.0e} times its variance. Pass at least that as noise."
        )


def _require_possible(model: Model) -> None:
    fixed = np.asarray(model.observed().covariance.variance()) == 0
    is_unknown = model.spec.trend is not None
    impossible = fixed & (is_unknown | (np.asarray(model.spec.seen.residuals) != 0))
    if impossible.any():
        raise ValueError(
            f"values: row {impossible.argmax()} is observed where the field has no variance, so it "
            "can only be a known mean. Give it noise, or leave it out."
        )
