"""`fit`: reading what the user gave, and putting the result together."""

import contextlib
from dataclasses import replace

import jax
import numpy as np

from gaussjax._src.backend.aliases import ArrayInput
from gaussjax._src.backend.exceptions import ConvergenceWarning, public, warn
from gaussjax._src.backend.pytree import is_traced, take
from gaussjax._src.fitting import advice, standard_errors
from gaussjax._src.fitting.data import Data, trace_of_noise, without_copies
from gaussjax._src.fitting.likelihood import RIDGE_OF_NUGGET, Likelihood, Value
from gaussjax._src.fitting.maximiser import Maximiser, Solution, in_float64, tolerance
from gaussjax._src.fitting.parameters import EXPONENT, NUGGET, Packed, Parameters
from gaussjax._src.fitting.propagated import PropagatedLikelihood, audited
from gaussjax._src.fitting.result import Fit, coefficient_names
from gaussjax._src.fitting.scales import Scales
from gaussjax._src.fitting.soft_rows import Soft, read_family, require_overlap
from gaussjax._src.fitting.warps import warp_for
from gaussjax._src.inputs import frames, parse, rows
from gaussjax._src.kernels.base import Kernel, as_kernel
from gaussjax._src.kriging.trend import Ones, read_covariates, require_independent
from gaussjax._src.linalg.source import Source
from gaussjax._src.methods.request import Status
from gaussjax._src.observations.families import Binomial
from gaussjax._src.observations.points import PointValues, read_values, without_repeats
from gaussjax._src.runs.progress import Progress
from gaussjax._src.targets.checks import require_plausible
from gaussjax._src.targets.model import Law
from gaussjax._src.targets.spec import Spec


