"""What the data say of each parameter's size. Nothing here depends on their units or origin."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gaussjax._src.fitting.data import Data
from gaussjax._src.fitting.parameters import EXPONENT, Packed, Parameters, Slot
from gaussjax._src.inputs.coincidence import equal_rows
from gaussjax._src.kernels.parameters import Kind
from gaussjax._src.linalg.pairs import Tree

_LEAF = 16  # about SciPy's default
_QUERIES = 2048  # they give a mean over near pairs to a few percent
_MOST_FREQUENCIES, _MOST_READINGS = 20_000, 2048  # a periodogram of a second
NEAR_PERIOD = math.log(1.5)  # a user's guess is seldom further off
_PEAKS, _FEW_FREQUENCIES = 3, 64  # among so few, peaks mean little and all can be tried


class Span(NamedTuple):
    """The logarithms of the shortest and the longest scale that the points can show."""

    low: Float[np.ndarray, " size"]
    high: Float[np.ndarray, " size"]

    def at(self, share: float) -> Float[np.ndarray, " size"]:
        return self.low + share * (self.high - self.low)

    @property
    def width(self) -> float:
        return float(np.max(self.high - self.low))


class Scales:
    def __init__(self, data: Data, parameters: Parameters) -> None:
        self._parameters = parameters
        self._points = data.centred[data.is_informative]
        residuals = data.residuals[data.is_informative]
        columns = [own[0] for leaf, own in parameters.leaves if leaf._numbers_variables]
        self._numbers = data.points[data.is_informative]
        least = 0.0 if data.soft is None else data.soft.unit / 10  # the counts may all be alike
        self._residuals, self.variance = residuals, max(float(residuals.var()), least)
        self.noise = float(np.median(data.noise[data.is_informative])) * (data.soft is None)
        self._extents = np.ptp(self._points, axis=0)
        self.spans = {x: self.span(x) for x in parameters.of_kind(Kind.LENGTH, Kind.PERIOD)}
        self.aligned = {x: self.span(x, turning=False) for x in parameters.of_kind(Kind.LENGTH)}
        # Half the mean square difference of near rows, which is about the most that a nugget is.
        places = self._points / np.where(self._extents > 0, self._extents, 1)
        places[:, columns] *= 4 * self._extents[columns]  # far apart
        queries = _some(len(places), _QUERIES)
        two = Tree(places, _LEAF).nearest(places[queries], 2)
        partners = np.where(two[:, 0] == queries, two[:, 1], two[:, 0])
        found = np.mean((residuals[queries] - residuals[partners]) ** 2) / 2
        self.increment = float(np.clip(found, 1e-8 * self.variance, self.variance))

    def span(self, slot: Slot, turning: bool = True) -> Span:
        """From the spacing of near points up to their extent; with `turning`, in any direction."""
        extents = self._extents[list(slot.axes)]
        leaf = self._parameters.leaf(slot)
        turns = [x for x in self._parameters.of_kind(Kind.ROTATION) if x.leaf == slot.leaf]
        rotation: Any = getattr(leaf, "rotation", None)
        units = np.where(extents > 0, extents, extents.max() or 1)
        if not slot.parameter.is_by_axis or slot.size == 1:
            units[:] = units.max()
        elif turning and (turns or rotation is not None):  # an angle mixes only two axes
            mixed = len(units) if (turns[0].shape if turns else np.ndim(rotation)) else 2
            units[:mixed] = units[:mixed].max()
        places = self._points[:, list(slot.axes)] / units
        places = places[equal_rows(places.T[::-1])[0]]
        spacing = diagonal = float(np.linalg.norm(extents / units)) or 1.0
        if len(places) > 1:
            queries = places[_some(len(places), _QUERIES)]
            partners = Tree(places, _LEAF).nearest(queries, 2)[:, 1]
            gaps = np.sort(np.linalg.norm(queries - places[partners], axis=1))
            spacing = max(gaps[len(gaps) // 2], 1e-12)
        logs = np.log(np.resize(units, slot.size))
        return Span(logs + math.log(min(spacing, diagonal / 3)), logs + math.log(diagonal))

    def variances_along(self, axis: int, count: int) -> Float[np.ndarray, " count"]:
        """Of each variable's values; NaN if it has under two."""
        own = (self._residuals[self._numbers[:, axis] == number] for number in range(count))
        return np.array([part.var() if len(part) > 1 and np.ptp(part) else np.nan for part in own])

    def limits(self, sized: Packed) -> tuple[Packed, Packed]:
        """`sized` has variances of about the right size, and all else as the user gave it."""
        low, high = np.empty((2, len(sized)))
        for slot in self._parameters.slots:
            own, (least, most) = sized[slot.entries], slot.parameter.limits
            if slot.parameter is EXPONENT:
                pair = least, most
            elif slot.kind is Kind.LENGTH:
                shortest = np.minimum(self.spans[slot].low, self.aligned[slot].low)
                pair = shortest - math.log(1e4), self.spans[slot].high + math.log(1e4)
            elif slot.kind is Kind.PERIOD:
                span = self.spans[slot]
                pair = np.minimum(span.low, own - 1), np.maximum(span.high + math.log(10), own + 1)
            elif slot.kind is Kind.SHAPE:
                pair = math.log(max(least, 0.01)), math.log(most)
            elif slot.kind is Kind.RATIO:
                pair = math.log(1e-4), math.log(1e4)
            elif slot.kind in (Kind.ROTATION, Kind.REAL):
                pair = -math.inf, math.inf
            elif slot.kind is Kind.POSITIVE:
                pair = own - math.log(1e40), own + math.log(1e40)
            else:  # correlations get to within 1e-8 of one
                low[slot.entries], high[slot.entries] = -math.log(2e4), math.log(2e4)
                own = sized[slot.sizes]
                # A variance must be free to make up for any other parameter of its term.
                least = 1e-9 * self.increment / self.variance
                least, most = (least, 1e12) if slot in self._parameters.whites else (1e-40, 1e40)
                low[slot.sizes], high[slot.sizes] = own + math.log(least), own + math.log(most)
                continue
            low[slot.entries], high[slot.entries] = pair
        return low, high

    def periods(self, slot: Slot, entry: int, start: float) -> list[float]:
        """Logarithms of the Lomb-Scargle periodogram's peaks: anywhere, and near the start.

        One of the values' differences is searched too, since a slow drift hides a cycle.
        """
        times = self._points[:, slot.axes[entry]]
        some = _some(len(times), _MOST_READINGS)
        some = some[np.argsort(times[some], kind="stable")]
        times, values, span = times[some], self._residuals[some], self.spans[slot]
        extent, gaps = np.ptp(times), np.diff(np.unique(self._points[:, slot.axes[entry]]))
        if not extent:
            return []
        count = int(np.clip(3 * extent / np.median(gaps), 8, _MOST_FREQUENCIES))
        frequencies = (3 + np.arange(count)) / (6 * extent)  # six to a peak, up to Nyquist's
        if count <= _FEW_FREQUENCIES:
            return list(-np.log(frequencies))
        from scipy import signal  # it takes a fifth of a second to import

        parts = np.array_split(2 * np.pi * frequencies, 1 + count // 512)
        logs, found = -np.log(frequencies), []
        for series in (values - values.mean(), np.diff(values, prepend=values[0])):
            own = np.concatenate([signal.lombscargle(times, series, x) for x in parts])
            peaks = signal.find_peaks(own)[0]
            peaks = logs[peaks[np.argsort(-own[peaks], kind="stable")]]
            found += [*peaks[:_PEAKS], *peaks[abs(peaks - start) < NEAR_PERIOD][:_PEAKS]]
            found += [peak + math.log(times) for peak in peaks[:2] for times in (2, 3)]  # overtones
        return [each for each in dict.fromkeys(found) if each < span.high[entry] + 1]


def _some(count: int, most: int) -> np.ndarray:
    if count <= most:
        return np.arange(count)
    return np.random.default_rng(0).choice(count, most, replace=False)
