"""The exact baseline: `X = L z`, where `L Lᵀ = V`."""

import contextlib
import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gaussjax._src.backend import compiled, eager, engine, noise, precision
from gaussjax._src.backend.aliases import Columns, Count, Fields, Scalar, Seed, Vector
from gaussjax._src.backend.exceptions import SingularError
from gaussjax._src.backend.memo import at_once, make_room
from gaussjax._src.backend.precision import NARROW
from gaussjax._src.backend.pytree import is_traced, surely
from gaussjax._src.linalg.accuracy import uniform_error
from gaussjax._src.linalg.costs import EXACT_SITES, Workload
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.padding import Padding
from gaussjax._src.methods.base import Built, Method, Offer, Report, Sampler, Turn
from gaussjax._src.methods.integrand import MOST_TERMS, Integrand, Sums, Tally
from gaussjax._src.methods.request import Request, Stream
from gaussjax._src.roots.dense import DenseRoot, dense_seconds, factorise, fits, require_room
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.noise_map import Blueprint
from gaussjax._src.targets.working_precision import widened

# Twice what a factor needs, which leaves half of the free memory to the user.
_MATRIX_COPIES = 6
_KEPT_COPIES = 16  # so that a factor is kept only if it leaves nearly all of the memory free
# A smaller variance given the earlier sites would be a hundredth rounding in float32.
_LEAST_NARROW_PIVOT = 5e-5
# Spare rows may double the 1e12 operations of a factor of this many, which is about a compiling.
_MOST_PADDED_SITES = 2**14


@dataclasses.dataclass(frozen=True)
class Cholesky(Method):
    """Exact draws from a dense Cholesky factor, in `d³/3` operations and `3 d²` numbers of memory.

    It raises `ValueError` if the matrix cannot fit or is singular, and never adds jitter.
    """

    _turn = Turn.FIRST

    def _obstacle(self, request: Request) -> str | None:
        if request.mesh is not None:
            return "devices: Cholesky runs on one device. Use another method, or leave it out."
        return None

    def _seconds(self, work: Workload) -> float:
        return dense_seconds(work)

    def _offer(self, request: Request, work: Workload) -> Offer | None:
        if not (work.is_factorised and fits(work.dim, request.model.widest, _MATRIX_COPIES)):
            return None
        return Offer(0.0 if work.dim <= EXACT_SITES else self._seconds(work), is_exact=True)

    def _root(self, model: Model, blueprint: Blueprint | None = None) -> Built:
        return Built(dense_root(model), _EXACT)

    def _sampler(self, request: Request) -> "CholeskySampler":
        return CholeskySampler(request)


_EXACT = Report(functools.partial(uniform_error, 0.0), Cholesky())


@dataclasses.dataclass(frozen=True)
class DrawCount:
    """Every draw is independent, so a position only counts them."""

    first: int
    kept: int = 0


class CholeskySampler(Sampler[DrawCount]):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.model, self.factor = _in_enough_precision(self.model)
        self.seed = request.stream(Stream.STEPS)

    def start(self, first: int = 0, like: DrawCount | None = None) -> DrawCount:
        return DrawCount(first)

    def warps(self, position: DrawCount) -> list[Columns]:
        def work(start: int, width: int) -> Columns:
            return _draw(self.factor, self.seed, position.kept, position.first + start, width)

        return eager.in_warps(work, self.request.chains, self.model.dim)

    def observe(self, position: DrawCount, most: int) -> tuple[DrawCount, Tally]:
        dim, chains = self.model.dim, self.request.chains
        in_a_piece = engine.chunk_entries() // (dim * chains * (32 + dim // 32))
        bound = min(MOST_TERMS, max(1, in_a_piece))
        count, at = min(most, bound), (self.request.h, self.mean(position))
        sums = _sum(self.factor, self.seed, *at, position.kept, count, bound, chains)
        return DrawCount(position.first, position.kept + count), Tally.of(sums, chains)

    def report(self, position: DrawCount) -> Report:
        return _EXACT

    def export(self, position: DrawCount) -> Fields:
        return dict(vars(position))

    def restore(self, fields: Fields) -> DrawCount:
        return DrawCount(fields["first"], fields["kept"])


