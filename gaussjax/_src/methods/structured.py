"""`Circulant` and `Kronecker`: draws from a root that follows the target's structure."""

import abc
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, UInt32

from gaussjax._src.backend import alarms, eager, engine, fourier, meshes, noise, pieces, precision
from gaussjax._src.backend.aliases import Columns, DType, Fields, Numbers, Real, Seed, Vector
from gaussjax._src.backend.exceptions import TooLargeError
from gaussjax._src.backend.pytree import namespace, surely
from gaussjax._src.inputs import parse
from gaussjax._src.linalg.accuracy import Error, rounding_floor
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.methods.base import (
    Built,
    Method,
    Offer,
    Report,
    State,
    Turn,
    is_near_enough,
    warn_of,
    with_mean,
)
from gaussjax._src.methods.direct import DirectPosition, DirectSampler, coupled_bias
from gaussjax._src.methods.integrand import Tally, tally_draws
from gaussjax._src.methods.request import Request, Status
from gaussjax._src.roots.base import Root
from gaussjax._src.roots.composite import CompositeRoot, Draws, flipped
from gaussjax._src.targets.approximation import as_error
from gaussjax._src.targets.assembly import Assembler, Assembly, OverBudgetError
from gaussjax._src.targets.factor_roots import node_seconds
from gaussjax._src.targets.model import Model
from gaussjax._src.targets.noise_map import Blueprint, noise_free_root, with_noise
from gaussjax._src.targets.refinement import DEFAULT_TOL
from gaussjax._src.targets.structure import MOST_AXES, Structure, has_known_sites, structure_of

# A product may have this many sites for each of the target's, as a panel with many gaps has.
_MOST_PRODUCT = 16
_TYPICAL_STRETCH = 2  # normals for each site
_NOT_WORTH_A_LOOK = 0.02  # seconds; finding the structure takes about as long


@dataclass(frozen=True)
class Structured(Method):
    tol: float = DEFAULT_TOL

    _prefers_fft: ClassVar[bool]
    _turn, _validity_work = Turn.LAST, 0

    def __post_init__(self) -> None:
        vars(self).update(tol=parse.as_positive_float("tol", self.tol))

    @abc.abstractmethod
    def _lack(self, structure: Structure) -> str | None:
        """What the target lacks for this method."""

    @abc.abstractmethod
    def _is_worth_a_bid(self, structure: Structure) -> bool: ...

    def _obstacle(self, request: Request) -> str | None:
        spec, name = request.model.spec, type(self).__name__
        if not spec.source.has_points:
            return (
                f"method: {name} needs points and a kernel, and this target has none. Use Sweep() "
                "or Cholesky(), or build it with from_points."
            )
        if not fourier.supports(spec.dtype):
            return (
                f"method: {name} would need an FFT in float64, since jax_enable_x64 is on, and "
                "this device has none. Turn x64 off, pass float32 points, or use Vecchia()."
            )
        if not has_known_sites(request.model.conditioner):
            return (
                f"method: {name} reads its structure from the points, and these are traced, as "
                "they are when a target is an argument of jit. Build the target on a Grid, and "
                "keep any observed points out of jit's arguments; or use Vecchia(neighbors=256)."
            )
        lack = self._lack(structure_of(request.model.conditioner))
        return lack and f"method: {name} {lack} Otherwise use Vecchia(), or leave method out."

    def _watched(self, values: Array, size: Real) -> Array:
        return alarms.warn_when(
            values, ~(jnp.asarray(size) <= self.tol), size, self._traced_complaint
        )

    def _traced_complaint(self, size: float) -> str | None:
        if size <= self.tol:
            return None
        return (
            f"{type(self).__name__} left an error of {size:.1e}, above tol = {self.tol:.1e}: under "
            "jit, vmap or grad its work is fixed in advance. Make the same call outside them, or "
            "use Vecchia(neighbors=256)."
        )

    def _seconds(self, work: Workload) -> float:
        return _TYPICAL_STRETCH * work.dim * work.draws * node_seconds(work.dtype)

    def _offer(self, request: Request, work: Workload) -> Offer | None:
        """Only a root that is built shows what it costs, and whether it meets `tol`."""
        if request.patience < max(_NOT_WORTH_A_LOOK, self._seconds(work) / _TYPICAL_STRETCH):
            return None
        if self._obstacle(request) or not self._is_worth_a_bid(
            structure_of(request.model.conditioner)
        ):
            return None
        model, refusal = request.model, (self, work.draws)
        memo = (model.centred if model.is_factorised else model).memo
        if request.patience <= memo.get(refusal, 0):
            return None
        assembler = replace(
            self._assembler(request), can_afford=lambda cost: cost.of(work.draws) < request.patience
        )
        try:
            found = assembler.finished()
        except (OverBudgetError, TooLargeError):
            memo[refusal] = request.patience
            return None
        seconds = found.cost.of(work.draws)
        will_do = found.size <= self.tol or is_near_enough(found.size, seconds, request.patience)
        return Offer(seconds, is_firm=True) if will_do else None

    def _assembler(self, request: Request) -> Assembler:
        return Assembler(request.model, self.tol, self._prefers_fft)

    def _root(self, model: Model, blueprint: Blueprint | None = None) -> Built:
        sampler = self._at_work(request := Request(model, np.zeros(2, np.uint32), 1))
        if blueprint is None or not blueprint.choices:
            position = sampler.start_ready()
            assembly, report = position.work, sampler.report(position)
        else:
            assembly = self._assembler(request).remade(blueprint.fields())
            report = Report(assembly.parts.error, self, traced_size=assembly.parts.size_of_factors)
        root = noise_free_root(assembly.parts)
        blueprint = blueprint or Blueprint.of(assembly, root)
        root, is_lost = with_noise(model, root, blueprint.has_nugget)
        return Built(root, report, blueprint, is_lost)

    def _sized_step(self, request: Request, state: State) -> tuple[Array, Numbers | None]:
        sampler = self._at_work(request)
        position = sampler.start_ready()
        warn_of(report := sampler.report(position))
        return sampler.draws(position).T, report.traced_size()

    def _sampler(self, request: Request) -> "StructuredSampler":
        return StructuredSampler(self, request)