@public
def fit(
    points: ArrayInput,
    values: ArrayInput,
    kernel: Kernel,
    *,
    nugget: ArrayInput | None = None,
    noise: ArrayInput = 0,
    covariates: ArrayInput | None = None,
    restricted: bool = False,
    warp: str | None = None,
    family: str = "gaussian",
    exposure: ArrayInput = 1,
    at_most: ArrayInput = False,
    at_least: ArrayInput = False,
    progress: bool = True,
) -> Fit:
    """Fit a kernel, a nugget and a linear trend to observations, by maximum likelihood.

    It is exact up to 2,048 observations. Beyond, its time is about linear in their number, and it
    measures its error. It warns if it does not converge, or if a parameter runs to a limit.

    Args:
        points: Where the field was observed, as for `Gaussian.from_points`.
        values: What was observed, of shape `(n,)`. Exact copies of rows are dropped, and so
            are the cells of a `Grid` that have none.
        kernel: The model, and one place to start, which may be far off. Length scales, variances,
            `Coregional` matrices and `Custom`'s parameters are fitted, through sums and products.
            Its methods `free` and `fixed` choose others.
        nugget: A variance to hold fixed, a scalar or shape `(n,)`. By default one is fitted.
        noise: A known variance of measurement beside the nugget, a scalar or shape `(n,)`.
        covariates: Shape `(n, k)` or `(n,)`, in any units; or a frame, in which text and categories
            become indicators. A constant mean is always fitted.
        restricted: Whether to maximise the restricted likelihood (REML), which allows for the
            coefficients having been fitted.
        warp: `"log"`, `"box-cox"` or `"normal-score"`, to fit the values as warped by that. The
            kernel, `nugget` and `noise` are then in warped units.
        family: `"poisson"` for counts, with a log link; or `"binomial"` for successes, with a
            logit one. The model is then in the link's units, and is fitted by expectation
            propagation (Minka 2001). With one trial a row, a nugget is not fitted.
        exposure: The time or area of each count, or its trials; a scalar or shape `(n,)`.
        at_most: Which rows are known only to be at most their value, as under a limit of
            detection; `True`, `False` or shape `(n,)`. Such rows and counts may repeat.
        at_least: Likewise, which are at least their value.
        progress: Whether a long fit shows a progress bar in a terminal or a notebook.
    """
    if is_traced(
        points, values, as_kernel(kernel), nugget, noise, covariates, exposure, at_most, at_least
    ):
        raise ValueError(
            "fit decides its work as it goes, so it cannot run under jit, vmap or grad. There, "
            "use Factor.update and Factor.log_prob."
        )
    rest = {"exposure": exposure, "at_most": at_most, "at_least": at_least}
    points, sheet, (values, nugget, noise, covariates, exposure, at_most, at_least) = (
        rows.observed_rows(
            points, values=values, nugget=nugget, noise=noise, covariates=covariates, **rest
        )
    )
    restricted = parse.as_flag("restricted", restricted)
    source = Source.of_points(points, kernel, 0).coinciding()
    held, extra = (_variances(*pair, source.dim) for pair in (("nugget", nugget), ("noise", noise)))
    found = np.array(read_values(parse.as_numbers("values", values), source.dim), float)
    counted, censored = read_family(family, found, exposure, at_most, at_least, warp)
    is_soft = (censored != 0) | (counted is not None)
    if isinstance(counted, Binomial) and counted.exposure.max() <= 1 and nugget is None:
        nugget = 0  # it would only stretch the link
    found = found if counted is None else np.zeros(source.dim)
    columns, schema = read_covariates(covariates, source.dim)
    places = jax.device_get(source.listed_places())
    observed = PointValues(places, held + extra, found, columns, np.zeros(source.dim))
    if nugget is not None:  # it refuses exact rows that contradict each other
        without_repeats(replace(observed, nugget=observed.nugget + is_soft), 0)
    kept, originals = without_copies(observed, is_soft)
    observed, censored, is_soft = take((observed, censored, is_soft), kept)
    chosen, soft = warp_for(warp, np.asarray(observed.residuals), is_soft), None
    source = source.at(observed.places, observed.nugget)
    _require_enough(observed, schema, is_value := source.is_value())
    if chosen is not None and is_value is not None and not is_value.all():
        raise ValueError("warp: a warp of the values is not that of their slopes. Leave it out.")
    if is_soft.any():
        limits = np.asarray(observed.residuals), censored, chosen
        soft = Soft.of_limits(*limits) if counted is None else Soft.of_counts(counted)
    shows_field = soft is None or require_overlap(soft, np.asarray(observed.covariates), schema)
    with in_float64(), contextlib.closing(_Bar(progress)) as bar:
        _require_valid(source)
        extra, values = extra[kept], np.asarray(observed.residuals)
        if nugget is not None:
            trace = trace_of_noise(source, np.asarray(chosen.forward(values)) if chosen else values)
            observed, extra = replace(observed, nugget=observed.nugget + trace), extra + trace
        data = Data(
            observed,
            np.asarray(source.origin),
            chosen,
            warp == "box-cox",
            restricted,
            is_value,
            soft,
        )
        if counted is None and shows_field:
            data.require_variation()
        on_host = jax.tree.map(lambda x: np.array(x) if isinstance(x, jax.Array) else x, kernel)
        parameters = Parameters(on_host, data.points, nugget is None, warp == "box-cox")
        parameters = parameters if shows_field else Parameters.none(on_host, data.points)
        maximiser, scales = Maximiser(source, data, parameters), Scales(data, parameters)
        descend, packed, searched = maximiser.search(scales, bar.count)
        bar.begin("refining")
        solution = maximiser.refine(descend, packed)
        value = solution.found.value
        sides, is_idle = standard_errors.at_limits(solution.likelihood, descend, value)
        estimates, freedom = standard_errors.estimates(solution.likelihood, value, sides, is_idle)
        fitted = _nugget(searched, value.packed)
        if soft is not None and isinstance(solution.likelihood, PropagatedLikelihood):
            soft = soft._replace(start=audited(value, solution.likelihood, solution.closer))
            data = data.given(soft.start)
            observed, extra = (
                replace(observed, nugget=data.noise),
                extra + (data.noise - observed.nugget),
            )
    _warn_of_search(solution)
    advice.warn_of_limits(parameters, value.packed, sides, scales)
    advice.warn_if_unlike(parameters, scales)
    exponent = parameters.named(EXPONENT, value.packed)
    coefficients = _coefficients(data, solution.closest, schema)
    freedom += len(coefficients) + (0 if chosen is None else chosen._freedom())
    return Fit(
        parameters.kernel_at(value.packed),
        fitted if nugget is None else held if np.ndim(nugget) else float(held[0]),
        np.array([each.value for each in coefficients]),
        -solution.closest.loss,
        replace(observed, residuals=data.values(exponent)),
        source.columns,
        schema,
        log_likelihood_error=solution.bound,
        aic=2 * (solution.closest.loss + freedom),
        warp=data.warp(exponent),
        _estimates=(*estimates, *coefficients),
        _noise=extra if extra.any() else 0.0,
        _originals=originals if len(kept) < len(originals) else None,
        _is_restricted=restricted,
        _scheme=solution.scheme,
        _sheet=sheet,
        family=family,
        _soft=soft,
    )


