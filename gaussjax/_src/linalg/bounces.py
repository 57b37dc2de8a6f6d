"""Exact Hamiltonian steps of a centred Gaussian within limits (Pakman and Paninski 2014).

With a fresh draw `b` as its velocity, a state `a` moves as `a cos t + b sin t` for a quarter turn.
Where site `i` meets a limit, `b` is reflected: it loses `2 b[i] / V[i, i]` times column `i` of `V`.
That is Kahalé's step, with a column that is recomputed and not stored. Times are held as
`tan(t / 2)`, in which a meeting solves a quadratic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._src.backend import engine, primitives, reporting
from gaussjax._src.backend.aliases import Vector
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import filled, record, take
from gaussjax._src.linalg.covariance import Covariance

# A step may take so many bounces for each site, and so many more. Ordinary ones take about one.
_MOST_A_SITE, _MOST_BESIDES = 200, 200_000
_HOPELESS = 20  # times that, as foreseen from a fiftieth of it
_LEAST_TURNS, _MOST_TURNS = 16, 4096  # between two looks at the chains


@record
class Walls:
    """`V` is the covariance plus `plus minusᵀ`. Limits count from the mean."""

    covariance: Covariance
    plus: Float[Array, "n r"]
    minus: Float[Array, "n r"]
    signs: Vector  # 1 where a site's first limit is a lower one, and else -1
    first: Vector  # times its sign
    second: Vector | None  # the upper limits, if any site has two


class Flight(NamedTuple):
    position: Float[Array, "k n"]
    velocity: Float[Array, "k n"]
    left: Float[Array, " k"]  # the time, as a tangent
    bounces: Int[Array, " k"]


def _meetings(position: Array, velocity: Array, limit: Array) -> Array:
    """When each site would first fall to its limit."""
    gap, pull = jnp.maximum(position - limit, 0), position + limit
    square = velocity**2 + pull * gap
    root, is_rising = jnp.sqrt(jnp.maximum(square, 0)), velocity > 0
    above, below = (
        jnp.where(is_rising, velocity + root, gap),
        jnp.where(is_rising, pull, root - velocity),
    )
    return jnp.where((square >= 0) & (below > 0), above / below, np.inf)


@engine.vector_jit(2)
def _fly(walls: Walls, flight: Flight, turns: int) -> Flight:
    sites, numbers = walls.covariance.sites(), jnp.arange(len(walls.first), dtype=np.int32)

    def bounce(own: Flight) -> Flight:
        position, velocity, left, bounces = own
        times = _meetings(walls.signs * position, walls.signs * velocity, walls.first)
        if walls.second is not None:
            times = jnp.minimum(times, _meetings(-position, -velocity, -walls.second))
        # Two plain reductions take a fraction of the time of an argmin.
        site = jnp.where(times == (soonest := times.min()), numbers, 0).max()
        is_hit, time = soonest < left, jnp.minimum(soonest, left)
        cos, sin = (1 - time**2) / (1 + time**2), 2 * time / (1 + time**2)
        column = walls.covariance.column(sites, site)
        if walls.plus.size:
            column += matmul(walls.plus, walls.minus[site, :, None])[:, 0]
        speed = velocity[site] * cos - position[site] * sin
        kick = jnp.where(is_hit, 2 * speed / column[site], 0)
        return Flight(
            position * cos + velocity * sin,
            velocity * cos - position * sin - kick * column,
            (left - time) / (1 + left * time),
            bounces + is_hit.astype(np.int32),
        )

    return primitives.fori_loop(0, turns, lambda _, old: jax.vmap(bounce)(old), flight)


def quarter_turn(
    walls: Walls, position: Float[np.ndarray, "k n"], velocity: Float[np.ndarray, "k n"], label: str
) -> tuple[Float[np.ndarray, "k n"], float]:
    """Where the chains end, and their mean number of bounces. Each goes as it would alone."""
    count, dim = position.shape
    most = _MOST_A_SITE * dim + _MOST_BESIDES
    width = engine.rounded_up(engine.even_share(count, engine.tile_entries() // (32 * dim)))
    turns = int(np.clip(engine.rounded_up(dim // 32), _LEAST_TURNS, _MOST_TURNS))
    turns = max(1, min(turns, engine.chunk_entries() // (8 * width * dim)))
    whole = Flight(position, velocity, np.ones(count, position.dtype), np.zeros(count, np.int32))  # type: ignore[arg-type]
    groups = [filled(take(whole, slice(at, at + width)), width) for at in range(0, count, width)]

    def fly(flight: Flight) -> Flight:
        """For a fraction of a second, so that Ctrl-C can land."""
        for _ in range(max(1, min(64, engine.chunk_entries() // (8 * width * dim * turns)))):
            if not engine.fetch(flight.left).max() > 0:
                break
            flight = _fly(walls, flight, turns)
        return flight

    while True:
        groups = engine.in_turn(fly, groups)
        left, bounces = (
            np.concatenate(engine.fetch(x))[:count] for x in list(zip(*groups, strict=True))[2:]
        )
        if not left.max() > 0:
            return np.concatenate(engine.fetch([x.position for x in groups]))[:count], float(
                bounces.mean()
            )
        shares = 1 - np.arctan(left) * 4 / np.pi
        reporting.report(label, int(100 * shares.mean()), 100)
        if (
            (bounces > most) | ((bounces > most / 50) & (bounces > _HOPELESS * most * shares))
        ).any():
            raise ValueError(
                f"lower and upper: a chain bounced {bounces.max():,} times in one step, so the "
                "field has almost no room there, or none. Look for opposite limits at near sites, "
                "and give any very narrow ones to condition as values; or add a nugget."
            )
