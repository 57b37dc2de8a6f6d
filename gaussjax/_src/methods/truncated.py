"""Draws within limits: chains of the limited values, and any method for the field given those."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gaussjax._src.backend import eager, meshes, precision
from gaussjax._src.backend.aliases import Columns, DType, Fields, Key, Numbers, Seed, Vector
from gaussjax._src.backend.pytree import is_traced
from gaussjax._src.linalg.accuracy import uniform_error
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.base import BurnsIn, Method, Report, Sampler, burning, warn_of
from gaussjax._src.methods.choice import make_sampler
from gaussjax._src.methods.cholesky import Cholesky
from gaussjax._src.methods.integrand import Tally, tally_draws
from gaussjax._src.methods.request import Request, Status, Stream
from gaussjax._src.roots.composite import flipped
from gaussjax._src.targets.gaussian import Gaussian, Truncated, as_gaussian
from gaussjax._src.targets.hamiltonian import MOST_STEPS, Chains
from gaussjax._src.targets.limits import pinned
from gaussjax._src.targets.model import Law, Model

_TYPICAL_DRAWS = 256  # by which the method for the velocities is chosen, whatever is asked for


def _velocities(model: Model, seed: Seed, first: int, count: int) -> Columns:
    sampler = make_sampler(None, Request(model, seed, count), _TYPICAL_DRAWS)
    position = sampler.start(first)
    while chains := burning(sampler, position):
        position = chains.burn(position)
    warn_of(sampler.report(position))
    return sampler.draws(position)


class Parts(NamedTuple):
    chains: Chains | None  # unless no limit can bind
    law: Law  # that a method draws from: given the limited values, unless every site has one
    shift: Callable[[Columns], Columns] | None


def parts_of(target: Truncated) -> Parts:
    def build() -> Parts:
        law, limits = target.gaussian._law, target._limits
        if not (len(limits.lower) and (chains := Chains(law, limits, _velocities)).dim):
            return Parts(None, law, None)
        if len(chains.limits.sites) == target.dim:
            return Parts(chains, law, None)
        return Parts(chains, *pinned(law, chains.limits, chains.mean))

    return target._memo.kept(Parts, build)


@dataclass(frozen=True)
class TruncatedPosition:
    inner: Any  # None if every site is limited
    first: int = 0
    values: Float[np.ndarray, "k n"] | None = None  # at the limits, once the chains have started
    step: int = 0
    kept: int = 0


class TruncatedSampler(BurnsIn[TruncatedPosition]):
    """Its draws are not centred, and an estimate takes one after each further step."""

    default_draws = least_draws = 8

    def __init__(self, method: Method | None, request: Request, draws: int, earlier: Any) -> None:
        super().__init__(request)
        assert request.limited is not None
        self._parts, self._limits = parts_of(request.limited), request.limited._limits
        self._seed, self._method = request.stream(Stream.LIMITS), method
        inner = replace(request, integrand=None, bias_limit=math.inf, limited=None)
        is_needed = self._parts.chains is None or self._parts.shift is not None
        self._inner: Any = make_sampler(method, inner, draws, earlier) if is_needed else None

    def at(self, position: TruncatedPosition) -> "TruncatedSampler":
        own = copy.copy(self)  # in the precision of the method at work
        own.model = self._inner.at(position.inner).model if self._inner else self.model
        own.request = replace(self.request, model=own.model)
        return own

    def start(self, first: int = 0, like: TruncatedPosition | None = None) -> TruncatedPosition:
        return TruncatedPosition(
            self._inner and self._inner.start(first, like and like.inner), first
        )

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> TruncatedPosition:
        raise NotImplementedError("mse_study takes no limits")

    def _is_walking(self, position: TruncatedPosition) -> bool:
        if (chains := self._parts.chains) is None:
            return False
        return position.values is None or position.step < chains.mixing.steps + position.kept

    def is_ready(self, position: TruncatedPosition) -> bool:
        return not (self._is_walking(position) or burning(self._inner, position.inner))

    def burn(self, position: TruncatedPosition) -> TruncatedPosition:
        if not self._is_walking(position):
            return replace(position, inner=self._inner.burn(position.inner))
        chains, (values, first) = self._parts.chains, (position.values, position.first)
        assert chains is not None
        if values is None:
            return replace(position, values=chains.start(self._seed, first, self.request.chains))
        values = chains.step(values, self._seed, first, position.step)[0]
        return replace(position, values=values, step=position.step + 1)

    def carry_over(self, position: TruncatedPosition) -> TruncatedPosition:
        return position

    def status(self, position: TruncatedPosition) -> Status:
        if not self._is_walking(position) and (inner := burning(self._inner, position.inner)):
            return inner.status(position.inner)
        return Status(f"step {position.step + 1}", 0, 100)

    def mean(self, position: TruncatedPosition) -> Vector:
        return precision.cast(np.zeros(self.model.dim), self.model.spec.dtype)

    def values(self, position: TruncatedPosition) -> Float[Array, "k d"]:
        (chains, _, shift), dtype, own = self._parts, self.model.spec.dtype, position.values
        found = jnp.zeros((self.request.chains, self.model.dim), dtype)
        if self._inner:
            found = self._inner.values(position.inner)
        sites, exact = np.zeros(0, int), np.zeros((len(found), 0), dtype)
        if chains is not None and own is not None:
            sites = chains.limits.sites
            exact = (own + chains.mean)[:, : len(sites)].astype(dtype)
            if shift is not None:
                found = _plus(found, shift(precision.cast(own.T, precision.widest(dtype))))
        count = len(self._limits.sites)
        bounds = (
            _inwards(x[:count], side, dtype)
            for x, side in ((self._limits.lower, 1), (self._limits.upper, -1))
        )
        return _within(found, sites, exact, self._limits.sites, *bounds)

    def warps(self, position: TruncatedPosition) -> list[Columns]:
        return [flipped(self.values(position), None, None)]

    def observe(self, position: TruncatedPosition, most: int) -> tuple[TruncatedPosition, Tally]:
        tally, kept = (
            tally_draws(self.request.h, self.mean(position), self.draws(position)),
            position.kept + 1,
        )
        inner = self._inner and self._inner.start(kept * self.request.chains, position.inner)
        return replace(position, inner=inner, kept=kept), tally

    def report(self, position: TruncatedPosition) -> Report:
        report = Report(functools.partial(uniform_error, 0.0), self._method or Cholesky())
        report = self._inner.report(position.inner) if self._inner else report
        if (chains := self._parts.chains) is None or not position.step:
            return report
        complaint, mixing = report.complaint, chains.mixing
        if not mixing.has_mixed:
            complaint = (
                f"The chains within the limits have not mixed: after {MOST_STEPS} steps they keep "
                f"{mixing.memory:.2f} of their start, so the draws lean towards it. Give any very "
                "narrow limits to condition as values, or add a nugget."
            )
        return report._replace(complaint=complaint, mixing=mixing)

    def export(self, position: TruncatedPosition) -> Fields:
        own = {
            f"limits/{x}": y for x, y in vars(position).items() if x != "inner" and y is not None
        }
        return own | (self._inner.export(position.inner) if self._inner else {})

    def restore(self, fields: Fields) -> TruncatedPosition:
        own = {x.removeprefix("limits/"): fields[x] for x in fields if x.startswith("limits/")}
        return TruncatedPosition(self._inner and self._inner.restore(fields), **own)


def _inwards(limits: np.ndarray, side: int, dtype: DType) -> np.ndarray:
    """Rounded so that they still hold."""
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = limits.astype(dtype)
        return np.where(
            side * (rounded - limits) < 0,
            np.nextafter(rounded, side * np.inf, dtype=dtype),
            rounded,
        )


@eager.eager()
def _plus(rows: Float[Array, "k d"], columns: Columns) -> Float[Array, "k d"]:
    return (rows.astype(columns.dtype) + columns.T).astype(rows.dtype)


@eager.eager()
def _within(
    rows: Array, sites: Numbers, exact: Numbers, limited: Numbers, *bounds: Numbers
) -> Array:
    """The chains' own values at their sites, since kriging gives them back only to rounding."""
    rows = eager.set_at(rows, np.s_[:, sites], exact)
    return eager.set_at(rows, np.s_[:, limited], rows[:, limited].clip(*(x[None] for x in bounds)))


def sampler_for(
    method: Method | None, request: Request, draws: int, earlier: Any = None
) -> Sampler[Any]:
    """As `make_sampler`, for a request that may have limits."""
    make = make_sampler if request.limited is None else TruncatedSampler
    return make(method, request, draws, earlier)


@contextlib.contextmanager
def unwrapped(
    key: Key, target: Gaussian | Truncated
) -> Iterator[tuple[Key, Law, Truncated | None]]:
    """Outside any mesh of the user's: the key, the law for a method to draw, and any limits."""
    if not isinstance(target, Truncated):
        with meshes.outside_user_mesh(key, as_gaussian(target)) as (key, target):
            yield key, as_gaussian(target)._law, None
    elif is_traced(key):
        raise ValueError(
            "target is a Truncated, whose chains decide their work as they go, so it cannot be "
            "drawn under jit, vmap or grad. Draw it outside them."
        )
    else:
        with meshes.outside_user_mesh(key) as (key,):
            yield key, parts_of(target).law, target
