"""`fit`: reading the data, and leading the search from likelihood to likelihood."""

import contextlib
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gaussjax._src.backend import meshes, precision
from gaussjax._src.backend.aliases import ArrayInput
from gaussjax._src.backend.exceptions import ConvergenceWarning, public, warn
from gaussjax._src.backend.pytree import is_traced
from gaussjax._src.fitting.likelihood import ROOT, Data, Likelihood
from gaussjax._src.fitting.parameters import (
    Packed,
    describe_limits,
    pack,
    roles_of,
    scales_of,
    unpack,
)
from gaussjax._src.fitting.result import Fit
from gaussjax._src.fitting.search import Found, Optimiser
from gaussjax._src.inputs import labels, parse
from gaussjax._src.kernels.base import Kernel, as_kernel
from gaussjax._src.kriging.trend import as_covariates, basis_of, require_independent
from gaussjax._src.linalg.pairs import Space, are_alike
from gaussjax._src.methods.base import Status
from gaussjax._src.roots.sparse.layout import NEIGHBOURS
from gaussjax._src.runs.progress import Progress
from gaussjax._src.targets.checks import require_plausible
from gaussjax._src.targets.conditioning import read_values, without_repeats
from gaussjax._src.targets.given import Given, Observations, Source
from gaussjax._src.targets.model import Law

EXACT_OBSERVATIONS = 2048
_ROUGH_NEIGHBOURS, _ROUGH_BLOCKS = 48, 768
_MOST_PLANS = 4


