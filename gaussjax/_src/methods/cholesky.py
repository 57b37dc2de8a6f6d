"""The exact baseline."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gaussjax._src import hardware, noise
from gaussjax._src.accuracy import Error, uniform_error
from gaussjax._src.exceptions import SingularError
from gaussjax._src.linalg.covariance import MatrixCovariance
from gaussjax._src.linalg.dense import Factor, factorise, require_room
from gaussjax._src.methods.base import Chains, Method, Position, Request, State, Stream
from gaussjax._src.methods.integrand import MOST_TERMS, Integrand, Sums, Tally
from gaussjax._src.pytree import has_tracer, is_traced
from gaussjax._src.targets.model import Model


@dataclasses.dataclass(frozen=True)
class Cholesky(Method):
    """Exact draws from a dense Cholesky factor, in `d³/3` operations and `3 d²` numbers of memory.

    It raises `ValueError` if the matrix cannot fit or is singular, and never adds jitter.
    """

    def _step(self, request: Request, state: State) -> Array:
        chains = self._chains(request)
        return chains.draws(chains.start()).T

    def _chains(self, request: Request) -> Chains:
        return CholeskyChains(request)


def _factor(model: Model) -> Factor:
    if is_traced() and not has_tracer(model):
        # The check needs real numbers; the factor is then traced too, or it would be baked in.
        with jax.core.eval_context():
            _factor(model)
    covariance = MatrixCovariance(model.dense()) if model.conditioned else model.covariance
    # Rounding is relative to the prior variance, even where little of it is left.
    factor = factorise(covariance, model.covariance.scale())
    if not is_traced(factor) and not factor.is_sound():
        raise SingularError(
            f"method: Cholesky needs a positive definite covariance, and this one is singular in "
            f"{model.dtype}, as with repeated points or a smooth kernel. Use Sweep(), which needs "
            "no jitter, or add a nugget."
        )
    return factor


class CholeskyChains(Chains):
    """Every draw is independent, so a position only counts them."""

    name = "Cholesky"

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        if request.mesh is not None:
            raise ValueError("devices: Cholesky runs on one device. Use Sweep, or leave it out.")
        require_room("method: Cholesky", self.model.dim, self.model.dtype)
        self.model.require_valid()
        self.factor = _factor(self.model)
        cost = self.model.dim * request.chains * (32 + self.model.dim // 32)
        self.most_draws = min(MOST_TERMS, max(1, hardware.chunk_entries() // cost))

    def start(self, first: int = 0, like: Position | None = None) -> Position:
        return {"first": first, "kept": 0}

    def is_ready(self, position: Position) -> bool:
        return True

    def burn(self, position: Position) -> Position:
        return position

    def burn_traced(self) -> Position:
        return self.start()

    def draws(self, position: Position) -> Array:
        seed = self.request.stream(Stream.STEPS)
        return _draw(self.factor, seed, position["kept"], position["first"], self.request.chains)

    def observe(self, position: Position, most: int) -> tuple[Position, Tally | None]:
        request, kept, count = self.request, position["kept"], min(most, self.most_draws)
        seed = request.stream(Stream.STEPS)
        sums = _sum(self.factor, seed, request.integrand, kept, count, request.chains)
        return {**position, "kept": kept + count}, Tally.of(sums, request.chains)

    def error(self, position: Position) -> Callable[[], Error]:
        return functools.partial(uniform_error, 0.0)

    def method(self, position: Position) -> Method:
        return Cholesky()


@functools.partial(jax.jit, static_argnums=4)
def _draw(factor: Factor, seed: Array, number: Any, first: Any, chains: int) -> Array:
    lower = factor.lower
    normals = noise.normal_matrix(
        noise.derive(seed, number), len(lower), chains, lower.dtype, first
    )
    return factor.colour(normals)


@functools.partial(jax.jit, static_argnums=5)
def _sum(
    factor: Factor, seed: Array, integrand: Integrand, first: Any, count: Any, chains: int
) -> Sums:
    def add(number: Array, sums: Sums) -> Sums:
        draws = _draw(factor, seed, first + number, 0, chains)
        return jax.vmap(Sums.add, (0, None, 1))(sums, integrand, draws)

    empty = jax.vmap(lambda _: Sums.empty(integrand))(jnp.arange(chains))
    return jax.lax.fori_loop(0, count, add, empty)
