"""What a run asks of a method, and the streams of its seed."""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import NamedTuple

from jax.sharding import Mesh

from gaussjax._src.backend import noise
from gaussjax._src.backend.aliases import Columns, Count, Seed, Vector
from gaussjax._src.backend.pytree import is_traced
from gaussjax._src.methods.integrand import Integrand
from gaussjax._src.targets.gaussian import Truncated
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.moments import mean_of


class Stream(enum.IntEnum):
    """The independent uses of a seed. Checkpoints rely on these numbers."""

    BLOCKS = 0
    STEPS = 1
    NUGGET = 2
    PILOT = 3
    PILOT_NUGGET = 4
    INDICES = 5
    START = 6
    LINEAR = 7
    LIMITS = 8


@dataclasses.dataclass(frozen=True)
class Request:
    """With no `integrand`, it asks for one draw from each chain."""

    model: Model
    seed: Seed
    chains: int
    mesh: Mesh | None = None
    integrand: Integrand | None = None
    bias_limit: float = math.inf
    patience: float = math.inf  # the seconds in which another method could do it
    is_resumed: bool = False  # so that it must keep its model's precision
    limited: Truncated | None = None  # if the model is its field given the limited values
    # Matheron's rule for any linear data, with a seed for their errors if they are to have any.
    update: Callable[[Columns, Seed | None], Columns] | None = None

    def finish(self, probes: Columns, is_draw: bool = False) -> Columns:
        """What a chain's probes of the prior become in the target."""
        found, seed = self.model.finish(probes), self.stream(Stream.LINEAR, 0) if is_draw else None
        return found if self.update is None else self.update(found, seed)

    def stream(self, stream: Stream, *path: Count) -> Seed:
        return noise.derive(self.seed, int(stream), *path)

    @property
    def is_traced(self) -> bool:
        return self.model.is_traced or is_traced(self.seed)

    @property
    def is_first_edition(self) -> bool:
        """Whether it goes on from a checkpoint of format version 1, by that version's rules."""
        return noise.is_first_edition(self.seed)

    @property
    def may_round(self) -> bool:
        """Whether a chain may run in rounded sizes. An `h` is compiled for each size anyway."""
        is_plain = self.integrand is None and self.mesh is None and not self.is_traced
        return is_plain and self.model.prior().is_cheap

    def mean(self) -> Vector:
        if self.is_first_edition and self.model.conditioned:
            return self.model.kriged_mean().astype(self.model.dtype)
        return mean_of(self.model)

    @property
    def h(self) -> Integrand:
        """The integrand, in code that only estimates reach."""
        assert self.integrand is not None
        return self.integrand


class Status(NamedTuple):
    label: str
    done: int
    total: int
    note: str = ""
    change: str | None = None  # of method, midway
