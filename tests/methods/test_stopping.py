"""`Sweep`'s stopping rule, on made-up readings."""

import math

import numpy as np
import pytest

from gaussjax._src.methods.probes import Readings
from gaussjax._src.methods.sweep import MAX_SWEEPS, StoppingRule

GOAL = StoppingRule(1e-2, math.inf, np.dtype("float32"))


def falling(rate, sweeps):
    worst = rate ** np.arange(1.0, sweeps + 1)
    return Readings(
        worst=worst,
        mean=worst / 10,
        trace=worst * 10,
        total=np.full(sweeps, 100.0),
        local=worst / 2,
    )


def sweeps_taken(goal, rate, bias=lambda _: 0.0):
    return next(n for n in range(1, 1000) if not goal.wants_more(falling(rate, n), bias(n)))


@pytest.mark.parametrize(("rate", "sweeps"), [(1e-3, 1), (0.2, 4), (0.8, 28)])
def test_it_stops_once_the_error_is_within_tol(rate, sweeps):
    # The reported error is the reading over 1 - rate.
    assert sweeps_taken(GOAL, rate) == sweeps
    assert GOAL.complaint(falling(rate, sweeps), 0.0) is None


def test_it_gives_up_early_on_a_rate_that_cannot_get_there():
    assert sweeps_taken(GOAL, 0.99) == 10 < MAX_SWEEPS
    assert "above tol" in GOAL.complaint(falling(0.99, 10), 0.0)


def test_bias_keeps_it_going():
    goal = StoppingRule(1e-2, 1e-3, np.dtype("float32"))
    assert sweeps_taken(goal, 0.2, lambda n: 2.0**-n) == 10
    assert "Raise atol" in goal.complaint(falling(0.2, 5), 0.1)
