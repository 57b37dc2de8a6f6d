"""The target and its sampler as the estimators see them. They reach neither in any other way."""

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from gaussjax._src import hardware, noise, precision
from gaussjax._src.aliases import Columns, Key, Tree
from gaussjax._src.linalg import dense
from gaussjax._src.methods.base import Method, Report, Sampler, Status, burning
from gaussjax._src.methods.choice import as_method, make_sampler
from gaussjax._src.methods.request import Request
from gaussjax._src.pytree import is_traced
from gaussjax._src.runs.outcome import outcome
from gaussjax._src.targets import moments
from gaussjax._src.targets.gaussian import Gaussian, given_of
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.working_precision import model_for

_LEAST_BATCH, _MOST_BATCH = 32, 1024
_USUAL_DRAWS = 1000
_HOST_STREAM = 0x70726F62  # far from the samplers' own streams
_DENSE_COPIES = 5
# Rough nanoseconds on a CPU: for each site of a draw, and for each pair of sites.
_SITE_COST = 40
_PAIR_COST = {"Cholesky": 0.03, "Sweep": 0.3, "Coordinate": 10.0}


@dataclasses.dataclass(frozen=True)
class Field:
    """A target, with the method and the seed to draw it by."""

    model: Model
    method: Method | None
    seed: np.ndarray

    @classmethod
    def of(cls, key: Key, target: Gaussian, method: Method | None, *others: Tree) -> "Field":
        seed, given = noise.seed_from(key), given_of(target)
        if is_traced(seed, given, others):
            raise ValueError(
                "probability cannot run under jit, vmap or grad, since it decides its work as it "
                "goes. Call it outside them."
            )
        return cls(model_for(given), as_method(method), np.asarray(seed))

    @property
    def dim(self) -> int:
        return self.model.dim

    @property
    def epsilon(self) -> float:
        """The relative rounding of the mean and the covariances."""
        return self.model.covariance.rounding

    def part(self, sites: Int[np.ndarray, " n"]) -> "Field":
        """The law of some sites, given in increasing order."""
        if len(sites) == self.dim:
            return self
        return replace(self, model=model_for(self.model.given.part(sites)))

    def mean(self) -> Float[np.ndarray, " d"]:
        """Unrounded, so that a large one costs no digits: the limits are centred, not the draws."""
        model = self.model
        mean = moments.quickest_kriging(model).mean if model.conditioned else model.given.mean
        return np.asarray(mean, np.float64)

    def slack(self) -> Float[np.ndarray, " d"]:
        """How far rounding may have moved a site that has no variance from its value."""
        dtype, prior = self.model.given.dtype, np.asarray(self.model.covariance.variance(), float)
        kriging = 4 * np.sqrt(precision.eps(self.model.widest) * prior)
        return precision.eps(dtype) * np.abs(self.mean()) + kriging

    def variance(self) -> Float[np.ndarray, " d"]:
        """Approximate for a very large conditioned target, though zeros are exact."""
        return np.asarray(moments.variance(self.model), np.float64)

    def rounding(self) -> Float[np.ndarray, " d"]:
        """Variances this small are noise. It scales with the prior, however little is left."""
        return 8 * self.epsilon * np.asarray(self.model.covariance.variance(), np.float64)

    def has_room_for(self, sites: int) -> bool:
        return dense.fits(sites, np.float64, _DENSE_COPIES)

    def dense(self, sites: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n n"]:
        model = self.part(sites).model
        model.require_valid()
        return np.array(model.dense(model.dtype), np.float64)

    def columns(self, sites: Int[np.ndarray, " k"]) -> Columns:
        with precision.scope():
            return moments.columns(self.model, jnp.asarray(sites, np.int32))

    def generator(self, *path: int) -> np.random.Generator:
        """Random numbers on the host, independent of the draws and from path to path."""
        return np.random.default_rng(np.asarray(noise.derive(self.seed, _HOST_STREAM, *path)))

    def draws(self) -> "Draws":
        room = max(_LEAST_BATCH, hardware.batch_entries() // self.model.prior().dim)
        batch = min(_MOST_BATCH, 2 ** (room.bit_length() - 1))
        sampler = make_sampler(self.method, Request(self.model, self.seed, batch), _USUAL_DRAWS)
        return Draws(sampler, sampler.start())


@dataclasses.dataclass(frozen=True)
class Draws:
    """A place in an endless series of batches of independent, centred draws."""

    sampler: Sampler[Tree]
    position: Tree
    taken: int = 0
    is_spent: bool = False  # whether the batch at `position` has been handed out
    report: Report | None = None

    def advance(self) -> tuple["Draws", Columns | None]:
        """A short piece of work, and the batch if that finished one."""
        sampler, position = self.sampler, self.position
        if self.is_spent:
            position = sampler.start(self.taken, like=position)
        if chains := burning(sampler, position):
            return replace(self, position=chains.burn(position), is_spent=False), None
        taken = self.taken + sampler.request.chains
        report = self.report or outcome(sampler, position, is_centred=True)
        return Draws(sampler, position, taken, True, report), sampler.draws(position)

    def status(self) -> Status | None:
        """That of the first burn-in, while it lasts."""
        chains = None if self.taken else burning(self.sampler, self.position)
        return chains.status(self.position) if chains else None

    @property
    def cost(self) -> float:
        """Rough nanoseconds for a draw."""
        dim = self.sampler.model.prior().dim
        pairs = dim**2 * _PAIR_COST.get(
            type(self.sampler.report(self.position).method).__name__, 0.0
        )
        kriging = dim * (dim - self.sampler.model.dim) * _PAIR_COST["Cholesky"]
        return dim * _SITE_COST + pairs + kriging