def _variances(name: str, value: ArrayInput | None, count: int) -> np.ndarray:
    given = parse.non_negative(name, parse.as_vector(name, 0 if value is None else value, count))
    return np.array(np.broadcast_to(given, count), float)


def _require_enough(observed: PointValues, schema: frames.Schema, is_value: Ones) -> None:
    count, columns = observed.covariates.shape
    if count < columns + 2:
        raise ValueError(
            f"values: {count} observations leave nothing to fit a kernel to, once the mean has its "
            f"{columns + 1} coefficients. Give more, or use condition."
        )
    require_independent(np.asarray(observed.covariates), True, schema, is_value)


def _require_valid(source: Source) -> None:
    """Only a user's own function can fail."""
    if not source.kernel._traits().valid:
        source, dtype = source.at(source.places, np.zeros(source.dim)), source.places.parts.dtype
        require_plausible("kernel", source, dtype)
        Law(Spec(source, source.nugget, None, None, dtype)).precise().require_valid(0)


def _nugget(likelihood: Likelihood, packed: Packed) -> float:
    """With the ridge that the likelihood had, which matters where there is no other noise."""
    if not likelihood.parameters.fits_nugget:
        return 0.0
    ridge = RIDGE_OF_NUGGET * np.median(likelihood.first_matrix(packed).diagonal())
    return likelihood.parameters.named(NUGGET, packed) + float(ridge)


def _coefficients(
    data: Data, value: Value, schema: frames.Schema
) -> list[standard_errors.FittedParameter]:
    mixing = np.array([data.basis.coefficients(row) for row in np.eye(len(data.first_fit))])
    found = (data.first_fit + value.coefficients) @ mixing
    stderr = np.sqrt(np.sum(mixing * (value.covariance @ mixing), axis=0))
    names = coefficient_names(schema, len(found))
    return list(map(standard_errors.FittedParameter, names, found, stderr))


def _warn_of_search(solution: Solution) -> None:
    if not solution.found.has_converged:
        warn(
            "fit did not converge, so its parameters may not be the likeliest. Fit again from "
            "its kernel, or with fewer free parameters.",
            ConvergenceWarning,
        )
    if solution.error > tolerance(solution.likelihood.data.count):
        warn(
            f"fit: the log-likelihood may be off by {solution.bound:,.1f}, with as many neighbours "
            "as can be afforded. Do not choose between models by less than that; for a closer "
            "one, fit a subset of the rows.",
            ConvergenceWarning,
        )


class _Bar(Progress):
    _stage, _evaluations = "searching", 0

    def begin(self, stage: str) -> None:
        self._stage, self._evaluations = stage, 0

    def count(self, loss: float) -> None:
        self._evaluations += 1
        done = round(100 * self._evaluations / (self._evaluations + 20))  # the end is not known
        self.show(lambda: Status(self._stage, done, 100, f"log-likelihood {-loss:,.1f}"))
