"""What `fit` returns."""

import dataclasses
import functools
import math
import operator
import re
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from gaussjax._src.backend.aliases import ArrayInput
from gaussjax._src.backend.exceptions import public
from gaussjax._src.backend.pytree import cached_property, namespace, take
from gaussjax._src.fitting import validation
from gaussjax._src.fitting.blocks import Scheme, blocks_of
from gaussjax._src.fitting.data import Data
from gaussjax._src.fitting.likelihood import Likelihood
from gaussjax._src.fitting.maximiser import EXACT_OBSERVATIONS, in_float64
from gaussjax._src.fitting.parameters import Parameters, is_white
from gaussjax._src.fitting.soft_rows import Soft
from gaussjax._src.fitting.standard_errors import FittedParameter
from gaussjax._src.fitting.tiles import Tiles
from gaussjax._src.fitting.validation import CrossValidation
from gaussjax._src.fitting.warps import Warp
from gaussjax._src.inputs import frames, geometry, parse
from gaussjax._src.inputs.grid import Grid
from gaussjax._src.inputs.rows import Sheet, bridged, by_row
from gaussjax._src.kernels.base import Kernel
from gaussjax._src.kriging.conditioner import Conditioner
from gaussjax._src.kriging.trend import as_covariates
from gaussjax._src.linalg.source import Source
from gaussjax._src.observations.points import PointValues
from gaussjax._src.roots.sparse.layout import NEIGHBOURS
from gaussjax._src.runs.display import Summarised, plus_minus
from gaussjax._src.targets.gaussian import Gaussian
from gaussjax._src.targets.reach import expecting_far_sites


def coefficient_names(schema: frames.Schema, count: int) -> list[str]:
    return [
        "constant",
        *(f"covariate {name}" for name in frames.headings(schema) or range(count - 1)),
    ]


