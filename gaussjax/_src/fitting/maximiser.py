"""Leading the search from a cheap likelihood to one whose error is measured and small."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from gaussjax._src.backend import meshes, precision
from gaussjax._src.fitting import blocks
from gaussjax._src.fitting.blocks import Blocks, Scheme
from gaussjax._src.fitting.data import Data
from gaussjax._src.fitting.descent import Descent, Found
from gaussjax._src.fitting.likelihood import Likelihood, Value
from gaussjax._src.fitting.parameters import Packed, Parameters
from gaussjax._src.fitting.propagated import PropagatedLikelihood, Warmth, held
from gaussjax._src.fitting.scales import Scales
from gaussjax._src.fitting.search import ROUGH, Search
from gaussjax._src.fitting.tiles import Tiles
from gaussjax._src.kernels.parameters import Kind
from gaussjax._src.kriging.conditioner import Conditioner
from gaussjax._src.linalg.pairs import Space, are_alike
from gaussjax._src.linalg.source import Source

# These are amounts of work, the same on every device, so that a fit is too.
EXACT_OBSERVATIONS = 2048  # a likelihood with its slopes then takes 1e10 operations
_SEARCHED_EXACTLY = 700  # beyond, blocks are the quicker
# Some 6,000 rows, which place a maximum to a few percent.
_ROUGH_NEIGHBOURS, _ROUGH_BLOCKS = 64, 256
_FIRST_NEIGHBOURS = 128
# Rows times neighbours squared, for a likelihood of 1e12 operations; and a dense one of 2 GB.
_MOST_WORK, _MOST_DENSE = 1.2e11, 8192
_MOST_LAYOUTS = 4
# A doubling keeps up to 37 % of the divergence, and usually 15 %. With these, no error of 32 on
# simulated and public data was over two thirds of its bound (`benchmarks/likelihood_error.py`).
_KEPT, _DEVIATIONS = 0.25, 3.0
# So near the dense likelihood, its value is taken without a descent of it: after a gap of 0.7 on
# 6,000 rows, that took 3e12 operations and gained under 0.01.
_DENSE_SLACK = 4


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """On the host if need be, since a likelihood sums the rounding of every observation."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(meshes.outside_user_mesh())
        if not precision.has_float64():
            stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
        stack.enter_context(precision.scope())
        yield


def tolerance(count: int) -> float:
    """The error in the log-likelihood that counts as small: it grows with the rows, as any gap."""
    return max(0.25, 1e-4 * count)


class Solution(NamedTuple):
    found: Found
    likelihood: Likelihood  # of which it is a minimum
    scheme: Scheme
    closest: Value  # at the same place, by the closest likelihood that was worked out
    error: float = 0.0  # of `closest`, as it is likely to be
    bound: float = 0.0  # and as it seldom is beyond
    closer: Likelihood | None = None  # that of `closest`, if it is another