@dataclass(frozen=True)
class Circulant(Structured):
    """Draws by FFT, for a stationary kernel on sites of an evenly spaced lattice.

    The sites may be a `Grid`, or rows in any order, with gaps and with rounded coordinates, on one
    to four axes; or, for an isotropic kernel, on circles of latitude with even longitudes.
    Observations may lie anywhere. In a sum or a product, each part that has neither gets a dense or
    a sparse root.

    Args:
        tol: Pad the lattice until `error.max` and `error.local` are at most this. If no torus of
            bounded size will do, as for a smooth kernel of long range, the run ends with a
            `ConvergenceWarning`. A traced kernel gets a torus of 16 times the lattice's nodes,
            whatever its range. If that was too few, the program warns as it runs.
    """

    _prefers_fft = True

    def _lack(self, structure: Structure) -> str | None:
        factors = structure.correlated
        if not factors or any(factor.has_fft for factor in factors):
            return None
        if all(factor.projection.places == 1 for factor in factors):
            return None
        if not (stationary := [factor for factor in factors if factor.is_stationary]):
            return (
                "needs a stationary kernel, such as Matern or Spherical, and this one depends on "
                "more than the difference of two points."
            )
        if all(len(factor.projection.axes) > MOST_AXES for factor in stationary):
            return f"works on at most {MOST_AXES} axes at once, and this kernel has more."
        return (
            "needs sites on an evenly spaced lattice, to within a twentieth of a step, that fill "
            "at least a 64th of it. These are uneven or scattered; a Grid of even axes would do, "
            "or on the globe, circles of latitude with an isotropic kernel."
        )

    def _is_worth_a_bid(self, structure: Structure) -> bool:
        return Kronecker()._lack(structure) is not None and _is_not_too_sparse(structure)


@dataclass(frozen=True)
class Kronecker(Structured):
    """Draws for sums and products of `.on(...)` kernels, on sites of a product of smaller sets.

    Stations over days are such sites, even with gaps, and so are several variables on a grid. Each
    factor of each term gets its own root: dense if it is small, by FFT on a lattice, or sparse.

    Args:
        tol: The most that `error.max` and `error.local` may be. Dense factors are exact.
    """

    _prefers_fft = False

    def _lack(self, structure: Structure) -> str | None:
        if all(factor.projection.is_whole for factor in structure.correlated):
            return (
                "needs a kernel made of parts on separate axes, such as "
                "Matern().on(0, 1) * Exponential().on(2), and this one is not separable."
            )
        if not _is_not_too_sparse(structure):
            return (
                "needs sites that fill a product of smaller sets, as stations over days do, and "
                f"these are scattered: they fill under a {_MOST_PRODUCT}th of it."
            )
        return None

    def _is_worth_a_bid(self, structure: Structure) -> bool:
        """A sparse root of nearly every site, for each term, is no gain on one for all."""
        sites = math.prod(structure.shape)
        return all(2 * x.projection.places <= sites or x.has_fft for x in structure.correlated)


