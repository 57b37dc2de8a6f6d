"""Telling whether `h` is the function that a checkpoint was made with, where its code cannot.

Two events may agree at every trial vector. So the first draws are made again, and must give what
the file holds.
"""

import functools

import numpy as np

from gaussjax._src.methods.base import Position, Sampler, burning
from gaussjax._src.methods.integrand import Tally, pattern
from gaussjax._src.runs.segments import Moments

# Enough means must differ from the commonest to show which function made them.
_ENOUGH = 16
# Rounding differs between versions and machines. A float32 sweep magnifies it up to a hundredth of
# a deviation, so means count as equal within this share of their spread, ...
_ROUNDING_SHARE = 0.1
# ... and a few events may flip.
_MOST_FLIPPED = 0.25


def is_same_function(sampler: Sampler[Position], position: Position, moments: Moments) -> bool:
    if not moments.segments:
        return True
    deviation = np.sqrt(np.asarray(sampler.model.covariance.variance()))
    trials = np.asarray(sampler.mean(position)) + pattern(4, len(deviation)) * deviation
    # An entry whose trial values all differ has been told apart by them.
    is_flat = (np.diff(np.sort(sampler.request.h.values_at(trials), axis=0), axis=0) == 0).any(0)
    if not is_flat.any():
        return True
    position, telling, flipped = sampler.start(like=position), np.zeros(1), np.zeros(1)
    total = moments.total()
    variance = (total.deviation.mean(0) / total.draws + total.mean.var(0))[is_flat]
    for saved in moments.segments:
        position, again = _tally(sampler, position, saved.draws)
        old, new = saved.mean[:, is_flat], again.mean[:, is_flat]
        usual = np.median(old, axis=0)
        slack = _ROUNDING_SHARE * np.sqrt(variance / saved.draws) + 1e-5 * np.abs(usual)
        flipped = flipped + np.sum(np.abs(old - new) > slack, axis=0)
        telling = telling + np.sum((old != usual) | (new != usual), axis=0)
        if (telling >= _ENOUGH).all() or (flipped > _ENOUGH).any():
            break
    return bool((flipped <= _MOST_FLIPPED * telling).all())


def _tally(sampler: Sampler[Position], position: Position, draws: int) -> tuple[Position, Tally]:
    tallies: list[Tally] = []
    while (left := draws - sum(tally.draws for tally in tallies)) > 0:
        if chains := burning(sampler, position):
            position = chains.burn(position)
            continue
        position, tally = sampler.observe(position, left)
        tallies += [] if tally is None else [tally]
    return position, functools.reduce(Tally.merge, tallies)
