"""Finding the highest of the likelihood's maxima.

Scans from the points' spacing up to their extent show its basins. Descents start in the best few,
and from where the user said. The best minimum is then tried against those that lie beside it.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gaussjax._src.fitting.descent import Descent, Found
from gaussjax._src.fitting.likelihood import Likelihood, Value
from gaussjax._src.fitting.parameters import Mask, Packed, Slot
from gaussjax._src.fitting.scales import NEAR_PERIOD, Scales, Span
from gaussjax._src.kernels.parameters import Kind

# These were set on some hundreds of simulated problems, against descents from the truth.
ROUGH = 3e-3  # the gain at which a descent that only explores may stop
_RUNG = math.log(3)
_NUGGET_SHARES = (0.01, 0.3, 0.85)  # of the variation between near rows
_BASINS = 3
_MARGIN = 12.0  # a basin whose best is so far below another's is not followed
_FINE_RUNG, _FINE_MARGIN = math.log(1.12), 6.0  # the same along the range of a compact kernel
_MOST_ROUNDS = 3
_ANISOTROPY, _ANGLES = math.log(3), (-0.15, 0, 0.15)


class Search:
    def __init__(
        self, likelihood: Likelihood, scales: Scales, show: Callable[[float], None]
    ) -> None:
        self.likelihood, self._scales, self._show = likelihood, scales, show
        self._parameters = parameters = likelihood.parameters
        self._lengths = parameters.of_kind(Kind.LENGTH)
        self._coloured = [x for x in parameters.stretched if x not in parameters.whites]
        self._own = parameters.start()
        self._even = self._evened(self._on_ladder(self._own, 0.5))
        self._is_size = self._custom_sizes()
        sized = np.where(parameters.stretches > 0, self._even, self._own)
        reach = self._even + math.log(scales.increment / scales.variance)
        self.descend = Descent(parameters, *scales.limits(sized), reach, show)
        self._minima: list[Found] = []

    def _on_ladder(
        self,
        packed: Packed,
        share: float,
        slots: list[Slot] | None = None,
        is_aligned: bool = False,
    ) -> Packed:
        packed, spans = packed.copy(), self._scales.aligned if is_aligned else self._scales.spans
        for slot in self._lengths if slots is None else slots:
            # A compact kernel's range is about three of another's length scales.
            packed[slot.entries] = spans[slot].at(share) + 0.7 * self._is_compact(slot)
        return packed

    def _is_compact(self, slot: Slot) -> bool:
        return self._parameters.leaf(slot)._is_compact

    def _evened(self, packed: Packed) -> Packed:
        """With equal terms that vary as much as the values do; and nuggets that do so alone."""
        parameters, scales, packed = self._parameters, self._scales, packed.copy()
        for slot in parameters.of_kind(Kind.MATRIX):
            variances = scales.variances_along(slot.axes[0], slot.shape[0])
            packed[slot.sizes] = np.log(np.nan_to_num(variances / scales.variance, nan=1.0))
        silent = np.where(parameters.stretches, -np.inf, packed)
        rest = 0.0 if parameters.is_scalable else self._unstretched(packed)
        for slot in parameters.stretched:
            size = math.exp(packed[slot.start])  # the nugget's
            if slot.leaf is not None:
                alone = np.where(parameters.mask([slot]), packed, silent)
                size = _size(self.likelihood.first_matrix(alone) - rest)
            count = 1 if slot in parameters.whites else len(self._coloured)
            packed[slot.sizes] += math.log(scales.variance / count / size) if size > 0 else 0
        return packed

    def _unstretched(self, packed: Packed) -> np.ndarray:
        """The covariance of the terms that have no free variance of ours."""
        return self.likelihood.first_matrix(np.where(self._parameters.stretches, -np.inf, packed))

    def _custom_sizes(self) -> Mask:
        """Which of a user's own parameters raise the variance of such terms."""
        found = self._parameters.mask(self._parameters.of_kind(Kind.POSITIVE))
        before = self._unstretched(self._own).trace() if found.any() else 0
        for entry in np.flatnonzero(found):
            raised = self._own + (np.arange(len(found)) == entry)
            found[entry] = self._unstretched(raised).trace() > 1.1 * before
        return found

    def _levelled(self, packed: Packed) -> Packed:
        """With those such that the terms vary as much as the values do, were they a power law."""
        if not self._is_size.any():
            return packed
        now, raised = (_size(self._unstretched(packed + x * self._is_size)) for x in (0, 1))
        if not 0 < 1.1 * now < raised < math.inf:
            return packed
        return packed + self._is_size * math.log(self._scales.variance / now, raised / now)

    def _with_nugget(self, packed: Packed, share: float) -> Packed:
        part = share * self._scales.increment / self._scales.variance
        is_white = self._parameters.is_white
        rest = packed + math.log1p(-part) * self._parameters.stretches
        return np.where(is_white, self._even + math.log(part), rest)

    def _nuggets(self, packed: Packed) -> list[Packed]:
        if not self._parameters.whites:
            return [packed]
        return [self._with_nugget(packed, share) for share in _NUGGET_SHARES]

    def _tried(self, packed: Packed) -> Value:
        """At about the best overall variance."""
        value = self.likelihood.at(np.clip(packed, self.descend.low, self.descend.high))
        if not self.likelihood.is_scalable and self._coloured and abs(math.log(value.misfit)) > 0.2:
            again = self.likelihood.at(
                value.packed + math.log(value.misfit) * self._parameters.stretches
            )
            value = min(value, again, key=_loss)
        self._show(value.loss)
        return value

    def _best(self, candidates: Iterable[Packed]) -> Value:
        return min(map(self._tried, candidates), key=_loss)

    def _follow(self, start: Packed) -> None:
        known = [found.value for found in self._minima if found.value.loss < math.inf]
        self._minima.append(self.descend(self.likelihood, start, ROUGH, known))

    @property
    def best(self) -> Found:
        return min(self._minima, key=lambda found: found.value.loss)

    def explore(self) -> Found:
        for start in self._starts():
            self._follow(start)
        return self.best

    def look_around(self, likelihood: Likelihood, start: Packed) -> Found:
        """The best minimum near one, perhaps of a closer likelihood."""
        if likelihood is not self.likelihood:
            self.likelihood, self._minima = likelihood, []
            self._follow(start)
        for _ in range(_MOST_ROUNDS):
            before = self.best.value
            if before.loss == math.inf:
                break
            for hop in self._hops():
                self._follow(hop)
            if self.best.value.loss > before.loss - 0.05:
                break
        return self.best

    def _starts(self) -> Iterator[Packed]:
        base = self._even
        others = self._parameters.of_kind(Kind.PERIOD, Kind.POSITIVE, Kind.RATIO)
        if others:
            base = self._scanned(self._best(self._nuggets(self._levelled(base))), others * 2).packed
            self._even = base = self._evened(base)
        basins = self._basins(base)
        yield from (value.packed for value in basins)
        # In a thin layer of points, the field is likely to be as thin.
        spans, aligned = self._scales.spans, self._scales.aligned
        if any(np.ptp(aligned[x].high - spans[x].high) > _ANISOTROPY for x in self._lengths):
            yield self._basins(base, is_aligned=True)[0].packed
        # Each length on its own, and like terms apart, since those that start alike never part.
        if sum(slot.size for slot in self._lengths) > 1:
            yield from self._turned(basins[0])
            yield self._scanned(basins[0], self._lengths + others).packed
        if len(self._coloured) > 1:
            for slot in self._lengths:
                apart = self._on_ladder(self._on_ladder(base, 0.7), 0.2, [slot])
                yield self._best(self._nuggets(apart)).packed
        for slot in self._parameters.of_kind(Kind.PERIOD):
            yield from self._cycles(basins[0].packed, slot)
        yield from self._own_starts()

    def _cycles(self, base: Packed, period: Slot) -> Iterator[Packed]:
        """The best few periods for a plain and lasting wave. Any other fits all somewhat."""
        own = [x for x in self._lengths if x.leaf in self._beside(period)]
        base = self._on_ladder(self._on_ladder(base, 0.25), 1, own)
        base = self._evened(np.where(self._parameters.mask(self._ratios(period)), 0, base))
        base = self._with_nugget(base, _NUGGET_SHARES[1]) if self._parameters.whites else base
        for entry in range(period.size):
            is_own = np.arange(len(base)) == period.start + entry
            tried = [self._tried(np.where(is_own, x, base)) for x in self._rungs(period, entry, 0)]
            tried.sort(key=_loss)
            near = [x for x in tried if abs(x.packed - self._own)[is_own] < NEAR_PERIOD][:1]
            yield from (
                x.packed for at, x in enumerate(tried) if at < _BASINS or (near and x is near[0])
            )

    def _own_starts(self) -> Iterator[Packed]:
        parameters, own = self._parameters, self._own.copy()
        is_coloured = parameters.mask(self._coloured)
        for number, slot in enumerate(self._lengths):
            own[slot.entries] += 0.02 * number
        plain = self._with_nugget(own, _NUGGET_SHARES[1]) if parameters.whites else own
        sized = own.copy()
        if is_coloured.any():
            sized[is_coloured] -= np.logaddexp.reduce((own - self._even)[is_coloured]) - math.log(
                is_coloured.sum()
            )
        starts = [self._with_nugget(sized, _NUGGET_SHARES[1]) if parameters.whites else sized]
        if not self.likelihood.is_scalable and is_coloured.any():
            starts.append(plain)
        yield starts[0] if len(starts) == 1 else self._best(starts).packed

    def _basins(self, base: Packed, is_aligned: bool = False) -> list[Value]:
        """The best points of a grid, over all lengths together and the nugget's share."""
        spans = [self._scales.spans[slot] for slot in self._lengths]
        rungs = 1 + math.ceil(max((span.width for span in spans), default=0) / _RUNG)
        grid = [
            [
                self._tried(each)
                for each in self._nuggets(self._on_ladder(base, share, None, is_aligned))
            ]
            for share in np.linspace(0, 1, rungs)
        ]
        losses = np.array([[value.loss for value in row] for row in grid])
        around = np.full((rungs + 2, losses.shape[1] + 2), np.inf)
        around[1:-1, 1:-1] = losses
        sides = around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]
        is_lowest = (losses <= np.minimum.reduce(sides)) & (losses <= losses.min() + _MARGIN)
        return sorted((grid[i][j] for i, j in np.argwhere(is_lowest)), key=_loss)[:_BASINS]

    def _scanned(self, value: Value, slots: list[Slot]) -> Value:
        """The best along each entry of those in turn."""
        for slot in slots:
            for entry in range(slot.size):
                is_own = np.arange(len(value.packed)) == slot.start + entry
                rungs = self._rungs(slot, entry, value.packed[slot.start + entry])
                moved = [np.where(is_own, rung, value.packed) for rung in rungs]
                if slot.kind is Kind.POSITIVE and not self._is_size[is_own].any():
                    moved = list(map(self._levelled, moved))
                value = min([value, *map(self._tried, moved)], key=_loss)
        return value

    def _rungs(self, slot: Slot, entry: int, now: float) -> Iterable[float]:
        scales = self._scales
        if slot.kind is Kind.PERIOD:
            return scales.periods(slot, entry, self._own[slot.start + entry])
        if slot.kind is Kind.RATIO:
            return np.log([0.2, 0.5, 1, 3])
        if slot.kind is Kind.LENGTH:
            return _ladder(scales.spans[slot], entry, _RUNG)
        # It may be a length, a rate, a variance or a deviation.
        lengths, variance = _ladder(scales.span(slot), 0, 2 * _RUNG), math.log(scales.variance)
        return [
            *lengths,
            *-lengths,
            variance,
            variance / 2,
            *(now + _RUNG * np.array([-3, -1, 1, 3])),
        ]

    def _turned(self, value: Value) -> Iterator[Packed]:
        """Starts that are long in various directions, where rotations are free."""
        turns = self._parameters.of_kind(Kind.ROTATION)
        if not turns:
            return
        count, tried = 6 if max(slot.size for slot in turns) == 1 else 24, []
        rng = np.random.default_rng(0)
        for number in range(count):
            packed = value.packed.copy()
            for slot in turns:
                angles = rng.uniform(-np.pi / 2, np.pi / 2, slot.size)
                packed[slot.entries] = np.pi * (number / count - 0.5) if slot.size == 1 else angles
                for length in (x for x in self._lengths if x.leaf == slot.leaf):
                    turned = len(slot.axes) if slot.shape else 2
                    packed[length.entries][:turned] += _ANISOTROPY * np.linspace(0.5, -0.5, turned)
            tried.append(self._tried(packed))
        yield from (each.packed for each in sorted(tried, key=_loss)[: 1 + count // 8])

    def _hops(self) -> Iterator[Packed]:
        """Starts beside the best minimum, as it is when each is asked for."""
        if len(self._coloured) > 1:
            for slot in self._coloured:
                yield from self._revived(slot)
        # A length far past the extent is on a plateau, from which no descent comes back.
        best, top = self.best.value.packed, self._on_ladder(self.best.value.packed, 1)
        if self._parameters.mask(self._lengths).sum() > 1 and (best > top + _RUNG).any():
            yield self._tried(np.where(best > top + _RUNG, top - _RUNG / 2, best)).packed
        for slot in self._parameters.of_kind(Kind.PERIOD):
            before = self.best.value
            if (found := self._scanned(before, [slot])) is not before:
                yield found.packed
            yield self._best(self._overtones(slot)).packed
        for slot in self._parameters.of_kind(Kind.ROTATION):
            yield from self._stretched(slot)
        for slot in filter(self._is_compact, self._lengths):
            for entry in range(slot.start, slot.start + slot.size):
                yield from self._along_range(slot, entry)

    def _overtones(self, period: Slot) -> Iterator[Packed]:
        """A multiple of the true period fits nearly as well, with as much detail in a unit."""
        is_ratio = self._parameters.mask(self._ratios(period))
        step = 1.0 * is_ratio - self._parameters.mask([period])
        return (self.best.value.packed + math.log(x) * step for x in (0.5, 2, 3, 4, 5))

    def _ratios(self, period: Slot) -> list[Slot]:
        return [x for x in self._parameters.of_kind(Kind.RATIO) if x.leaf == period.leaf]

    def _stretched(self, turn: Slot) -> Iterator[Packed]:
        """Longer and thinner, at which the likelihood is sharp along the angle."""
        best, tried = self.best.value.packed, []
        for length in (x for x in self._lengths if x.leaf == turn.leaf):
            turned = np.arange(length.start, length.start + (length.size if turn.shape else 2))
            for entry, angle in itertools.product(range(turn.size), _ANGLES):
                tried.append(packed := best.copy())
                packed[turn.start + entry] += angle
                packed[turned[best[turned].argmax()]] += 0.75 * _ANISOTROPY
                packed[turned[best[turned].argmin()]] -= 0.25 * _ANISOTROPY
        # What a thin kernel no longer explains may be taken for noise.
        for starts in zip(*map(self._nuggets, tried), strict=True):
            yield self._best(starts).packed

    def _beside(self, slot: Slot) -> set[int]:
        """The leaves of the terms that it is in."""
        return {leaf for term in self._parameters.terms if slot.leaf in term for leaf in term}

    def _revived(self, multiplier: Slot) -> Iterator[Packed]:
        """A term afresh, at the best of the scales where it is not now."""
        best, parameters = self.best.value.packed, self._parameters
        leaves = self._beside(multiplier)
        slots = [slot for slot in self._lengths if slot.leaf in leaves]
        fresh, others = best.copy(), [x for x in parameters.slots if x.leaf in leaves]
        for slot in others:
            is_kept = slot.kind is Kind.PERIOD
            fresh[slot.entries] = (best if is_kept else self._even)[slot.entries]
        fresh[multiplier.sizes] += math.log(0.3)
        width = max((self._scales.spans[slot].width for slot in slots), default=0)
        rungs = [
            self._on_ladder(fresh, x, slots)
            for x in np.linspace(0, 1, 1 + math.ceil(width / _RUNG))
        ]
        is_length = parameters.mask(slots)
        if far := [x for x in rungs if np.abs(x - best)[is_length].max(initial=0) > _RUNG / 2]:
            yield self._best(far).packed

    def _along_range(self, slot: Slot, entry: int) -> Iterator[Packed]:
        """The minima of the profile along a compact kernel's range, where all else follows."""
        best, span, at = self.best.value, self._scales.spans[slot], entry - slot.start
        reach = np.where(np.arange(len(best.packed)) == entry, 0, 1.0)
        path = {0: (best.loss, best.packed)}
        for side in (-1, 1):
            before = packed = np.minimum(best.packed, np.where(reach, np.inf, span.high[at] + 1))
            for number in itertools.count(side, side):
                guess = packed + np.clip(packed - before, -0.2, 0.2) / 2
                guess[entry] = packed[entry] + side * _FINE_RUNG
                if not span.low[at] - 1 < guess[entry] < span.high[at] + 1:
                    break
                value = self.likelihood.at(
                    np.clip(guess, self.descend.low, self.descend.high), slopes=True
                )
                self._show(value.loss)
                if value.loss == math.inf:
                    break
                before, (packed, gain) = packed, self.descend.step(value, value.information, reach)
                path[number] = value.loss - gain, packed
                if value.loss - gain > best.loss + _FINE_MARGIN:
                    break
        for number, (loss, packed) in path.items():
            sides = (path.get(number + side, (math.inf,))[0] for side in (-1, 1))
            if number and loss <= min(sides) and loss < self.best.value.loss + 1:
                yield packed


def _size(matrix: np.ndarray) -> float:
    """By its increments, since a variance may grow with the distance from the origin."""
    size = float(matrix.diagonal().mean())
    return size - matrix.mean() if np.ptp(matrix) > 1e-12 * size else size


def _loss(value: Value) -> float:
    return value.loss


def _ladder(span: Span, entry: int, rung: float) -> np.ndarray:
    return np.linspace(span.low[entry], span.high[entry] + rung, 2 + math.ceil(span.width / rung))
