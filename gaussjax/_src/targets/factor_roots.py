"""The best root for one factor of a Kronecker product: white, dense, circulant or sparse."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gaussjax._src.backend import compiled, engine, noise, precision
from gaussjax._src.backend.aliases import DType, Fields, Real
from gaussjax._src.backend.exceptions import TooLargeError, not_positive_semidefinite
from gaussjax._src.backend.precision import WIDE
from gaussjax._src.backend.products import matmul
from gaussjax._src.backend.pytree import has_tracer, surely
from gaussjax._src.backend.rates import rates_in
from gaussjax._src.inputs.lattice import Lattice, Numbering, lattice_of
from gaussjax._src.linalg.costs import Workload
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.source import Source
from gaussjax._src.roots import off_lattice
from gaussjax._src.roots.base import Root
from gaussjax._src.roots.circulant import CirculantRoot, Embedded, embed, embed_best
from gaussjax._src.roots.composite import WhiteRoot
from gaussjax._src.roots.dense import DenseRoot, dense_seconds, steady_root
from gaussjax._src.roots.rings import Ringed, on_rings, with_others
from gaussjax._src.roots.sparse.layout import NEIGHBOURS
from gaussjax._src.roots.sparse.plan import from_tables, to_tables
from gaussjax._src.roots.sparse.refine import sparse_seconds, work_of
from gaussjax._src.roots.torus import (
    LagKernel,
    Shape,
    Torus,
    Wrap,
    own_torus,
    stretched,
    tori_to_try,
)
from gaussjax._src.targets.approximation import Approximation
from gaussjax._src.targets.model import Law, Model
from gaussjax._src.targets.refinement import Refiner
from gaussjax._src.targets.spec import Spec
from gaussjax._src.targets.structure import AxisFactor

# A dense factor of the first takes a third of a second; up to the second it is as quick as an FFT.
_DENSE_PLACES, _QUICK_DENSE_PLACES = 3000, 512
# A torus may have so many nodes for each of the box's, or 2²⁵ in all. A rough kernel of long range
# takes 14 in the plane and 47 in space. Past the second, a sparse root makes 32 draws sooner.
_MOST_STRETCH, _ANY_NODES, _STRETCH_OF_SPARSE = 64, 2**25, 32
# A traced kernel's torus is fixed in advance. So many nodes for each let a rough one be cut off.
_FIXED_STRETCH = 16
# So small a product is quick on that torus too, and then gives the same draws traced or not.
_SMALL_NODES = 4096
_TAIL_SHARE = 1 / 8  # of the goal: a corner's error is several tails
_NARROW_NODES = 2**24  # above, a float64 spectrum would set the job's memory
_NARROW_ROUNDING = 1e-4  # a larger error is the torus's own, and float64 would not mend it
_EXACT = 1e-10  # all that rounding leaves of a float64 spectrum
# A rough kernel's first cut-off is within 0.1. A Matérn 3/2's goes from 2.3 only to 0.8.
_HOPELESS = 1.0
_TORUS_COPIES = 5  # the amplitude, the noise, its transform, and a draw as it is cut out
# In covariance entries, measured on a CPU: a normal with its share of an FFT; a node to embed.
_DRAW_ENTRIES, _EMBED_ENTRIES = 24, 120
# Nodes in a window at first; each level has four times as many. They leave a well in the plane an
# error of 1e-3. In space, a spherical kernel of 40 × 40 × 10 cells has 9e-3 with 600 nodes.
_PLANE_WINDOW, _SPACE_WINDOW, _LARGEST_WINDOW = 32, 1024, 4096
# So many circles of latitude have dense roots, in a tenth of a second. More go in blocks, which
# grow until their error is this share of the goal, since more accuracy costs them little.
_DENSE_RINGS, _RINGS_A_BLOCK, _RING_SHARE = 200, 16, 1 / 16
_RING_WINDOW = 8  # nodes along a side at first, round a site that is off them
# Measured on a CPU: an entry of the waves' matrices, in covariances; and a draw's, in products.
_RING_ENTRIES, _RING_PRODUCTS = 6, 32
# The default gives up on tori when the failed ones have taken this share of another method's time.
_MOST_WASTE = 0.2


class Cost(NamedTuple):
    """In seconds."""

    setup: float = 0.0
    draw: float = 0.0

    def of(self, draws: int) -> float:
        return self.setup + draws * self.draw


def node_seconds(dtype: DType) -> float:
    # The normals cost the same in either precision.
    return _DRAW_ENTRIES * math.sqrt(rates_in(np.float32).entry * rates_in(dtype).entry)


class Reading(NamedTuple):
    """What a factor's root says of its own error."""

    worst: Real
    local: Real  # as far as `covariance` does not show it
    covariance: Float[Array, "s s"]  # at the audited sites