def _in_enough_precision(model: Model) -> tuple[Model, DenseRoot]:
    """The pivots have the last word, where a survey of some sites has found float32 enough."""
    if model.dtype == NARROW and precision.has_float64() and not (model.is_traced or is_traced()):
        with contextlib.suppress(SingularError):
            factor, pivot = _kept_factor(model.centred)
            if float(pivot) ** 2 > _LEAST_NARROW_PIVOT:
                return model, factor
        model = widened(model.law)
    return model, _kept_factor(model.centred)[0]


def _kept_factor(model: Model) -> tuple[DenseRoot, Scalar]:
    """It serves later calls, unless it would take much of the memory."""
    build = functools.partial(_factored, model, _padding_of(model))
    if is_traced() or not (Cholesky in model.memo or fits(model.dim, model.dtype, _KEPT_COPIES)):
        return build()
    make_room(model.dim**2 * model.dtype.itemsize)
    return model.kept(Cholesky, build)


def _padding_of(model: Model) -> Padding:
    is_cheap = model.dim <= _MOST_PADDED_SITES and fits(model.padding.rows, model.widest)
    return model.padding if is_cheap else Padding.none(model.dim)


def dense_root(model: Model) -> DenseRoot:
    return _factored(model, Padding.none(model.dim))[0]


def _factored(model: Model, padding: Padding) -> tuple[DenseRoot, Scalar]:
    """The factor, and its least pivot."""
    require_room("method: Cholesky", model.dim, model.dtype)
    model.require_valid()
    if is_traced() and not model.is_traced:
        # The check needs real numbers; the factor is then traced too, or it would be baked in.
        with at_once():
            _factored(model, padding)
    if not model.conditioned:
        covariance = padding.wanted(model.covariance)
    elif padding.is_none:
        covariance = Covariance.of_matrix(model.dense(model.dtype))
    else:
        covariance = Covariance.of_matrix(model.padded_kriging().dense(model.dtype))
    # Rounding is relative to the prior variance, even where little of it is left.
    scale = eager.resized(model.covariance.scale(), padding.rows, fill=1)
    factor, pivot, is_sound = _with_pivot(covariance, scale)
    if surely(~engine.fetch(is_sound)):
        raise SingularError(
            f"method: Cholesky needs a positive definite covariance, and this one is singular in "
            f"{model.dtype}, as with repeated points or a smooth kernel. Use Sweep() or "
            "Vecchia(), which need no jitter, or add a nugget."
        )
    return factor, pivot


@eager.eager(most=math.inf)
def _with_pivot(covariance: Covariance, scale: Vector) -> tuple[DenseRoot, Scalar, Array]:
    factor = factorise(covariance, scale)
    return factor, factor.pivots().min(), factor.is_sound()


@eager.eager(4, most=math.inf)
def _draw(factor: DenseRoot, seed: Seed, number: Count, first: Count, chains: int) -> Columns:
    return factor.draw(noise.derive(seed, number), chains, first)


@functools.partial(compiled.jit, static_argnums=(6, 7))
def _sum(
    factor: DenseRoot,
    seed: Seed,
    integrand: Integrand,
    mean: Vector,
    first: Count,
    count: Count,
    most: int,
    chains: int,
) -> Sums:
    def add(number: Array, sums: Sums) -> Sums:
        draws = _draw(factor, seed, first + number, 0, chains)[: len(mean)]
        return jax.vmap(Sums.add, (0, None, None, 1))(sums, integrand, mean, draws)

    empty = jax.vmap(lambda _: Sums.empty(integrand))(jnp.arange(chains))
    return engine.counted_loop(count, most, add, empty, stride=16)
