"""What an estimate remembers of `h`: the tallies of consecutive segments of each chain."""

import functools
from typing import NamedTuple

import numpy as np

from gaussjax._src.backend.aliases import Fields
from gaussjax._src.methods.integrand import Tally

_TALLY_NAMES = "draws", "mean", "deviation", "asymmetric"  # in a checkpoint
RHAT_DRAWS = 4  # two in each half, the least with a variance
_MOST_SEGMENTS = 64  # enough for a picture of the run
_MOST_NUMBERS = 2**22  # 32 MB


class Moments(NamedTuple):
    """Segments of `size` draws, the last perhaps unfinished. Pairs merge to bound the memory."""

    size: int
    segments: tuple[Tally, ...] = ()

    @property
    def draws(self) -> int:
        return sum(segment.draws for segment in self.segments)

    def _capacity(self) -> int:
        numbers = self.segments[0].mean.size if self.segments else 1
        return int(np.clip(_MOST_NUMBERS // numbers // 2 * 2, 4, _MOST_SEGMENTS))

    def room(self) -> int:
        """The most draws that the next tally may hold."""
        return self.size - self.draws % self.size

    def round_up(self, draws: int) -> int:
        """The next number of draws at which no segment is unfinished."""
        size = self.size
        while draws > size * self._capacity():
            size *= 2
        return draws + -draws % size

    def add(self, tally: Tally) -> "Moments":
        size, segments = self
        if segments and segments[-1].draws < size:
            return Moments(size, (*segments[:-1], segments[-1].merge(tally)))
        if len(segments) == self._capacity():
            size, segments = 2 * size, tuple(map(Tally.merge, segments[::2], segments[1::2]))
        return Moments(size, (*segments, tally))

    def total(self) -> Tally:
        return functools.reduce(Tally.merge, self.segments)

    def finished(self) -> tuple[Tally, ...]:
        return tuple(segment for segment in self.segments if segment.draws == self.size)

    def split_rhat(self) -> np.ndarray:
        """Split R-hat (Gelman et al., Bayesian Data Analysis, 3rd edition, section 11.4)."""
        finished = self.finished()
        half = len(finished) // 2
        halves = [
            functools.reduce(Tally.merge, part) for part in (finished[:half], finished[-half:])
        ]
        draws = halves[0].draws
        within = np.vstack([part.deviation for part in halves]).mean(0) / (draws - 1)
        means = np.vstack([part.mean for part in halves])
        between = (means - means[0]).var(0, ddof=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat = np.sqrt((draws - 1) / draws + between / within)
        return np.where((within == 0) & (between == 0), 1.0, rhat)

    def export(self) -> Fields:
        fields = zip(_TALLY_NAMES, zip(*self.segments, strict=True), strict=False)
        return {"size": self.size, **{name: np.stack(parts) for name, parts in fields}}

    @classmethod
    def restore(cls, exported: Fields) -> "Moments":
        rows = zip(*(np.asarray(exported.get(name, ())) for name in _TALLY_NAMES), strict=True)
        return cls(int(exported["size"]), tuple(Tally(int(n), *rest) for n, *rest in rows))


def standard_error(chain_means: np.ndarray) -> np.ndarray:
    return (chain_means - chain_means[0]).std(0, ddof=1) / np.sqrt(len(chain_means))


def independent_error(total: Tally) -> np.ndarray:
    """The standard error if every draw were independent."""
    chains = len(total.mean)
    variance = total.deviation.mean(0) / total.draws + total.mean.var(0)
    return np.sqrt(variance / (chains * total.draws))


def unvarying(total: Tally, rounding: np.ndarray) -> np.ndarray:
    """Which entries of `h` have been the same in every draw, to within `rounding`."""
    within = total.deviation.mean(0) / total.draws
    return within + (total.mean - total.mean[0]).var(0) <= rounding**2


def running_means(moments: Moments, entry: int) -> tuple[np.ndarray, np.ndarray]:
    """The draws up to the end of each segment, and each chain's mean of one entry over them."""
    sizes = np.array([segment.draws for segment in moments.segments])
    means = np.stack([segment.mean[:, entry] for segment in moments.segments], axis=1)
    return sizes.cumsum(), (means * sizes).cumsum(1) / sizes.cumsum()
