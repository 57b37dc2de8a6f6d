"""The interfaces through which runs see a method.

A `Method` holds options. For a request it makes a `Sampler`, which draws; a sampler that must work
before its first draw is a `BurnsIn`. Samplers keep their progress in frozen records, which they
replace and never change.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from gaussjax._src import inputs, noise, precision
from gaussjax._src.accuracy import Error
from gaussjax._src.aliases import ArrayInput, Columns, Key, Seed, Tree, Vector
from gaussjax._src.exceptions import public
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.integrand import Tally
from gaussjax._src.methods.request import Request
from gaussjax._src.pytree import has_tracer
from gaussjax._src.records import Fields, from_fields, to_fields
from gaussjax._src.targets.gaussian import Gaussian, prior_of
from gaussjax._src.targets.given import Given
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.working_precision import model_for, with_model

# Up to here a few more draws cost no more than compiling does.
CHEAP_SITES = 4096
_NO_STEPS = (
    "which init and step do not support. Use sample with a fixed amount of work, which also runs "
    "under jit."
)

Position = TypeVar("Position")  # a sampler's record of where its chains have got to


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

    _antithetic: ClassVar[bool] = True
    _default_chains: ClassVar[int] = 64
    _validity_work: ClassVar[float] = math.inf  # the entries worth reading to test a covariance
    _steps_are_short: ClassVar[bool] = False  # too short to survey a traced target at each

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @public
    def init(self, target: Gaussian, num_chains: int = 1, start: ArrayInput | None = None) -> State:
        """The first state of the pure layer, for your own `jax.lax.scan`.

        Args:
            target: The Gaussian to draw from, not a conditioned one.
            num_chains: How many independent chains to hold.
            start: Their first values, of shape `(d,)` or `(num_chains, d)`; by default the mean.
                For a singular covariance it must be a value that the target can take.
        """
        given, mean = prior_of(target, _NO_STEPS), target.mean
        if not has_tracer(given):
            model_for(given).require_valid(self._validity_work)
        shape = inputs.as_count("num_chains", num_chains), target.dim
        centred = jnp.zeros(shape, given.dtype)
        if start is not None:
            start = inputs.as_numbers("start", start)
            if start.shape not in (shape, shape[1:]):
                raise ValueError(f"start has shape {start.shape}. Give {shape[1:]} or {shape}.")
            start = precision.cast(inputs.kept("start", start, given.dtype), given.dtype)
            centred = jnp.broadcast_to(start, shape) - mean[None]
        return State(centred, mean, jnp.zeros((), np.int32))

    @public
    def step(self, key: Key, target: Gaussian, state: State) -> State:
        """Move every chain once: one index, one sweep, or one fresh draw, by the method.

        It is a pure function, so it works under `jit`, `vmap`, `scan` and `grad`. Give each call a
        fresh key. It measures no error.
        """
        given, seed = prior_of(target, _NO_STEPS), noise.seed_from(key)
        if not isinstance(state, State) or state.centred.shape[1:] != (target.dim,):
            raise ValueError("state does not fit this target. Make one with init(target).")

        def move(model: Model, seed: Seed, state: State) -> Array:
            current = state._replace(centred=state.centred.astype(model.dtype))
            return self._step(Request(model, seed, len(state.centred)), current).astype(given.dtype)

        def plainly(given: Given, seed: Seed, state: State) -> Array:
            return move(Model(given, given.dtype), seed, state)

        if self._steps_are_short and has_tracer(given):
            centred = precision.working_in(given.dtype, plainly, given, seed, state)
        else:
            centred = with_model(given, move, seed, state)
        return State(centred, target.mean, state.steps + 1)

    def _step(self, request: Request, state: State) -> Float[Array, "chains d"]:
        """The next centred values. Unless the method is a chain, they are fresh draws."""
        sampler = self._sampler(request)
        return sampler.draws(sampler.start_ready()).T

    def _repeating(self, used: "Method") -> "Method":
        """The method that repeats a run of this one, which reported the method `used`."""
        return used

    @abc.abstractmethod
    def _sampler(self, request: Request) -> "Sampler[Tree]": ...


class Status(NamedTuple):
    label: str
    done: int
    total: int
    note: str = ""
    change: str | None = None  # as in `Report`


class Report(NamedTuple):
    """What a sampler says of its first draws."""

    measure: Callable[[], Error]  # the error may have yet to be measured
    method: Method  # with its defaults and its amount of work filled in
    complaint: str | None = None  # what it fell short of
    change: str | None = None  # which method it took over from midway, and why


class Sampler(abc.ABC, Generic[Position]):
    """A method at work on a request. The host drives it, a short piece at a time."""

    position_type: type[Position]

    # An estimate's draws from each chain: without `atol`, at least with it, and in one piece.
    default_draws = 16
    least_draws = 16
    grain = 1

    def __init__(self, request: Request) -> None:
        self.request, self.model = request, request.model

    @abc.abstractmethod
    def start(self, first: int = 0, like: Position | None = None) -> Position:
        """Chains numbered from `first`. They repeat the burn-in of `like`, if given."""

    def start_ready(self) -> Position:
        """Chains that are ready to draw, by one traceable computation."""
        return self.start()

    def mean(self, position: Position) -> Vector:
        """What the draws are centred on."""
        return self.request.mean()

    @abc.abstractmethod
    def draws(self, position: Position) -> Columns:
        """The centred draws of the target, one a column."""

    @abc.abstractmethod
    def observe(self, position: Position, most: int) -> tuple[Position, Tally | None]:
        """A piece of an estimate's work, which takes up to `most` draws from each chain."""

    @abc.abstractmethod
    def report(self, position: Position) -> Report: ...

    def export(self, position: Position) -> Fields:
        """The position in a form that does not depend on devices or layout."""
        return to_fields(position)

    def restore(self, fields: Fields) -> Position:
        return from_fields(self.position_type, fields)


class BurnsIn(Sampler[Position]):
    """A sampler with work to do before its first draw."""

    @abc.abstractmethod
    def is_ready(self, position: Position) -> bool: ...

    @abc.abstractmethod
    def burn(self, position: Position) -> Position:
        """A piece of that work."""

    @abc.abstractmethod
    def status(self, position: Position) -> Status: ...

    @abc.abstractmethod
    def carry_over(self, position: Position) -> Position | None:
        """A position of a looser request as one of this, or None if its draws are too biased."""

    @abc.abstractmethod
    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> Position:
        """As `start`, but coupled to `draw(covariance)`, which gives exact draws as columns."""


def burning(sampler: Sampler[Position], position: Position) -> BurnsIn[Position] | None:
    """The sampler, if it has yet to finish a burn-in."""
    return sampler if isinstance(sampler, BurnsIn) and not sampler.is_ready(position) else None
