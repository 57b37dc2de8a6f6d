"""The interfaces through which runs see a method.

A `Method` holds options. For a request it makes a `Sampler`, which draws; a sampler that must work
before its first draw is a `BurnsIn`. Samplers keep their progress in frozen records, which they
replace and never change.
"""

import abc
import enum
import math
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import eager, engine, noise, precision
from gaussjax._src.backend.aliases import (
    ArrayInput,
    Columns,
    DType,
    Fields,
    Key,
    Numbers,
    Real,
    Seed,
    Vector,
)
from gaussjax._src.backend.exceptions import ConvergenceWarning, public, warn
from gaussjax._src.inputs import parse
from gaussjax._src.linalg.accuracy import Error
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.integrand import Tally
from gaussjax._src.methods.request import Request, Status
from gaussjax._src.roots.base import Root
from gaussjax._src.targets.gaussian import Gaussian, as_prior
from gaussjax._src.targets.hamiltonian import Mixing
from gaussjax._src.targets.model import Law, Model
from gaussjax._src.targets.noise_map import Blueprint
from gaussjax._src.targets.refinement import DEFAULT_TOL
from gaussjax._src.targets.working_precision import model_for, with_model

_NO_STEPS = (
    "which init and step do not support. Use sample with a fixed amount of work, which also runs "
    "under jit."
)

# The default warns of an error within so many times tol, rather than start on a method that would
# take over so many seconds and so many times as long, and may do no better.
_NEAR_MISS, _LONG_WAIT, _MUCH_LONGER = 2, 300.0, 10

Position = TypeVar("Position")  # a sampler's record of where its chains have got to


class Turn(enum.IntEnum):
    """When a method bids to be the default."""

    FIRST = 0  # it may offer no time at all, and the others then need no rates
    USUAL = 1
    LAST = 2  # its offer takes work, which the others' offers bound


class Offer(NamedTuple):
    """A method's bid to be the default."""

    seconds: float
    is_exact: bool = False
    is_firm: bool = False  # whether it holds however hard the target proves to be
    gives_way: bool = False  # whether it could save too little to be taken over an exact method


def is_near_enough(error: float, seconds: float, other_seconds: float) -> bool:
    """Whether the default keeps a method that has missed its `tol`, though there is another."""
    is_near = DEFAULT_TOL < error <= _NEAR_MISS * DEFAULT_TOL
    return is_near and other_seconds > max(_LONG_WAIT, _MUCH_LONGER * seconds)


class State(NamedTuple):
    """The state of the pure layer, from a method's `init` and `step`.

    Attributes:
        centred: The chains' values less the mean, of shape `(num_chains, d)`.
        mean: The target's mean.
        steps: How many steps have been taken.
    """

    centred: Float[Array, "chains d"]
    mean: Vector
    steps: Int[Array, ""]

    @property
    def values(self) -> Float[Array, "chains d"]:
        """The chains' values, of shape `(num_chains, d)`."""
        return self.centred + self.mean[..., None, :]