def _is_not_too_sparse(structure: Structure) -> bool:
    sizes = (math.prod(factor.projection.places for factor in term) for term in structure.terms)
    return max(sizes) <= _MOST_PRODUCT * math.prod(structure.shape)


Position = DirectPosition[Any]  # with an `Assembly`, once there is one


class StructuredSampler(DirectSampler[Any]):
    def __init__(self, method: Structured, request: Request) -> None:
        super().__init__(request, type(method).__name__, method.tol)
        self.options, self.assembler = method, method._assembler(request)

    def _begin(self) -> None:
        return None

    def start_ready(self, first: int = 0) -> Position:
        return DirectPosition(self.assembler.finished(), first, bias=0.0)

    def start_exactly(self, draw: Callable[[Covariance], Columns]) -> Position:
        raise ValueError(
            f"method: {self.options!r} cannot be coupled to an exact draw. Its bias shows in the "
            "error of sample or estimate; study a Coordinate, a Sweep or a Vecchia."
        )

    def burn(self, position: Position) -> Position:
        if position.work is None:
            return replace(position, work=self.assembler.finished())
        bias = self._bias(position.work)
        if bias > self.request.bias_limit and (better := self.assembler.improved(position.work)):
            return replace(position, work=better)
        return replace(position, bias=bias)

    def _bias(self, work: Assembly) -> float:
        """How far `h` moves if every variance is off by twice the root's worst error."""
        size, request = work.size, self.request
        if request.bias_limit == math.inf or size <= rounding_floor(np.float32):
            return 0.0

        def pair(seed: Seed, count: int) -> list[Tally]:
            return self._tallies(DirectPosition(work), seed, count, (1.0, 1 + min(size, 1.0)))

        return coupled_bias(request, pair)

    def shortfall(self, position: Position) -> str | None:
        if position.bias is None:
            return None
        return self._missed(position.work.size, self.options.tol, position.bias)

    def status(self, position: Position) -> Status:
        return Status("factorising" if position.work is None else "checking the bias", 0, 1)

    def mean(self, position: Position) -> Vector:
        model = self.model
        if model.conditioned:
            by_root = position.work.by_root
            return precision.cast(by_root.mean if by_root else model.kriged_mean(), model.dtype)
        mean = parse.compact(engine.fetch(model.spec.mean))
        return namespace(mean).broadcast_to(mean.astype(model.dtype), (model.dim,))

    def _rows(
        self,
        assembly: Assembly,
        seed: Seed,
        numbers: range,
        mean: Numbers,
        dtype: DType,
        *data: Any,
    ) -> Draws:
        """The draws with those numbers, about `mean` and what any `data` predict."""
        root, mesh = assembly.parts.root.padded(), self.request.mesh
        own = np.array(numbers, np.uint32)
        added = assembly.parts.noise()
        nugget = None if surely(~engine.fetch(added).any()) else added
        if nugget is not None and self.model.conditioned:
            nugget = eager.resized(nugget, root.dim)

        def prior(mean: Numbers, dtype: DType) -> Draws:
            draw = functools.partial(_prior_rows, root, nugget, mean, seed, dtype, mesh)
            return root.in_pieces(draw, own) if mesh is None else draw(own)

        if not self.model.conditioned:
            return prior(mean, dtype)
        rows = prior(np.zeros(1, root.dtype), root.dtype)
        if assembly.by_root is not None:
            return assembly.by_root.finish(rows, mean, dtype, *data)
        columns = flipped(rows, None, assembly.parts.root.dim)
        return with_mean(self.model.finish(columns, *data), mean, dtype)

    def _centred(self, assembly: Assembly, seed: Seed, numbers: range) -> Columns:
        dtype = self.model.dtype
        return flipped(self._rows(assembly, seed, numbers, np.zeros(1, dtype), dtype), None, None)

    def _next(self, position: Position) -> tuple[Seed, range]:
        return self._seed(position), range(position.first, position.first + self.request.chains)

    def root_of(self, position: Position) -> tuple[Root, bool]:
        return position.work.parts.root, False

    def warps(self, position: Position) -> list[Columns]:
        return [self._centred(position.work, *self._next(position))]

    def values(self, position: Position) -> Float[Array, "k d"]:
        model, draw = (
            self.model,
            functools.partial(self._rows, position.work, *self._next(position)),
        )
        if not (model.conditioned and model.is_factorised):
            return draw(parse.compact(self.mean(position)), model.spec.dtype)
        # The data ride with the draws, since a mean of its own would take as long as one of those.
        kriging = position.work.kriging if position.work.by_root else model.padded_kriging()
        offset = precision.cast(model.design().offset, model.dtype)
        return draw(offset, model.spec.dtype, kriging.values)

    def _tallies(
        self, position: Position, seed: Seed, count: int, scales: tuple[float, ...]
    ) -> list[Tally]:
        """Of one draw from each chain, times each scale; in bounded memory."""
        size = engine.even_share(count, engine.batch_of(self.model.dim))
        h, mean, parts = self.request.h, self.mean(position), []
        for start in range(0, count, size):
            draws = self._centred(position.work, seed, range(start, start + size))
            parts.append([tally_draws(h, mean, draws if x == 1 else draws * x) for x in scales])
        return [Tally.beside(each, count) for each in zip(*parts, strict=True)]

    def observe(self, position: Position, most: int) -> tuple[Position, Tally]:
        (tally,) = self._tallies(position, self._seed(position), self.request.chains, (1.0,))
        return replace(position, kept=position.kept + 1), tally

    def report(self, position: Position) -> Report:
        latest, dtype = position.work, self.model.spec.dtype
        if latest is None:
            return Report(Error.unknown, self.options)
        if self.model.is_traced:
            return Report(latest.parts.error, self.options, traced_size=latest.parts.known_size)
        error = as_error(np.array(latest.history), dtype)
        return Report(lambda: error, self.options, self._complaint(position, error))

    def _lack(self, position: Position, error: Error) -> str | None:
        tol = self.options.tol
        if position.work.size <= tol:
            if (position.bias or 0) <= self.request.bias_limit:
                return None
            return f"with a bias of up to {position.bias:.1e} in h. Raise atol."
        cause = (
            "the sites are too far from their lattice, or the observations too hard to join to it"
        )
        cure = "Move them onto its nodes, raise tol, or use Vecchia()."
        structure = structure_of(self.model.conditioner)
        pairs = zip(
            *(itertools.chain(*x.terms) for x in (structure, position.work.parts)), strict=True
        )
        for factor, root in (pair for pair in pairs if pair[1].is_short):
            cause = "the kernel's range is too long for a torus of bounded size"
            cure = "Use Vecchia(), or leave method out."
            if root.recipe["kind"] == "sparse":
                cause = (
                    f"the kernel is not separable along the axes {factor.projection.axes}, so it "
                    "has a sparse root there, which more neighbours would not bring within it"
                )
        return f"above tol = {tol:.1e}: {cause}. {cure}"

    def _recipe(self, work: Assembly) -> Fields:
        return work.export()

    def _remade(self, recipe: Fields) -> Assembly:
        return self.assembler.restored(recipe)


