"""The bias of a direct method's estimate, from coupled draws of it and of a poorer one."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gaussjax._src.backend.aliases import Seed
from gaussjax._src.methods.base import Request, Stream
from gaussjax._src.methods.integrand import Tally

# Enough for a standard error, and at most what an event of 1e-5 needs to show.
_LEAST_DRAWS, _MOST_DRAWS = 32, 2**17


def coupled_bias(request: Request, pair: Callable[[Seed, int], Sequence[Tally]]) -> float:
    """The mean gap in `h` between the two tallies of so many draws, at most over its entries."""
    limit = request.bias_limit
    count, total, squares, width = 0, np.zeros(1), np.zeros(1), max(request.chains, 2)
    while True:
        seed = request.stream(Stream.PILOT, count)
        a, b = (tally.mean for tally in pair(seed, width))
        is_finite = np.isfinite(a) & np.isfinite(b)
        gaps = np.where(is_finite, a, 0) - np.where(is_finite, b, 0)
        count, total, squares = count + width, total + gaps.sum(0), squares + (gaps**2).sum(0)
        shift = np.abs(total) / count
        stderr = np.sqrt(np.maximum(squares / count - shift**2, 0) / (count - 1))
        # An event shows the bias only by rare flips, so none in a few draws says little.
        is_blind = (squares == 0) & (count < 0.25 / limit)
        is_open = (np.abs(shift - limit) < 2 * stderr) & (stderr > limit / 4)
        if count >= _MOST_DRAWS or (count >= _LEAST_DRAWS and not (is_blind | is_open).any()):
            # The largest of many entries is mostly their noise.
            return float(
                np.maximum(shift - math.sqrt(2 * math.log(shift.size + 1)) * stderr, 0).max()
            )
