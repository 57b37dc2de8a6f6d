"""What `sample` and `estimate` return."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from gaussjax._src.backend import meshes
from gaussjax._src.backend.aliases import Count, DType, FilePath, Real
from gaussjax._src.backend.exceptions import ConvergenceWarning, optional, public, warn
from gaussjax._src.backend.memo import at_once
from gaussjax._src.backend.pytree import cached_property, concretely, has_tracer
from gaussjax._src.inputs import parse
from gaussjax._src.linalg.accuracy import Error
from gaussjax._src.methods.base import Method, Position, Report, Sampler
from gaussjax._src.methods.integrand import OutputShape
from gaussjax._src.runs import display
from gaussjax._src.runs.segments import RHAT_DRAWS, Moments, standard_error
from gaussjax._src.targets.hamiltonian import Mixing
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.moments import variance_of
from gaussjax._src.targets.working_precision import Blur, blur


class Result(display.Summarised):
    _measure: Callable[[], Error] | None = None  # a copy has only the figures, as for `_go_on`
    _change: str | None = None  # of method, midway
    mixing: Mixing | None = None

    def _method_rows(self, method: Method) -> list[tuple[str, str]]:
        rows = display.method_rows(method, self._change)
        return rows if self.mixing is None else [*rows, ("chains", str(self.mixing))]

    @cached_property
    def error(self) -> Error:
        if (measure := self._measure) is None:  # another thread has just finished
            return self.error
        error = vars(self).setdefault("error", measure())
        self._measure = None  # it may hold a large factor
        return error


@jax.tree_util.register_pytree_node_class
class Samples(Result):
    """Draws from `sample`. `numpy.asarray(draws)` gives the values, and it is a pytree.

    Attributes:
        values: The draws, of shape `(num_samples, d)`.
        error: An `Error`: how far their covariance is from the target's.
        method: The method used, with its amount of work filled in.
        precision: The dtype that the work was done in.
        mixing: For a `Truncated`, a `Mixing`; `error` is then that given the limited values.
    """

    _traced_size: Real | None = None  # as in `Report`
    _blanks: Count | None = None  # how many values are NaN by right, at a grid's void cells

    def __init__(
        self,
        values: Float[Array, "n d"],
        measure: Callable[[], Error],
        method: Method,
        working_bytes: Count,
        change: str | None = None,
    ) -> None:
        self._values, self._measure, self.method = values, measure, method
        self._bytes, self._was_traced, self._change = working_bytes, False, change

    @property
    def precision(self) -> np.dtype:
        return np.dtype(f"f{np.max(self._bytes)}")

    @property
    def values(self) -> Float[Array, "n d"]:
        # Traced code cannot raise, so its draws are checked when they come out.
        if (
            self._was_traced
            and isinstance(self._values, jax.Array)
            and not has_tracer(self._values)
        ):
            with concretely():
                blanks = 0 if self._blanks is None else np.sum(self._blanks)
                if jnp.count_nonzero(~jnp.isfinite(self._values)) > blanks:
                    raise ValueError(
                        "The draws are not finite: a traced parameter is invalid, or the "
                        "covariance is indefinite, or is singular under Cholesky. Make the same "
                        "call outside jit and vmap to learn which."
                    )
                size = np.max([self.error.max, self.error.local])
                if complaint := self.method._traced_complaint(float(size)):
                    warn(complaint, ConvergenceWarning)
            self._was_traced = False
        if self._traced_size is not None:  # the bare array may be all that leaves the trace
            self._values = self.method._watched(self._values, self._traced_size)
            self._traced_size = None
        return self._values

    def tree_flatten(self) -> tuple[tuple[Array, Error, Count, Count | None], Method]:
        size = np.int32(self._bytes) if isinstance(self._bytes, int) else self._bytes
        return (self._values, self.error, size, self._blanks), self.method

    @classmethod
    def tree_unflatten(cls, method: Method, children: tuple[Any, ...]) -> "Samples":
        samples = object.__new__(cls)
        samples._values, samples.error, samples._bytes, samples._blanks = children
        samples.method, samples._was_traced = method, True
        return samples

    def __array__(self, dtype: DType | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self._values)

    def _rows(self) -> list[tuple[str, str]]:
        shape, dtype = np.shape(self._values), getattr(self._values, "dtype", "")
        is_known = isinstance(self._bytes, int | np.integer | Array) and not has_tracer(self._bytes)
        return [
            ("values", f"shape {shape}, {dtype}"),
            *([("precision", str(self.precision))] if is_known else []),
            ("error", str(self.error)),
            *self._method_rows(self.method),
        ]


class Estimate(Result):
    """An estimate of `E[h(X)]`, from `estimate`. Figures are float64, shaped as `h`'s result is.

    Attributes:
        value: The mean of `chain_means`.
        stderr: Its standard error, from the spread of the independent chains.
        chain_means: Each chain's mean of `h`, along a new first axis.
        draws_per_chain: How many draws each mean is of. An antithetic pair counts as one.
        rhat: Split R-hat; near 1 when the chains agree. If they have under 4 draws, reading it
            runs them on that far, without changing this estimate.
        error: An `Error`, for the first draw that counts. Later draws are closer.
        method: The method used, with its amount of work filled in.
        precision: The dtype that the work was done in.
        mixing: For a `Truncated`, a `Mixing`; `error` is then that given the limited values.
    """

    _go_on: Callable[..., "Estimate"] | None = None

    def __init__(
        self,
        moments: Moments,
        layout: OutputShape,
        measure: Callable[[], Error],
        method: Method,
        precision: np.dtype,
        go_on: Callable[..., "Estimate"],
        change: str | None = None,
    ) -> None:
        self._change = change
        self._moments, self._layout, self._measure = moments, layout, measure
        self._go_on = go_on
        means, self.precision = moments.total().mean, precision
        self.value = layout.unflatten(means.mean(0))
        self.stderr = layout.unflatten(standard_error(means))
        self.chain_means = layout.unflatten(means)
        self.draws_per_chain, self._chains, self.method = moments.draws, len(means), method

    def _has_rhat(self) -> bool:
        return len(self._moments.finished()) >= 2 and self.draws_per_chain >= RHAT_DRAWS

    @cached_property
    @public
    def rhat(self) -> Any:
        if self._has_rhat():
            return self._layout.unflatten(self._moments.split_rhat())
        assert self._go_on is not None
        return self._go_on(draws=max(RHAT_DRAWS, 2 * self._moments.size)).rhat

    @public
    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of a Student confidence interval over the chains."""
        width = scipy.special.stdtrit(self._chains - 1, (1 + parse.as_level(level)) / 2)
        return (
            jax.tree.map(lambda value, stderr: value - width * stderr, self.value, self.stderr),
            jax.tree.map(lambda value, stderr: value + width * stderr, self.value, self.stderr),
        )

    def refine(
        self, atol: float, *, progress: bool = True, checkpoint: FilePath | None = None
    ) -> "Estimate":
        """A new estimate that goes on from this one until its standard error is at most `atol`.

        The draws so far are kept, unless their burn-in is too short for the new `atol`.
        `progress` and `checkpoint` are as for `estimate`.
        """
        if self._go_on is None:
            raise ValueError(
                "This estimate was copied or unpickled, so its chains are gone. Refine the "
                "original, or run estimate again."
            )
        atol = parse.as_positive_float("atol", atol)
        return self._go_on(atol=atol, progress=progress, checkpoint=checkpoint)

    def to_arviz(self) -> Any:
        """The values of `h` as the posterior group of ArviZ's container; needs the `arviz` extra.

        A long chain is given as up to 64 means of equal, consecutive segments.
        """
        arviz = optional("arviz", "to_arviz")
        segments = self._moments.finished() or self._moments.segments
        values = self._layout.unflatten(np.stack([segment.mean for segment in segments], axis=1))
        posterior = dict(zip(self._layout.names(), jax.tree.leaves(values), strict=True))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*chain.*draw")  # short chains look transposed
            if arviz.__version__.startswith("0."):
                return arviz.from_dict(posterior=posterior)
            return arviz.from_dict({"posterior": posterior})

    def _rows(self) -> list[tuple[str, str]]:
        figures = map(jax.tree.leaves, (self.value, self.stderr))
        rows = display.value_rows(self._layout.names(), *figures)
        rows.append(("draws", f"{self._chains} chains × {self.draws_per_chain:,}"))
        if self._has_rhat():
            worst = max(np.max(leaf, initial=0) for leaf in jax.tree.leaves(self.rhat))
            rows.append(("rhat", f"{worst:.3f}"))
        return [
            *rows,
            ("precision", str(self.precision)),
            ("error", str(self.error)),
            *self._method_rows(self.method),
        ]


def blur_of(model: Model, is_centred: bool = False) -> Blur:
    """Draws that are used centred do not suffer from a large mean."""
    with at_once():
        sketch = model.sketch()
        mean = np.zeros(sketch.dim) if is_centred else model.rough_mean(model.law.sketch()[1])
        return blur(sketch, mean, lambda: np.asarray(variance_of(sketch)))


def outcome(sampler: Sampler[Position], position: Position, is_centred: bool = False) -> Report:
    report, rounding = sampler.report(position), blur_of(sampler.at(position).model, is_centred)
    complaint = " ".join(filter(None, [rounding.complaint, report.complaint]))
    measure = functools.partial(_measure, report.measure, rounding.local)
    return report._replace(measure=measure, complaint=complaint or None)


def _measure(measure: Callable[[], Error], least_local: float) -> Error:
    with meshes.outside_user_mesh(), at_once():
        error = measure()
    return error._replace(local=max(error.local, least_local))