class _ByName(dict[str, Any]):
    """A covariate also goes by its bare name."""

    def __missing__(self, name: str) -> Any:
        if f"covariate {name}" not in self:
            raise KeyError(f"{name!r} was not fitted. These were: {list(self)}.")
        return self[f"covariate {name}"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Summarised):
    """A model fitted by maximum likelihood, from `fit`.

    Attributes:
        kernel: The kernel that was given, with its fitted parameters.
        nugget: The fitted nugget, or the one that was given.
        coefficients: The constant mean, and then one for each covariate in its own units.
        log_likelihood: At those values, of the data as they were given: a warp's Jacobian is in it.
        log_likelihood_error: Zero where that is exact. Else a likely bound, from how it changed as
            the neighbours were doubled. The true error is usually several times less.
        aic: Akaike's criterion; less is better. Under REML, compare it only for one trend.
        warp: None; or the warp. Its `forward(values)` and `inverse(warped)` take arrays of any
            shape, also under `jit`, `vmap` and `grad`. `inverse` keeps draws and quantiles as
            such, and turns a mean into a median.
        family: As it was given.
    """

    kernel: Kernel
    nugget: float | Float[np.ndarray, " n"]
    coefficients: Float[np.ndarray, " k+1"]
    log_likelihood: float
    _observations: PointValues  # their residuals are warped, and from a mean of zero
    _point_names: frames.Schema
    _covariate_names: frames.Schema
    # A fit from release 0.2 has these defaults.
    log_likelihood_error: float = math.nan
    aic: float = math.nan
    warp: Warp | None = None
    _estimates: tuple[FittedParameter, ...] = ()
    _noise: float | Float[np.ndarray, " kept"] = 0.0
    _originals: Int[np.ndarray, " n"] | None = None  # which observation each row is, after copies
    _is_restricted: bool = False
    _scheme: Scheme | None = None
    _sheet: Sheet = Sheet()  # noqa: RUF009
    family: str = "gaussian"
    _soft: Soft | None = None  # the rows whose observations and noise are only stand-ins

    @property
    def stderr(self) -> dict[str, Any]:
        """The standard error of each fitted parameter and coefficient, by its name as printed.

        Each has its parameter's shape. It is NaN for one that is at a limit.
        """
        found = ((each.name, np.array(each.stderr)) for each in self._estimates)
        return _ByName((name, own if own.ndim else float(own)) for name, own in found)

    @cached_property
    def _conditioner(self) -> Conditioner:
        """At the observations' own places. Every posterior shares its factor."""
        points = frames.Table(self._observations.places.whole(), self._point_names)
        source = Source.of_points(points, self.kernel, 0)
        seen = dataclasses.replace(self._observations, places=source.places)
        return Conditioner(source, source.places.parts.dtype, seen)

    def _known(self) -> Float[np.ndarray, " kept"]:
        """Each observation's variance beyond the kernel's."""
        seen = self._observations
        if np.ndim(self.nugget):
            return np.asarray(seen.nugget, float)
        return np.zeros(len(seen.residuals)) + self.nugget + self._noise

    @public
    def posterior(
        self, points: ArrayInput, *, covariates: ArrayInput | None = None, nugget: bool = True
    ) -> Gaussian:
        """The field at `points`, given the data, with the coefficients' uncertainty.

        It is in warped units, or the link's. `noise`, and a nugget that was given for each row, are
        taken as measurement error, and left out.

        Args:
            points: As for `fit`. A frame's columns and a `Grid`'s axes are matched by name.
            covariates: The same covariates as in `fit`, at `points`; on a `Grid`, rasters too.
                Results are NaN at the cells that lack any.
            nugget: Whether draws include the nugget, as new observations would. `False` gives the
                field without it, and without any `Nugget` term that no two observations share.
        """
        seen = self._observations
        (covariates,), count = by_row(points, covariates=covariates), seen.covariates.shape[1]
        places, order = self._places(points)
        wanted, rows = None, places.size if isinstance(places, Grid) else len(places.values)
        if covariates is not None:
            is_void = None
            if isinstance(places, Grid):
                covariates, is_void = bridged("covariates", covariates, rows)
            wanted = as_covariates("covariates", covariates, rows, self._covariate_names)
            if is_void is not None:
                wanted = namespace(wanted).where(is_void[:, None], np.nan, wanted)
        if (given := 0 if wanted is None else wanted.shape[1]) != count:
            raise ValueError(
                f"covariates: the fit has {count}, and {given} were given. Pass the same ones, at "
                "the new points."
            )
        kernel, shared, noise = self.kernel, 0.0, self._known()
        if not parse.as_flag("nugget", nugget):
            kernel, white = _without_white(kernel, np.asarray(seen.places.whole()))
            noise = noise + white
        elif not np.ndim(self.nugget):
            shared, noise = float(self.nugget), np.asarray(self._noise)
        if order != sorted(order):
            kernel = kernel if kernel._traits().isotropic else kernel.on(*order)
            seen = dataclasses.replace(seen, places=take(seen.places, np.s_[:, np.argsort(order)]))
        prior = Gaussian.from_points(places, kernel, nugget=shared)
        prior._row_labels = Sheet.of(points).labels
        if kernel is self.kernel and not prior._law.is_traced:
            self._conditioner.at(prior._law.conditioner)
        return self._given(prior, wanted, seen, noise)

    def _places(self, points: ArrayInput) -> tuple[Grid | frames.Table, list[int]]:
        """The points, and which of their columns each of the fit's is. A grid stays one."""
        names, axes = self._point_names, self._observations.places.parts.shape[1]
        if not isinstance(points, Grid) or len(points.shape) != axes:
            return geometry.points_like(points, axes, names), list(range(axes))
        geometry.points_like(points._outline(), axes, names)  # it checks their names and kinds
        own, wanted = list(points.axes), frames.labels_of(names) or ()
        is_named = set(own) == set(wanted)
        return points, [own.index(str(x)) for x in wanted] if is_named else list(range(axes))

    def _given(
        self, prior: Gaussian, wanted: Any, seen: PointValues, noise: np.ndarray
    ) -> Gaussian:
        def named(covariates: Any) -> frames.Table | None:
            return frames.Table(covariates, self._covariate_names) if seen.covariates.size else None

        return prior.condition(
            frames.Table(seen.places.whole(), self._point_names),
            seen.residuals,
            noise=noise,
            unknown_mean=True,
            covariates=named(seen.covariates),
            target_covariates=named(wanted),
        )

    @public
    def cross_validate(self, folds: ArrayInput | None = None) -> CrossValidation:
        """Predict each row from the others, with the same kernel and the trend estimated again.

        The result has `mean` and `variance` for each row, in warped units; `rmse`; `crps`;
        `log_score`; and `cover`, the share of the values in their 95 % intervals. The stand-ins
        for other counts and limits are held.

        Args:
            folds: By default each row is left out alone. A count leaves out each of so many random
                folds, the same on every call. A label for each row leaves out the rows of each
                label together, such as a whole station's.
        """
        seen = dataclasses.replace(self._observations, nugget=self._known())
        count = len(seen.residuals)
        originals = np.arange(count) if self._originals is None else self._originals
        (folds,) = self._sheet.read(folds=folds)
        numbers = validation.read_folds(folds, originals)
        scheme = self._scheme or Scheme(None if count <= EXACT_OBSERVATIONS else NEIGHBOURS)
        own, values = self._conditioner.prior, np.asarray(seen.residuals)
        data = Data(seen, np.asarray(own.source.origin), is_value=own.source.is_value())
        if validation.has_closed_form(numbers, scheme.neighbours is None):
            with in_float64():
                fixed = Parameters.none(self.kernel, data.points)
                tiles, blocks = Tiles(fixed, own.source.kernel), blocks_of(own, scheme)
                found = validation.in_closed_form(Likelihood(data, fixed, tiles, blocks), numbers)
        else:
            found = validation.by_kriging(functools.partial(self._krige, seen), values, numbers)
        scores = validation.scored(values, *found, data.is_informative, originals)
        return (
            scores
            if self._soft is None
            else validation.rescored(scores, values, self._soft, originals)
        )

    def _krige(self, seen: PointValues, is_left_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wanted, rest = take(seen, is_left_out), take(seen, ~is_left_out)
        points = frames.Table(wanted.places.whole(), self._point_names)
        prior = Gaussian.from_points(points, self.kernel)
        with expecting_far_sites():
            field = self._given(prior, wanted.covariates, rest, np.asarray(rest.nugget))
        return np.asarray(field.mean), np.asarray(field.variance) + np.asarray(wanted.nugget)

    def _rows(self) -> list[tuple[str, str]]:
        with np.printoptions(precision=4, formatter={"float": "{:.4g}".format}):
            text = repr(_rounded(self.kernel))
        rows = [("kernel", re.sub(r"(?<=[\d\]])\s+(?=[-\d\[])", ", ", text))]  # to paste back
        if self._soft is not None:
            kind = (
                f"{len(self._soft.rows):,} censored" if self.family == "gaussian" else self.family
            )
            rows.append(("rows", f"{kind}, by expectation propagation"))
        if self.warp is not None:
            rows.append(("warp", repr(self.warp)))
        fitted = [(each.name, _described(each)) for each in self._estimates]
        if not fitted:
            names = coefficient_names(self._covariate_names, len(self.coefficients))
            fitted = [(name, f"{x:.6g}") for name, x in zip(names, self.coefficients, strict=True)]
        if "nugget" not in dict(fitted):
            held = "as given, by row" if np.ndim(self.nugget) else f"{self.nugget:.4g}"
            fitted.insert(len(fitted) - len(self.coefficients), ("nugget", held))
        likelihood = f"{self.log_likelihood:,.2f}"
        if self.log_likelihood_error > 0:
            likelihood += f", to within about {self.log_likelihood_error:.2g}"
        rows += [*fitted, ("log-likelihood", likelihood + ", restricted" * self._is_restricted)]
        rows += [("AIC", f"{self.aic:,.2f}")] * math.isfinite(self.aic)
        return [*rows, ("observations", f"{len(self._observations.residuals):,}")]


def _without_white(kernel: Kernel, points: Float[np.ndarray, "n q"]) -> tuple[Kernel, Any]:
    """The kernel less the terms that are mere noise at these points, and their variance there."""
    white, rest = list[Kernel](), list[Kernel]()
    for term in kernel._terms():
        (white if is_white(term._leaves(points.shape[1]), points) else rest).append(term)
    if not white or not rest:
        return kernel, 0.0
    noise = Gaussian.from_points(points, functools.reduce(operator.add, white)).variance
    return functools.reduce(operator.add, rest), np.asarray(noise, float)


def _described(estimate: FittedParameter) -> str:
    def text(value: np.ndarray, stderr: np.ndarray) -> str:
        if np.ndim(value):
            return f"[{', '.join(map(text, value, stderr))}]"
        return f"{value:.4g}" if np.isnan(stderr) else plus_minus(float(value), float(stderr))

    note = f" ({estimate.note}, so no standard error)" if estimate.note else ""
    return text(estimate.value, estimate.stderr) + note


def _rounded(kernel: Kernel) -> Kernel:
    def rounded(leaf: Kernel) -> Kernel:
        for name in (parameter.name for parameter in leaf._parameters):
            if (value := leaf._value(name)) is not None:
                leaf = leaf._with(name, np.vectorize(lambda x: float(f"{x:.4g}"))(value))
        return leaf

    return kernel._rebuilt(rounded)
