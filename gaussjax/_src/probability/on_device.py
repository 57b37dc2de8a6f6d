"""The cubic work of tilting and its draws, as programs for an accelerator.

Each does what its namesake on the host does, in shapes that many sizes share. The host's versions
shrink their arrays as they go, which XLA cannot.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gaussjax._src.backend import compiled, engine, precision
from gaussjax._src.backend.aliases import Count, Matrix, Real, Vector
from gaussjax._src.backend.normal import Cut
from gaussjax._src.backend.products import matmul

T = TypeVar("T")

PANEL = 64  # enough for a product's full rate
_LEAST_SITES = 129  # the host does fewer in less time than compiling takes


def either(sites: int, *, by_numpy: Callable[[], T], by_xla: Callable[[], T]) -> T:
    if sites < _LEAST_SITES or not precision.has_float64():
        return by_numpy()
    return engine.either((), by_numpy=by_numpy, by_xla=by_xla)


class Pivoting(NamedTuple):
    """Sites keep their given order."""

    columns: Float[Array, "rank n"]  # of the factor
    variance: Vector  # that is left
    centre: Vector
    is_open: Bool[Array, " n"]
    last: Int[Array, " n"]
    pivots: Int[Array, " rank"]
    guess: Float[Array, " rank"]
    rank: Int[Array, ""]
    dropped: Float[Array, ""]


@compiled.jit
def factorise(
    matrix: Matrix,
    lower: Vector,
    upper: Vector,
    rounding: Vector,
    sites: Int[Array, ""],
    most_rank: Count,
    least_ratio: Real,
) -> Pivoting:
    size = len(matrix)
    numbers = jnp.arange(size, dtype=np.int32)

    def pivot(_: Array, old: Pivoting) -> Pivoting:
        """It changes nothing once no site is open."""
        is_open, rank = old.is_open & (old.rank < most_rank), old.rank
        least = jnp.minimum(least_ratio * jnp.where(is_open, old.variance, 0).max(), rounding**0.5)
        is_fit = is_open & (old.variance >= least)
        roots = jnp.sqrt(jnp.where(is_fit, old.variance, 1))
        cuts = Cut.to((lower - old.centre) / roots, (upper - old.centre) / roots)
        best = jnp.argmin(jnp.where(is_fit, cuts.log_mass(), np.inf)).astype(np.int32)
        guess = jnp.where(is_open.any(), Cut(*(part[best] for part in cuts)).moments()[0], 0)
        is_rest, is_best = is_open & (numbers != best), is_open & (numbers == best)
        known = jnp.sum(old.columns * old.columns[:, best, None], axis=0)
        column = jnp.where(is_rest, (matrix[best] - known) / roots[best], 0)
        dropped = jnp.maximum(old.dropped, jnp.max(column**2 - old.variance))
        column = jnp.clip(column, -jnp.sqrt(old.variance), jnp.sqrt(old.variance))
        variance = jnp.where(is_best, 0, jnp.maximum(old.variance - column**2, 0))
        return Pivoting(
            old.columns.at[rank].set(jnp.where(is_best, roots, column), mode="drop"),
            variance,
            old.centre + column * guess,
            is_rest & (variance > rounding),
            jnp.where(is_open, rank, old.last),
            old.pivots.at[rank].set(best, mode="drop"),
            old.guess.at[rank].set(guess, mode="drop"),
            rank + is_open.any().astype(np.int32),
            dropped,
        )

    is_site, zeros, none = numbers < sites, 0 * rounding, 0 * numbers
    variance = is_site.astype(zeros.dtype)
    state = Pivoting(0 * matrix, variance, zeros, is_site, none, none, zeros, none[0], zeros[0])
    return jax.lax.while_loop(
        lambda state: state.is_open.any() & (state.rank < most_rank),
        lambda state: jax.lax.fori_loop(0, engine.loop_stride(), pivot, state),
        state,
    )


class Rows(NamedTuple):
    """The limits in panels, in the order of the variables that they bind. Spare ones bind none."""

    factor: Float[Array, "panels size rank"]
    last: Int[Array, "panels size"]
    closes: Bool[Array, "panels size"]  # whether it is its variable's last
    lower: Float[Array, "panels size"]
    upper: Float[Array, "panels size"]


@compiled.jit
def tilted_draws(
    rows: Rows, tilt: Float[Array, " rank"], uniforms: Float[Array, "rank k"]
) -> tuple[Float[Array, "rank k"], Float[Array, " k"]]:
    count = uniforms.shape[1]
    free = jnp.full(count, -np.inf), jnp.full(count, np.inf)

    def panel(carry: tuple, own: Rows) -> tuple[tuple, None]:
        variables, *rest = carry
        # Variables that are yet to be drawn are zero, here and within the panel.
        earlier, within = matmul(own.factor, variables), own.factor[:, own.last]

        def row(at: Array, carry: tuple) -> tuple:
            drawn, logs, (low, high) = carry
            variable, closes = own.last[at], own.closes[at]
            centre = earlier[at] + matmul(within[at, None], drawn)[0]
            one, other = ((limit[at] - centre) / within[at, at] for limit in (own.lower, own.upper))
            low = jnp.maximum(low, jnp.minimum(one, other))
            high = jnp.minimum(high, jnp.maximum(one, other))
            cut = Cut.to(low - tilt[variable], high - tilt[variable])
            offset = cut.quantile(uniforms[variable])
            gain = cut.log_mass() - tilt[variable] * (tilt[variable] / 2 + offset)
            value = jnp.where(closes & (low < high), tilt[variable] + offset, 0)
            ends = jnp.where(closes, free[0], low), jnp.where(closes, free[1], high)
            return drawn.at[at].set(value), logs + jnp.where(closes, gain, 0), ends

        drawn, *rest = jax.lax.fori_loop(0, PANEL, row, (jnp.zeros_like(earlier), *rest))
        places = jnp.where(own.closes, own.last, len(variables))
        return (variables.at[places].set(drawn, mode="drop"), *rest), None

    return jax.lax.scan(panel, (jnp.zeros_like(uniforms), jnp.zeros(count), free), rows)[0][:2]