class FactorRoot(NamedTuple):
    root: Root
    numbering: Numbering
    read: Callable[[], Reading]
    recipe: Fields  # what makes it again, whatever a later release would choose
    cost: Cost = Cost()  # `draw` is for each number that passes through it
    is_short: bool = False  # of its goal
    metric: off_lattice.Metric | None = None  # by which any sites off the lattice were ordered
    is_final: bool = False  # whether any higher level would give the same


@dataclasses.dataclass(frozen=True)
class FactorChooser:
    model: Model
    factor: AxisFactor
    goal: float
    level: int  # of the window round a site off the lattice
    nugget_share: float
    audited: Callable[[Numbering], Int[np.ndarray, " s"]]
    # Called before any work, with the seconds to set up and the normals in a draw. It may raise.
    propose: Callable[[float, float], None]

    @property
    def _wide(self) -> np.dtype:
        return precision.widest(self.model.spec.dtype)

    def best(self, term: list[AxisFactor], prefers_fft: bool, must_be_fft: bool) -> FactorRoot:
        if self.factor.is_white:
            return self._white()
        places, is_traced = self.factor.projection.places, has_tracer(self.factor.kernel)
        is_dense = places <= (_DENSE_PLACES if is_traced else _QUICK_DENSE_PLACES)
        if self.factor.spacings is not None and (prefers_fft or not is_dense):
            found = self._circulant(term, must_be_fft)
            if found is not None and (must_be_fft or not found.is_short):
                return found
        if self.factor.rings is not None and (prefers_fft or not is_dense):
            return self._rings()
        size = self.factor.projection.distinct.numbering.size
        return self._dense() if size <= _DENSE_PLACES else self._sparse()

    def again(self, recipe: Fields) -> FactorRoot:
        if recipe["kind"] == "circulant":
            window = tuple(recipe["window"].tolist())
            lattice, kernel = self._lattice(window), self._lags(recipe["precision"])
            torus = Torus(tuple(recipe["torus"].tolist()), Wrap(recipe["wrap"]))
            return self._on_torus(lattice, window, self._embed(kernel, lattice, torus), recipe)
        if recipe["kind"] == "rings":
            return self._rings(int(recipe["block"]))
        if recipe["kind"] == "sparse":
            return self._sparse(recipe)
        return self._white() if recipe["kind"] == "white" else self._dense()

    def _white(self) -> FactorRoot:
        projection = self.factor.projection
        numbering, kernel = projection.distinct.numbering, self.factor.kernel._cast(self._wide)
        self.propose(0.0, numbering.size)
        steps = precision.cast(np.ones(len(projection.axes)), self._wide)
        found = _white(LagKernel(kernel, steps), self.audited(numbering), self.model.dtype)
        root, reading = WhiteRoot(found[0], numbering.size), Reading(0.0, 0.0, found[1])
        return FactorRoot(root, numbering, lambda: reading, {"kind": "white"}, is_final=True)

    def _alone(self) -> Model:
        """The factor as a target of its own, at its distinct places."""
        model, projection = self.model, self.factor.projection
        source, points = model.spec.source, projection.distinct.points()
        assert source.origin is not None
        origin, zeros = source.origin[:, np.array(projection.axes)], np.zeros(len(points))
        places = precision.Unrounded.of(points, origin.dtype)
        spec = Spec(
            Source(self.factor.kernel, origin, places, zeros), zeros, None, None, model.dtype
        )
        return model.of(Law(spec))

    def _dense(self) -> FactorRoot:
        numbering, dtype = self.factor.projection.distinct.numbering, self.model.dtype
        size, rates = numbering.size, rates_in(dtype)
        cost = Cost(dense_seconds(Workload(size, 0, 0, WIDE)), 2 * size * rates.product)
        self.propose(cost.setup, size)
        covariance = self._alone().spec.source.covariance(self._wide, self.model.grain)
        root, found, has_failed = _dense(covariance, self.audited(numbering), dtype)
        if surely(has_failed):
            raise not_positive_semidefinite(f"its factor on axes {self.factor.projection.axes}")
        reading = Reading(0.0, 0.0, found)
        return FactorRoot(root, numbering, lambda: reading, {"kind": "dense"}, cost, is_final=True)

    def _sparse(self, recipe: Fields | None = None) -> FactorRoot:
        numbering = self.factor.projection.distinct.numbering
        work = Workload(numbering.size, 0, 0, self.model.dtype)
        setup = sparse_seconds(work)
        cost = Cost(setup, (sparse_seconds(work._replace(draws=1)) - setup) / work.dim)
        self.propose(setup, work.dim)
        model, figures = self._alone(), None
        if recipe is not None:
            latest = Approximation.on(model, from_tables(recipe))
        elif model.is_traced:
            latest, recipe = Approximation.traced(model, NEIGHBOURS, None), {}
        else:
            refiner = Refiner(model, self.goal)
            state = refiner.finish(refiner.start())
            latest, figures = state.finished, state.history[-1][1:]
            recipe = {"kind": "sparse", **to_tables(latest.root.plan)}

        def read() -> Reading:
            worst, _, _, local = figures or latest.audit().findings[:4]
            own = model.spec.source.part(self.audited(numbering)).covariance(self._wide)
            return Reading(worst, local, own.dense())

        is_short = figures is not None and max(figures[0], figures[3]) > self.goal
        return FactorRoot(latest.root, numbering, read, recipe, cost, is_short)

    def _rings(self, size: int | None = None) -> FactorRoot:
        """In blocks of so many circles; or else in the smallest that meet the goal."""
        rings, kernel, dtype = (
            self.factor.rings,
            self.factor.kernel._cast(self._wide),
            self.model.dtype,
        )
        assert rings is not None
        count, nodes, rates = len(rings.latitudes), rings.nodes, rates_in(WIDE)
        places = np.arange(count) * nodes, self.audited(rings.numbering)
        points, setup = [precision.cast(rings.points(x), self._wide) for x in places], 0.0
        is_fixed = size is not None or has_tracer(kernel)
        size = size or (count if count <= _DENSE_RINGS else _RINGS_A_BLOCK * (4 if is_fixed else 1))
        while True:
            entries = count * nodes * size * (2 if size < count else 0.5)
            setup += entries * (_RING_ENTRIES * rates.entry + size * rates.batched)
            self.propose(setup, count * nodes)
            require_room(int(entries) // 2, dtype)
            found = on_rings(kernel, *points, nodes, size, dtype)
            if is_fixed or size == count or _size(found) <= _RING_SHARE * self.goal:
                break
            size = 2 * size if 6 * size < count else count
        root: Root = found.root
        side, others = min(_RING_WINDOW * 2**self.level, 4 * _RING_WINDOW), len(rings.others)
        if others:
            self.propose(
                setup := setup + others * work_of(1, 1, side**2) * rates.batched, root.width
            )
            root = with_others(found.root, kernel, rings, side, self._wide)
        reading, cost = (
            Reading(*found[1:]),
            Cost(setup, _RING_PRODUCTS * size * rates_in(dtype).product),
        )
        recipe = {"kind": "rings", "block": size}
        return FactorRoot(root, rings.numbering, lambda: reading, recipe, cost)

    def _lags(self, dtype: DType) -> LagKernel:
        steps = np.array([spacing.step for spacing in self.factor.spacings or ()])
        return LagKernel(
            self.factor.kernel._cast(dtype), precision.cast(steps, dtype), self.factor.periods()
        )

    def _lattice(self, window: Shape) -> Lattice:
        margins = [side // 2 for side in window]
        return lattice_of(self.factor.projection.sites, self.factor.spacings or [], margins)

    def _metric(self) -> off_lattice.Metric:
        kernel = self._lags(self._wide)
        if has_tracer(kernel):
            steps = np.array([spacing.step for spacing in self.factor.spacings or ()])
            return np.diag(np.where(steps > 0, steps, steps.max()) ** 2)
        return np.asarray(_metric(kernel), np.float64)

    def _embed(self, kernel: LagKernel, lattice: Lattice, torus: Torus) -> Embedded:
        nodes, dtype = self.audited(lattice.numbering), self.model.dtype
        return embed(kernel, nodes, self.nugget_share, lattice.shape, torus, dtype)

    def _circulant(self, term: list[AxisFactor], must_be_fft: bool) -> FactorRoot | None:
        """On the smallest torus that meets the goal, or else the best."""
        own = tuple(spacing.nodes for spacing in self.factor.spacings or ())
        window = (1,) * len(own)
        if self.model.conditioned:
            first = _SPACE_WINDOW if sum(side > 1 for side in own) > 2 else _PLANE_WINDOW
            count = min(first * 4**self.level, _LARGEST_WINDOW)
            window = off_lattice.window_for(self._metric(), own, count)
        lattice, kernel = self._lattice(window), self._lags(self._wide)

        def done(found: Embedded, torus: Torus, is_short: bool) -> FactorRoot:
            recipe = {
                "torus": np.array(torus.shape),
                "wrap": int(torus.wrap),
                "window": np.array(window),
            }
            recipe = {"kind": "circulant", "precision": str(found.worst.dtype), **recipe}
            root = self._on_torus(lattice, window, found, recipe, is_short)
            can_widen = len(lattice.others) > 0 and math.prod(window) < _LARGEST_WINDOW
            return root._replace(is_final=not can_widen and _size(found) <= _EXACT)

        if torus := own_torus(kernel, lattice.shape):
            self._propose_torus(torus.shape, 0.0, self._wide)
            return done(self._embed(kernel, lattice, torus), torus, False)
        boxes = [x.nodes for factor in term for x in factor.spacings or () if x.nodes > 1]
        if has_tracer(kernel) or math.prod(boxes) <= _SMALL_NODES:
            shape = stretched(kernel, lattice.shape, _FIXED_STRETCH ** (1 / len(boxes)))
            self._propose_torus(shape, 0.0, self._wide)
            nodes, enough = self.audited(lattice.numbering), _TAIL_SHARE * self.goal
            found, wrap = embed_best(kernel, nodes, enough, lattice.shape, shape, self.model.dtype)
            if has_tracer(found):
                return self._on_torus(lattice, window, found, {})
            if _size(found) <= self.goal:
                return done(found, Torus(shape, Wrap(int(wrap))), False)
        best, wasted = None, 0.0
        futile: set[Torus | Wrap] = set()
        for torus, dtype in self._attempts(kernel, lattice, must_be_fft):
            if futile & {torus, torus.wrap}:
                continue
            try:
                wasted += self._propose_torus(torus.shape, wasted / _MOST_WASTE, dtype)
            except TooLargeError:
                if best is None:
                    raise
                break
            found = self._embed(self._lags(dtype), lattice, torus)
            if _size(found) <= self.goal:
                return done(found, torus, False)
            if found.worst > max(self.goal, _NARROW_ROUNDING):
                futile.add(torus)
            if not must_be_fft and torus.wrap is not Wrap.IMAGES and _size(found) > _HOPELESS:
                futile.add(torus.wrap)
            if best is None or _size(found) < _size(best[0]) / 2:  # worth its size
                best = found, torus
        return None if best is None or not must_be_fft else done(*best, True)

    def _attempts(
        self, kernel: LagKernel, lattice: Lattice, must_be_fft: bool
    ) -> list[tuple[Torus, np.dtype]]:
        nodes = math.prod(lattice.shape)
        most = max(_MOST_STRETCH * nodes, _ANY_NODES) if must_be_fft else _STRETCH_OF_SPARSE * nodes
        attempts = []
        for torus in tori_to_try(kernel, lattice.shape, _TAIL_SHARE * self.goal):
            if (size := math.prod(torus.shape)) <= most:
                dtypes = [self.model.dtype, self._wide] if size > _NARROW_NODES else [self._wide]
                attempts += [(torus, dtype) for dtype in dict.fromkeys(dtypes)]
        return attempts

    def _propose_torus(self, shape: tuple[int, ...], before: float, dtype: np.dtype) -> float:
        nodes = math.prod(shape)
        seconds = nodes * _EMBED_ENTRIES * rates_in(np.float32).entry
        self.propose(before + seconds, nodes)
        require_room(nodes, dtype)
        return seconds

    def _on_torus(
        self,
        lattice: Lattice,
        window: Shape,
        found: Embedded,
        recipe: Fields,
        is_short: bool = False,
    ) -> FactorRoot:
        root: Root = (plain := CirculantRoot(found.amplitude, lattice.shape))
        setup, rates = plain.width * _EMBED_ENTRIES * rates_in(np.float32).entry, rates_in(WIDE)
        others, nodes, metric = len(lattice.others), math.prod(window), recipe.get("metric")
        if others:
            setup += rates.batched * (nodes**3 / 3 + 32 * others * nodes * (nodes + 200))
            self.propose(setup, plain.width)
            metric = self._metric() if metric is None else metric.reshape(len(window), -1)
            root = off_lattice.extended(plain, self._lags(self._wide), lattice, metric, window)
        # On the kernel's own torus, nothing is clipped but rounding, and a program need not look.
        is_exact = has_tracer(found) and own_torus(self._lags(self._wide), lattice.shape)
        reading = Reading(0.0 if is_exact else found.worst, 0.0, found.covariance)
        cost = Cost(setup, others * nodes * 8 * rates_in(np.float32).entry / root.width)
        return FactorRoot(root, lattice.numbering, lambda: reading, recipe, cost, is_short, metric)


def require_room(nodes: int, dtype: DType) -> None:
    needed, free = _TORUS_COPIES * nodes * np.dtype(dtype).itemsize, engine.free_memory()
    if needed > free or nodes >= 2**31:
        raise TooLargeError(
            f"target: a draw takes {nodes:,} normals, with the padding that its kernel needs, and "
            f"{needed / 1e9:,.1f} GB of memory. {free / 1e9:,.1f} GB is free, and there may be 2e9 "
            "normals. Use coarser coordinates, or a shorter length scale."
        )


def _size(found: Embedded | Ringed) -> float:
    return float(np.nan_to_num(np.max([found.worst, found.local]), nan=np.inf))


_metric = compiled.jit(LagKernel.metric)


@engine.quick_jit(2)
def _white(kernel: LagKernel, places: Int[Array, " s"], dtype: DType) -> tuple[Array, Array]:
    variance = kernel.variance()
    spread = noise.deviation_of(variance)
    return spread.astype(dtype), jnp.where(places[:, None] == places[None], variance, 0)


@engine.quick_jit(2)
def _dense(
    covariance: Covariance, places: Int[Array, " s"], dtype: DType
) -> tuple[DenseRoot, Float[Array, "s s"], Bool[Array, ""]]:
    root = steady_root(covariance)
    rows = jax.lax.stop_gradient(root.lower[places] * root.deviation[places, None])
    return root.astype(dtype), matmul(rows, rows.T), ~jnp.isfinite(root.pivots()).all()