class Maximiser:
    def __init__(self, source: Source, data: Data, parameters: Parameters) -> None:
        self._source, self.data, self.parameters = source, data, parameters
        self._tiles, self._warmth = (
            Tiles(parameters, source.kernel),
            data.soft and Warmth(data.soft.start),
        )

    def _of(self, chosen: Blocks) -> Likelihood:
        return Likelihood(self.data, self.parameters, self._tiles, chosen)

    def _sites(self, packed: Packed) -> Conditioner:
        kernel = self.parameters.kernel_at(packed, self._source.kernel)
        return Conditioner(replace(self._source, kernel=kernel), precision.WIDE)

    def _space(self, packed: Packed) -> Space:
        return self._sites(packed).placed()

    def likelihood(self, scheme: Scheme, packed: Packed) -> Likelihood:
        """The search has only the first stand-ins for any soft rows. This settles them."""
        chosen = blocks.blocks_of(self._sites(packed), scheme)
        if self._warmth is None:
            return self._of(chosen)
        return PropagatedLikelihood(self._warmth, self.data, self.parameters, self._tiles, chosen)

    def _rough(self, space: Space) -> Likelihood:
        return self._of(blocks.scattered(space, _ROUGH_NEIGHBOURS, _ROUGH_BLOCKS))

    def _has_moved(self, space: Space, packed: Packed) -> bool:
        """Whether the anisotropy is no longer that which the neighbours were chosen for."""
        if self._source.kernel._traits().isotropic:
            return False
        now = self._space(packed).views
        return len(now) != len(space.views) or not all(map(are_alike, now, space.views))

    def search(
        self, scales: Scales, show: Callable[[float], None]
    ) -> tuple[Descent, Packed, Likelihood]:
        """Roughly where the maximum is, and by which likelihood."""
        if self.data.count <= _SEARCHED_EXACTLY:
            search = Search(likelihood := self._of(blocks.whole(self.data.count)), scales, show)
            if not self.parameters.size:
                return search.descend, np.zeros(0), likelihood
            packed = search.explore().value.packed
            return search.descend, search.look_around(likelihood, packed).value.packed, likelihood
        packed = self.parameters.start()
        for slot in self.parameters.of_kind(Kind.LENGTH):
            packed[slot.entries] = scales.spans[slot].at(0.5)
        likelihood = self._rough(space := self._space(packed))
        search = Search(likelihood, scales, show)
        if not self.parameters.size:
            return search.descend, packed, likelihood
        packed = search.explore().value.packed
        for _ in range(_MOST_LAYOUTS):
            if not self._has_moved(space, packed):
                break
            likelihood = self._rough(space := self._space(packed))
            packed = search.descend(likelihood, packed, ROUGH).value.packed
        return search.descend, search.look_around(likelihood, packed).value.packed, likelihood

    def refine(self, descend: Descent, packed: Packed) -> Solution:
        count = self.data.count
        scheme = Scheme(None if count <= EXACT_OBSERVATIONS else _FIRST_NEIGHBOURS)
        likelihood, before = self.likelihood(scheme, packed), 0.0
        gain = 1e-6 if count <= _SEARCHED_EXACTLY else 5e-3 if scheme.neighbours else 1e-4
        gain = max(gain, 1e-4) if self._warmth else gain
        while True:
            found = descend(likelihood, packed, gain)
            packed = found.value.packed
            if found.value.loss == math.inf:
                raise ValueError(
                    "kernel: its likelihood is not finite at any parameters that were tried. Check "
                    "that it is valid on these points."
                )
            if scheme.neighbours is None:
                return Solution(found, likelihood, scheme, found.value)
            following, closer, closest = self._following(scheme, found.value, descend.show)
            gap = error = _gap(found.value, closest)
            if following.neighbours and following.axis == scheme.axis and gap < before / 3:
                error *= 2 * gap / (before - gap)  # twice the sum of all later gaps, at this rate
            enough = tolerance(count) * (1 if following.neighbours else _DENSE_SLACK)
            if error <= enough or not _can_follow(following, count):
                error, bound = (
                    (error, _bound(found.value, closest)) if following.neighbours else (0, 0)
                )
                return Solution(found, likelihood, scheme, closest, error, bound, closer)
            before = gap if following.axis == scheme.axis else 0.0
            scheme, likelihood = following, closer

    def _following(
        self, scheme: Scheme, value: Value, show: Callable[[float], None]
    ) -> tuple[Scheme, Likelihood, Value]:
        """The best scheme with twice the neighbours, and its value at the same parameters."""
        count, packed, more = self.data.count, value.packed, 2 * (scheme.neighbours or 0)
        first = Scheme(None if _is_dense_quicker(count, more) else more, scheme.axis)
        tried = {first: self._tried(first, value, show)}
        if (
            first.neighbours
            and scheme.axis is None
            and _gap(value, tried[first][1]) > tolerance(count)
        ):
            axis = blocks.longest_axis(self.data.points, self._space(packed), more)
            tried[Scheme(more, axis)] = self._tried(Scheme(more, axis), value, show)
        # Any scheme overstates the determinant, and by twice its divergence from the truth.
        best = min(tried, key=lambda x: (tried[x][1].loss == math.inf, tried[x][1].log_determinant))
        return best, *tried[best]

    def _tried(
        self, scheme: Scheme, like: Value, show: Callable[[float], None]
    ) -> tuple[Likelihood, Value]:
        likelihood = self.likelihood(scheme, packed := like.packed)
        value = (
            held(likelihood, packed, like.propagated)
            if like.propagated
            else likelihood.at(packed, rescale=False)
        )
        show(value.loss)
        return likelihood, value


def _is_dense_quicker(count: int, neighbours: int) -> bool:
    """A block's matrix is cubed for each block, and the dense one only once."""
    return count <= min(8 * neighbours, _MOST_DENSE)


def _can_follow(scheme: Scheme, count: int) -> bool:
    """Whether it is exact, or a closer one can be afforded to measure it by."""
    more = 2 * (scheme.neighbours or 0)
    return count * more**2 <= _MOST_WORK or _is_dense_quicker(count, more)


def _gap(coarse: Value, fine: Value) -> float:
    """How far apart two likelihoods are; or, if they agree by chance, would usually be."""
    divergence = abs(coarse.log_determinant - fine.log_determinant) / 2
    return max(abs(coarse.loss - fine.loss), divergence + math.sqrt(2 * divergence))


def _bound(coarse: Value, fine: Value) -> float:
    """On the finer one's error, which is about normal: its mean `K` and its variance `2 K`.

    `K` is its divergence from the truth. That falls steadily as the neighbours double, whereas the
    gaps between likelihoods are luck, and a quick fall in those promises nothing.
    """
    left = abs(coarse.log_determinant - fine.log_determinant) / 2 * _KEPT / (1 - _KEPT)
    return max(_gap(coarse, fine), left + _DEVIATIONS * math.sqrt(2 * left))