class Method(abc.ABC):
    """A way to draw. Each subclass is a frozen dataclass of its own options."""

    _kinds: ClassVar[dict[str, type["Method"]]] = {}  # every method, by its name in a checkpoint
    _needs_patience: ClassVar[bool] = False  # as the default, it gives up when sweeps are quicker
    _has_ridge: ClassVar[bool] = False  # which a posterior's small variances may show
    _antithetic: ClassVar[bool] = True
    _default_chains: ClassVar[int] = 64
    _validity_work: ClassVar[float] = math.inf  # the entries worth reading to test a covariance
    _turn: ClassVar[Turn] = Turn.USUAL
    _steps_are_short: ClassVar[bool] = False  # too short to survey a traced target at each

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)
        Method._kinds.setdefault(cls.__name__, cls)

    @public
    def init(self, target: Gaussian, num_chains: int = 1, start: ArrayInput | None = None) -> State:
        """The first state of the pure layer, for your own `jax.lax.scan`.

        Args:
            target: The Gaussian to draw from, not a conditioned one.
            num_chains: How many independent chains to hold.
            start: Their first values, of shape `(d,)` or `(num_chains, d)`; by default the mean.
                For a singular covariance it must be a value that the target can take.
        """
        law, spec, mean = as_prior(target, _NO_STEPS)._law, target._spec, target.mean
        if not law.is_traced:
            model_for(law).require_valid(self._validity_work)
        shape = parse.as_count("num_chains", num_chains), target.dim
        centred = jnp.zeros(shape, spec.dtype)
        if start is not None:
            start = parse.as_numbers("start", start)
            if start.shape not in (shape, shape[1:]):
                raise ValueError(f"start has shape {start.shape}. Give {shape[1:]} or {shape}.")
            start = precision.cast(parse.copy_in_range("start", start, spec.dtype), spec.dtype)
            centred = jnp.broadcast_to(start, shape) - mean[None]
        return State(centred, mean, jnp.zeros((), np.int32))

    @public
    def step(self, key: Key, target: Gaussian, state: State) -> State:
        """Move every chain once: one index, one sweep, or one fresh draw, by the method.

        It is a pure function, so it works under `jit`, `vmap`, `scan` and `grad`. Give each call a
        fresh key. It measures no error.
        """
        law, spec, seed = as_prior(target, _NO_STEPS)._law, target._spec, noise.seed_from(key)
        if not isinstance(state, State) or state.centred.shape[1:] != (target.dim,):
            raise ValueError("state does not fit this target. Make one with init(target).")

        def move(model: Model, seed: Seed, state: State) -> tuple[Array, Numbers | None]:
            current = state._replace(centred=state.centred.astype(model.dtype))
            centred, size = self._sized_step(Request(model, seed, len(state.centred)), current)
            return centred.astype(spec.dtype), size

        def plainly(law: Law, seed: Seed, state: State) -> tuple[Array, Numbers | None]:
            return move(law.model(spec.dtype, 0.0), seed, state)

        if self._steps_are_short and law.is_traced:
            centred, size = law.working_in(spec.dtype, plainly, seed, state)
        else:
            centred, size = with_model(law, move, seed, state)
        centred = centred if size is None else self._watched(centred, size)
        return State(centred, target.mean, state.steps + 1)

    def _step(self, request: Request, state: State) -> Float[Array, "chains d"]:
        """The next centred values. Unless the method is a chain, they are fresh draws."""
        sampler = self._at_work(request)
        return sampler.draws(sampler.start_ready()).T

    def _sized_step(self, request: Request, state: State) -> tuple[Array, Numbers | None]:
        """With the `traced_size` of a `Report`."""
        return self._step(request, state), None

    def _repeating(self, used: "Method") -> "Method":
        """The method that repeats a run of this one, which reported the method `used`."""
        return used

    def _traced_complaint(self, size: float) -> str | None:
        """What traced draws prove to have fallen short of, once their largest error is known."""
        return None

    def _watched(self, values: Array, size: float | Numbers) -> Array:
        """Traced draws, which will say so as the program runs if that error is too large."""
        return values

    def _obstacle(self, request: Request) -> str | None:
        """Why it does not apply, as the message of an error."""
        return None

    def _offer(self, request: Request, work: Workload) -> Offer | None:
        """None if it should not be the default for this."""
        return None

    def _root(self, model: Model, blueprint: Blueprint | None = None) -> "Built":
        """What a `Factor` holds: as it sees fit, or by the `blueprint` of an earlier one."""
        raise ValueError(
            f"method: {self!r} is a chain, and has no factor. Use Cholesky(), Vecchia(), "
            "Circulant() or Kronecker()."
        )

    def _at_work(self, request: Request) -> "Sampler[Any]":
        if obstacle := self._obstacle(request):
            raise ValueError(obstacle)
        return self._sampler(request)

    @abc.abstractmethod
    def _seconds(self, work: Workload) -> float: ...

    @abc.abstractmethod
    def _sampler(self, request: Request) -> "Sampler[Any]": ...


class Report(NamedTuple):
    """What a sampler says of its first draws."""

    measure: Callable[[], Error]  # the error may have yet to be measured
    method: Method  # with its defaults and its amount of work filled in
    complaint: str | None = None  # what it fell short of
    change: str | None = None  # which method it took over from midway, and why
    # Of a traced target: the largest error that is known at little cost, if there is a `tol`.
    traced_size: Callable[[], Numbers | None] = lambda: None
    mixing: Mixing | None = None  # of chains within limits


