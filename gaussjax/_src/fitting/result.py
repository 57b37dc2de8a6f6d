"""What `fit` returns."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from gaussjax._src.backend.aliases import ArrayInput
from gaussjax._src.backend.exceptions import public
from gaussjax._src.inputs import geometry, labels, parse
from gaussjax._src.kernels.base import Kernel
from gaussjax._src.kriging.trend import as_covariates
from gaussjax._src.runs.display import Summarised
from gaussjax._src.targets.gaussian import Gaussian
from gaussjax._src.targets.given import Observations


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Summarised):
    """A model fitted by maximum likelihood, from `fit`.

    Attributes:
        kernel: The kernel that was given, with its fitted parameters.
        nugget: The fitted nugget, or the one that was given.
        coefficients: The constant mean, and then one for each covariate in its own units.
        log_likelihood: At those values. Above 2,048 observations it is that of a sparse factor.
    """

    kernel: Kernel
    nugget: float | Float[np.ndarray, " n"]
    coefficients: Float[np.ndarray, " k+1"]
    log_likelihood: float
    _observations: Observations  # their residuals are from a mean of zero
    _point_names: labels.Names
    _covariate_names: labels.Names

    @public
    def posterior(self, points: ArrayInput, *, covariates: ArrayInput | None = None) -> Gaussian:
        """The field at `points`, given the data, with the coefficients' uncertainty.

        Its draws include the nugget, as new observations would; but a nugget that was given for
        each row is taken as measurement error, and left out.

        Args:
            points: As for `fit`. A frame's named columns are matched by name.
            covariates: The same covariates as in `fit`, at `points`.
        """
        seen, observed = self._observations, self._observations.places.whole()
        (_, axes), count = observed.shape, seen.covariates.shape[1]
        labels.warn_if_misaligned(points=points, covariates=covariates)
        places, names = parse.as_numbers("points", points), labels.column_names(points)
        if places.shape == (axes,):
            places, names = places[None], labels.names_of_one_row(points)
        places = labels.in_order_of(
            "points", geometry.as_points(places, axes), names, self._point_names
        )
        wanted = (
            None
            if covariates is None
            else as_covariates("covariates", covariates, len(places), self._covariate_names)
        )
        if (given := 0 if wanted is None else wanted.shape[1]) != count:
            raise ValueError(
                f"covariates: the fit has {count}, and {given} were given. Pass the same ones, at "
                "the new points."
            )
        is_shared = np.ndim(self.nugget) == 0
        prior = Gaussian.from_points(places, self.kernel, nugget=self.nugget if is_shared else 0)
        return prior.condition(
            observed,
            seen.residuals,
            noise=0 if is_shared else self.nugget,
            unknown_mean=True,
            covariates=seen.covariates if count else None,
            target_covariates=wanted,
        )

    def _rows(self) -> list[tuple[str, str]]:
        names = self._covariate_names or range(len(self.coefficients) - 1)
        labelled = ["constant", *(f"covariate {name}" for name in names)]
        with np.printoptions(precision=4, formatter={"float": "{:.4g}".format}):
            kernel = repr(_rounded(self.kernel))
        return [
            ("kernel", kernel),
            ("nugget", "as given, by row" if np.ndim(self.nugget) else f"{self.nugget:.4g}"),
            *(
                (name, f"{value:.6g}")
                for name, value in zip(labelled, self.coefficients, strict=True)
            ),
            ("log-likelihood", f"{self.log_likelihood:,.2f}"),
            ("observations", f"{len(self._observations.residuals):,}"),
        ]


def _rounded(kernel: Kernel) -> Kernel:
    return jax.tree.map(np.vectorize(lambda value: float(f"{value:.4g}")), kernel)
