"""The one interface through which `sample` and `estimate` see a method."""

import abc
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from gaussjax._src import inputs, noise
from gaussjax._src.accuracy import Error
from gaussjax._src.exceptions import not_positive_semidefinite
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.integrand import Integrand, Tally
from gaussjax._src.pytree import has_tracer
from gaussjax._src.targets.gaussian import Gaussian, model_of
from gaussjax._src.targets.model import Model

# Where a set of chains has got to: numbers and arrays by name, replaced and never changed.
Position = dict[str, Any]

# No draw of a valid covariance comes near this many standard deviations.
_WILDEST_DRAW = 100


class Stream(enum.IntEnum):
    """The independent uses of a seed. Checkpoints rely on these numbers."""

    BLOCKS = 0
    STEPS = 1
    NUGGET = 2
    PILOT = 3
    PILOT_NUGGET = 4
    INDICES = 5
    START = 6


class Request(NamedTuple):
    """What is asked of a set of chains. With no `integrand`, it is one draw from each."""

    model: Model
    seed: Array
    chains: int
    mesh: Mesh | None = None
    integrand: Integrand | None = None
    bias_limit: float | None = None

    def stream(self, stream: Stream, *path: Any) -> Array:
        return noise.derive(self.seed, int(stream), *path)


class Status(NamedTuple):
    label: str
    done: int
    total: int
    note: str = ""


class State(NamedTuple):
    """The state of the pure layer, from a method's `init` and `step`.

    Attributes:
        centred: The chains' values less the mean, of shape `(num_chains, d)`.
        mean: The target's mean.
        steps: How many steps have been taken.
    """

    centred: Array
    mean: Array
    steps: Array

    @property
    def values(self) -> Array:
        """The chains' values, of shape `(num_chains, d)`."""
        return self.centred + self.mean[..., None, :]


class Method(abc.ABC):
    """A way to draw. Each subclass is a frozen dataclass of its own options."""

    _antithetic: ClassVar[bool] = True
    _default_chains: ClassVar[int] = 64

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def init(self, target: Gaussian, num_chains: int = 1, start: Any = None) -> State:
        """The first state of the pure layer, for your own `jax.lax.scan`.

        Args:
            target: The Gaussian to draw from, not a conditioned one.
            num_chains: How many independent chains to hold.
            start: Their first values, of shape `(d,)` or `(num_chains, d)`; by default the mean.
                For a singular covariance it must be a value that the target can take.
        """
        model = _unconditioned(target)
        model.require_valid()
        shape = inputs.as_count("num_chains", num_chains), model.dim
        centred = jnp.zeros(shape, model.dtype)
        if start is not None:
            start = inputs.as_numbers("start", start)
            if start.shape not in (shape, shape[1:]):
                raise ValueError(f"start has shape {start.shape}. Give {shape[1:]} or {shape}.")
            start = jnp.broadcast_to(inputs.to_device("start", start, model.dtype), shape)
            centred = start - model.mean()[None]
        return State(centred, model.mean(), jnp.zeros((), np.int32))

    def step(self, key: Any, target: Gaussian, state: State) -> State:
        """Move every chain once: one index, one sweep, or one exact draw, by the method.

        It is a pure function, so it works under `jit`, `vmap`, `scan` and `grad`. Give each call a
        fresh key. It measures no error.
        """
        model = _unconditioned(target)
        if not isinstance(state, State) or state.centred.shape[1:] != (model.dim,):
            raise ValueError("state does not fit this target. Make one with init(target).")
        request = Request(model, noise.seed_from(key), len(state.centred))
        return State(self._step(request, state), model.mean(), state.steps + 1)

    @abc.abstractmethod
    def _step(self, request: Request, state: State) -> Array:
        """The next centred values."""

    @abc.abstractmethod
    def _chains(self, request: Request) -> "Chains": ...


def _unconditioned(target: Gaussian) -> Model:
    model = model_of(target)
    if model.conditioned:
        raise ValueError(
            "target is conditioned, which init and step do not support. Use sample with a fixed "
            "amount of work, which also runs under jit."
        )
    return model


class Chains(abc.ABC):
    """A method at work on a request. The host drives it, a short piece at a time."""

    name: ClassVar[str]

    # An estimate's draws from each chain: without `atol`, at least with it, and in one piece.
    default_draws = 16
    least_draws = 16
    grain = 1

    def __init__(self, request: Request) -> None:
        self.request, self.model = request, request.model

    @abc.abstractmethod
    def start(self, first: int = 0, like: Position | None = None) -> Position:
        """Chains numbered from `first`, at zero. They repeat the burn-in of `like`, if given."""

    @abc.abstractmethod
    def is_ready(self, position: Position) -> bool:
        """Whether the burn-in is over."""

    @abc.abstractmethod
    def burn(self, position: Position) -> Position:
        """A piece of the burn-in."""

    @abc.abstractmethod
    def burn_traced(self) -> Position:
        """The whole burn-in, as one traceable computation."""

    @abc.abstractmethod
    def draws(self, position: Position) -> Array:
        """The centred draws of the target, one a column."""

    @abc.abstractmethod
    def observe(self, position: Position, most: int) -> tuple[Position, Tally | None]:
        """A piece of work after the burn-in, which takes up to `most` draws from each chain."""

    @abc.abstractmethod
    def error(self, position: Position) -> Callable[[], Error]:
        """The way to the error of the first draws. It may have yet to be measured."""

    @abc.abstractmethod
    def method(self, position: Position) -> Method:
        """The method, with its defaults and its amount of work filled in."""

    def status(self, position: Position) -> Status:
        return Status("burn-in", 0, 1)

    def complaint(self, position: Position) -> str | None:
        """What to warn of, if the burn-in ended short of what was asked."""
        return None

    def carry_over(self, position: Position) -> Position:
        """A position of a looser request, or a new start if its burn-in is too short for this."""
        return position

    def start_exactly(self, draw: Callable[[Covariance], Array]) -> Position:
        """As `start`, but from `draw(covariance)`, which gives exact draws as columns."""
        return self.start()

    def export(self, position: Position) -> Position:
        """The position in a form that does not depend on devices or layout."""
        return position

    def restore(self, exported: Position) -> Position:
        return exported


@jax.jit
def wildest(columns: Array, scale: Array) -> Array:
    """The largest value in standard deviations, or infinity if any is NaN."""
    size = jnp.abs(columns * scale[:, None])
    return jnp.where(jnp.isnan(size), jnp.inf, size).max()


def require_tame(deviations: Array) -> None:
    """The last guard, for an indefinite covariance that slipped through the first check."""
    if not has_tracer(deviations) and float(deviations) > _WILDEST_DRAW:
        raise not_positive_semidefinite("the chains diverge")