@public
def fit(
    points: ArrayInput,
    values: ArrayInput,
    kernel: Kernel,
    *,
    nugget: ArrayInput | None = None,
    covariates: ArrayInput | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a kernel, a nugget and a linear trend to observations, by maximum likelihood.

    It is exact up to 2,048 observations, and takes time about linear in their number beyond. It
    warns if it does not converge, or if a parameter runs to a limit.

    Args:
        points: Where the field was observed, as for `Gaussian.from_points`.
        values: What was observed, of shape `(n,)`.
        kernel: The model, and where to start, which may be far off. Length scales, variances and
            `Coregional` matrices are fitted, through sums and products; all else stays as given.
        nugget: A variance to hold fixed, a scalar or shape `(n,)`. By default one is fitted.
        covariates: Shape `(n, k)` or `(n,)`, in any units. A constant mean is always fitted.
        progress: Whether a long fit shows a progress bar in a terminal or a notebook.
    """
    if is_traced(points, values, as_kernel(kernel), nugget, covariates):
        raise ValueError(
            "fit decides its work as it goes, so it cannot run under jit, vmap or grad. There, "
            "use Factor.update and Factor.log_prob."
        )
    labels.warn_if_misaligned(points=points, values=values, nugget=nugget, covariates=covariates)
    with contextlib.ExitStack() as stack:
        stack.enter_context(meshes.outside_user_mesh())
        if not precision.has_float64():  # a likelihood sums the rounding of every observation
            stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
        source = Source.of_points(points, kernel, 0 if nugget is None else nugget)
        observed = _read(source, values, covariates)
        stack.enter_context(precision.scope())
        bar = stack.enter_context(contextlib.closing(Progress(progress)))
        problem = _Problem(source, observed, nugget is None, bar)
        packed, loss, coefficients = problem.solve()
        fitted = unpack(kernel, problem.axes, packed)[0]
        fitted = jax.tree.map(lambda x: np.array(x) if isinstance(x, Array) else x, fitted)
    given = (
        None
        if nugget is None
        else np.asarray(source.nugget if np.ndim(nugget) else source.nugget[0], float)
    )
    kept = float(np.exp(packed[-1])) if given is None else given if given.ndim else float(given)
    return Fit(
        fitted, kept, coefficients, -loss, observed, source.columns, labels.column_names(covariates)
    )


def _read(source: Source, values: ArrayInput, covariates: ArrayInput | None) -> Observations:
    count, dtype = source.dim, source.places.parts.dtype
    require_plausible("kernel", source, dtype)
    Law(Given(source, source.nugget, None, None, dtype)).precise().require_valid(0)
    found = np.array(read_values(parse.as_numbers("values", values), count), float)
    columns = (
        np.zeros((count, 0))
        if covariates is None
        else np.asarray(as_covariates("covariates", covariates, count))
    )
    names = labels.column_names(covariates)
    if count < columns.shape[1] + 2:
        raise ValueError(
            f"values: {count} observations leave nothing to fit a kernel to, once the mean has its "
            f"{columns.shape[1] + 1} coefficients. Give more, or use condition."
        )
    require_independent(columns, True, names)
    return Observations(source.places, source.nugget, found, columns, np.zeros(count))


class _Problem:
    def __init__(
        self, source: Source, observed: Observations, fits_nugget: bool, bar: Progress
    ) -> None:
        points = np.asarray(observed.places.whole())
        if not fits_nugget:
            observed = without_repeats(observed, 0)
            source = source.at(observed.places, observed.nugget)
        values, covariates = np.asarray(observed.residuals), np.asarray(observed.covariates)
        self.axes = points.shape[1]
        self.source, self.basis = source, basis_of(covariates, has_constant=True)
        columns = np.asarray(self.basis.columns(covariates))
        self.first_fit = columns.T @ values
        residuals = values - columns @ self.first_fit
        if not residuals.std() > 1e-13 * np.abs(values).max():
            raise ValueError(
                "values are constant, or exactly linear in the covariates, so nothing is left "
                "for a kernel to explain. Check that they are the right column."
            )
        covariance = source.covariance(precision.WIDE)
        nugget = jnp.ones(source.dim) if fits_nugget else covariance.nugget
        table = jnp.asarray(np.column_stack([columns, residuals]))
        self.data = Data(
            source.kernel._cast(precision.WIDE), covariance.places, nugget, table, fits_nugget
        )

        kinds, variance = roles_of(source.kernel, self.axes), float(residuals.var())
        scales = scales_of(source.kernel, points)
        self.search = Optimiser(
            kinds, scales, (kinds != "nugget") | fits_nugget, variance, self._show
        )
        prior = float(np.mean(covariance.diagonal())) or variance
        self.start = pack(source.kernel, self.axes, variance / 20)
        self.start[:-1] += scales.stretches[:-1] * np.log(variance / prior)
        self._bar, self._label, self._evaluations = bar, "starting", 0

    def _show(self, loss: float) -> None:
        self._evaluations += 1
        done = self._evaluations  # the end is not known, so the bar only draws near it
        self._bar.show(
            lambda: Status(
                self._label, round(100 * done / (done + 10)), 100, f"log-likelihood {-loss:,.1f}"
            )
        )

    def _begin(self, label: str) -> None:
        self._label, self._evaluations = label, 0

    def _space(self, packed: Packed) -> Space:
        return replace(self.source, kernel=unpack(self.source.kernel, self.axes, packed)[0]).space()

    def _rough(self, space: Space) -> Likelihood:
        is_small = self.source.dim <= ROOT
        return Likelihood(self.data, space, None if is_small else _ROUGH_NEIGHBOURS, _ROUGH_BLOCKS)

    def _has_moved(self, space: Space, packed: Packed) -> bool:
        """Whether the anisotropy is no longer that which the neighbours were chosen for."""
        if self.source.dim <= ROOT or self.source.kernel._traits().isotropic:
            return False
        now = self._space(packed).views
        return len(now) != len(space.views) or not all(map(are_alike, now, space.views))

    def solve(self) -> tuple[Packed, float, np.ndarray]:
        space = self._space(self.start)
        rough, found = self._rough(space), Found(self.start, np.inf, True)
        if not self.search.is_free.any():
            return self._finish(self._close(space, rough), found)
        starts = self.search.starts(rough, self.start)
        limits = self.search.limits(starts[0])
        if self._has_moved(space, starts[0]):
            rough = self._rough(space := self._space(starts[0]))
        self._begin("searching")
        found = min(
            (self.search.descend(rough, start, limits) for start in starts), key=lambda x: x.loss
        )
        for _ in range(_MOST_PLANS):
            if not self._has_moved(space, found.packed):
                break
            rough = self._rough(space := self._space(found.packed))
            found = self.search.descend(rough, found.packed, limits)

        self._begin("refining")
        curvature = self.search.curvature(rough, found.packed)
        tolerance = (
            1e-7
            if self.source.dim <= ROOT
            else 1e-4
            if self.source.dim <= EXACT_OBSERVATIONS
            else 1e-2
        )
        for _ in range(2):
            close = self._close(space := self._space(found.packed), rough)
            found = self.search.polish(close, found.packed, limits, curvature, tolerance)
            if self.source.dim <= EXACT_OBSERVATIONS or not self._has_moved(space, found.packed):
                break
        result = self._finish(close, found)
        self._warn(found, self.search.at_limits(close, found, limits, curvature))
        return result

    def _close(self, space: Space, rough: Likelihood) -> Likelihood:
        if self.source.dim <= ROOT:
            return rough
        return Likelihood(
            self.data, space, None if self.source.dim <= EXACT_OBSERVATIONS else NEIGHBOURS
        )

    def _finish(self, close: Likelihood, found: Found) -> tuple[Packed, float, np.ndarray]:
        value = close.value(found.packed)
        if not np.isfinite(value.loss):
            raise ValueError(
                "kernel: its likelihood is not finite at any parameters that were tried. Check "
                "that it is valid on these points."
            )
        return (
            found.packed,
            value.loss,
            self.basis.coefficients(self.first_fit + value.coefficients),
        )

    def _warn(self, found: Found, stuck: list[tuple[int, str]]) -> None:
        if not found.has_converged:
            warn(
                "fit did not converge, so its parameters may not be the likeliest. Fit again from "
                "its kernel, or with fewer terms; a very smooth kernel may need a fixed nugget.",
                ConvergenceWarning,
            )
        if stuck:
            warn(
                describe_limits(self.search.kinds, found.packed, stuck),
                ConvergenceWarning,
            )