@engine.vector_jit(4, 5)
def _prior_rows(
    root: CompositeRoot,
    nugget: Float[Array, " d_or_1"] | None,
    mean: Float[Array, " d_or_1"],
    seed: Seed,
    dtype: DType,
    mesh: Mesh | None,
    numbers: UInt32[Array, " k"],
) -> Draws:
    def draw(
        root: CompositeRoot, nugget: Array | None, mean: Array, seed: Seed, own: Array
    ) -> Draws:
        def chunk(numbers: Array) -> Draws:
            rows = root.rows(seed, numbers)
            if nugget is not None:
                sites = jnp.arange(root.dim, dtype=np.uint32)[None]
                normals = noise.normal(noise.derive(seed, 0), sites, numbers[:, None], root.grain)
                rows += noise.deviation_of(nugget)[None] * normals.astype(root.dtype)
            return (rows + mean[None]).astype(dtype)

        return pieces.in_a_loop(chunk, own, root.chunk)

    if mesh is None:
        return draw(root, nugget, mean, seed, numbers)
    # XLA would gather an FFT's whole batch onto every device.
    whole, split = jax.P(), jax.P(meshes.AXIS)
    shared = jax.shard_map(draw, mesh=mesh, in_specs=(*[whole] * 4, split), out_specs=split)
    padded = jnp.pad(numbers, (0, -len(numbers) % mesh.size))
    return shared(root, nugget, mean, seed, padded)[: len(numbers)]
