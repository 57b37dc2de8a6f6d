"""The paper's estimator of a chain's mean square error, from its last appendix."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from gaussjax._src.backend import meshes, noise, precision
from gaussjax._src.backend.aliases import Columns, Key, TestFunction
from gaussjax._src.backend.exceptions import public
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.base import BurnsIn, Method, Position, Sampler
from gaussjax._src.methods.choice import as_method
from gaussjax._src.methods.request import Stream
from gaussjax._src.roots.dense import exact_draws, require_room
from gaussjax._src.runs import display
from gaussjax._src.runs.driver import drive
from gaussjax._src.runs.estimate import EstimateJob, go_on, make_request
from gaussjax._src.runs.results import Estimate
from gaussjax._src.targets.gaussian import Gaussian, as_gaussian


@dataclasses.dataclass(frozen=True, repr=False)
class MSEStudy(display.Summarised):
    """The error of one chain's average of `h`, from `mse_study`; shaped as `h`'s result is.

    Attributes:
        value: The mean of the chains' averages.
        bias: Their mean gap to the coupled chains, whose averages are unbiased.
        variance: The variance of one chain's average.
        rmse: `sqrt(variance + bias²)`.
        method: The method used, with its amount of work filled in.
    """

    value: Any
    bias: Any
    variance: Any
    rmse: Any
    method: Method

    def _rows(self) -> list[tuple[str, str]]:
        def text(figure: Any) -> str:
            return np.array2string(np.asarray(figure), precision=4, threshold=6)

        names = ("value", "bias", "variance", "rmse")
        rows = [
            (name, ", ".join(map(text, jax.tree.leaves(getattr(self, name))))) for name in names
        ]
        return [*rows, ("method", repr(self.method))]


@public
def mse_study(
    key: Key,
    target: Gaussian,
    h: TestFunction,
    *,
    method: Method,
    num_chains: int = 100,
    progress: bool = True,
) -> MSEStudy:
    """Measure the bias and the variance of one chain's average of `h`.

    Each chain is run twice on the same indices and noise: from the mean, and from an exact
    Cholesky draw. So `d` must be small enough to factorise. As in the paper, no antithetic pairs
    are used.

    Args:
        key: A JAX random key.
        target: The law of `X`.
        h: As for `estimate`.
        method: A `Coordinate`, a `Sweep` or a `Vecchia`, run as `estimate` runs it without `atol`.
            `Vecchia` is coupled to the dense factor in its own order.
        num_chains: How many pairs of chains.
        progress: As for `sample`.
    """
    if as_method(method) is None:
        raise ValueError(
            "method must be the Coordinate, the Sweep or the Vecchia to study, not None."
        )
    request = make_request(key, as_gaussian(target), h, method, num_chains, antithetic=False)
    if request.model.spec.linear is not None:
        raise ValueError("target has linear data, which no chain is coupled to. Study its prior.")
    dim = request.model.dim + request.model.observations
    require_room("target: mse_study's exact start", dim, np.float64)

    def draw(covariance: Covariance) -> Columns:
        seed = request.stream(Stream.START)
        return exact_draws(
            covariance, noise.normal_matrix(seed, dim, request.chains, covariance.dtype)
        )

    def run(sampler: Sampler[Position], position: Position, is_quiet: bool) -> Estimate:
        job = EstimateJob(sampler, None, functools.partial(go_on, method), is_quiet)
        return drive(job, job.start(position), progress, None)

    with precision.scope(), meshes.outside_user_mesh():
        sampler = method._at_work(request)
        plain = exact = run(sampler, sampler.start(), is_quiet=False)
        if isinstance(sampler := method._repeating(plain.method)._at_work(request), BurnsIn):
            exact = run(sampler, sampler.start_exactly(draw), is_quiet=True)

    bias = jax.tree.map(np.subtract, plain.value, exact.value)
    variance = jax.tree.map(lambda means: means.var(0, ddof=1), plain.chain_means)
    rmse = jax.tree.map(lambda spread, gap: np.sqrt(spread + gap**2), variance, bias)
    return MSEStudy(plain.value, bias, variance, rmse, plain.method)