class Built(NamedTuple):
    root: Root  # with any noise. A posterior's may be of the observed sites too
    report: Report
    blueprint: Blueprint | None = None
    misses_nugget: Real = False  # since the blueprint had no place for it


class Sampler(abc.ABC, Generic[Position]):
    """A method at work on a request. The host drives it, a short piece at a time."""

    # An estimate's draws from each chain: without `atol`, at least with it, and in one piece.
    default_draws = 16
    least_draws = 16
    grain = 1

    def __init__(self, request: Request) -> None:
        self.request, self.model = request, request.model

    @abc.abstractmethod
    def start(self, first: int = 0, like: Position | None = None) -> Position:
        """Chains numbered from `first`. They repeat the burn-in of `like`, if given."""

    def start_ready(self, first: int = 0) -> Position:
        """Chains that are ready to draw, by one traceable computation."""
        return self.start(first)

    def at(self, position: Position) -> "Sampler[Any]":
        """The sampler whose position that is, which may have taken over from another."""
        return self

    def mean(self, position: Position) -> Vector:
        """What the draws are centred on."""
        return self.request.mean()

    def root_of(self, position: Position) -> tuple[Root, bool] | None:
        """The approximate root that it draws from, if any; and whether that has the nugget."""
        return None

    @abc.abstractmethod
    def warps(self, position: Position) -> list[Columns]:
        """The centred draws of the target, in parts that may have spare rows and columns."""

    def draws(self, position: Position) -> Columns:
        """The centred draws, one a column."""
        return eager.from_warps(self.warps(position), self.model.dim, self.request.chains)

    def values(self, position: Position) -> Float[Array, "k d"]:
        """The draws as a user gets them."""
        chains, dtype = self.request.chains, self.model.spec.dtype
        return _warps_with_mean(self.warps(position), self.mean(position), chains, dtype)

    @abc.abstractmethod
    def observe(self, position: Position, most: int) -> tuple[Position, Tally | None]:
        """A piece of an estimate's work, which takes up to `most` draws from each chain."""

    @abc.abstractmethod
    def report(self, position: Position) -> Report: ...

    @abc.abstractmethod
    def export(self, position: Position) -> Fields:
        """The position by the names of the checkpoint's format, free of devices and layout."""

    @abc.abstractmethod
    def restore(self, fields: Fields) -> Position: ...


@eager.eager(2)
def with_mean(centred: Columns, mean: Float[Numbers, " d"], dtype: DType) -> Float[Array, "k d"]:
    return (centred.T.astype(mean.dtype) + mean[None]).astype(dtype)


@engine.staged(2, 3)
def _warps_with_mean(parts: list[Columns], mean: Vector, count: int, dtype: DType) -> Array:
    return with_mean(eager.from_warps(parts, len(mean), count), mean, dtype)


class BurnsIn(Sampler[Position]):
    """A sampler with work to do before its first draw."""

    @abc.abstractmethod
    def is_ready(self, position: Position) -> bool: ...

    @abc.abstractmethod
    def burn(self, position: Position) -> Position:
        """A piece of that work."""

    @abc.abstractmethod
    def status(self, position: Position) -> Status: ...

    def shortfall(self, position: Position) -> str | None:
        """In a few words, how that work has ended short of what was asked, if it has."""
        return None

    def _missed(
        self, size: float | Numbers, tol: float, bias: float, cause: str = ""
    ) -> str | None:
        if not size <= tol:
            return f"its error stayed at {size:.1e}, above {tol:g}{cause}"
        return f"it left a bias of {bias:.1e} in h" if bias > self.request.bias_limit else None

    @abc.abstractmethod
    def carry_over(self, position: Position) -> Position | None:
        """A position of a looser request as one of this, or None if its draws are too biased."""

    @abc.abstractmethod
    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> Position:
        """As `start`, but coupled to `draw(covariance)`, which gives exact draws as columns."""


def burning(sampler: Sampler[Position], position: Position) -> BurnsIn[Position] | None:
    """The sampler, if it has yet to finish a burn-in."""
    return sampler if isinstance(sampler, BurnsIn) and not sampler.is_ready(position) else None


def warn_of(report: Report) -> None:
    if report.complaint:
        warn(report.complaint, ConvergenceWarning)
