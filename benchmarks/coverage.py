"""How often the 95 % intervals cover a known truth."""

import argparse

import jax
import numpy as np
from scipy import integrate, stats

import gaussjax as gj
from benchmarks import models, report

DIM = 12
CORRELATION = 0.5
STRIKE, VOLATILITY = 1.0, 0.3


def expected_maximum(dim, correlation):
    def moment(x):
        return x * dim * stats.norm.pdf(x) * stats.norm.cdf(x) ** (dim - 1)

    return np.sqrt(1 - correlation) * integrate.quad(moment, -10, 10)[0]


def basket_price():
    """By scrambled Sobol points, whose error is far below that of any one estimate."""
    matrix = CORRELATION + (1 - CORRELATION) * np.eye(DIM)
    x = stats.qmc.MultivariateNormalQMC(np.zeros(DIM), matrix, seed=0).random(2**18)
    return np.maximum(np.exp(VOLATILITY * x - VOLATILITY**2 / 2).mean(1) - STRIKE, 0).mean()


_PARTS = {
    "maximum": gj.functionals.maximum(),
    "probability": gj.functionals.normal_cdf(0.0),
    "basket": gj.functionals.basket_call(STRIKE, VOLATILITY),
}


def _h(x):
    return {name: part(x) for name, part in _PARTS.items()}


def coverage(method, repeats, **options):
    """The share of seeded repeats whose interval holds the truth, for each quantity."""
    target = models.equicorrelated(DIM, CORRELATION)
    truths = {
        "maximum": expected_maximum(DIM, CORRELATION),
        "probability": 1 / (DIM + 1),
        "basket": basket_price(),
    }
    hits = dict.fromkeys(truths, 0)
    for seed in range(repeats):
        result = gj.estimate(jax.random.key(seed), target, _h, method=method, **options)
        low, high = result.interval(0.95)
        for name, truth in truths.items():
            hits[name] += int(low[name] <= truth <= high[name])
    return {name: count / repeats for name, count in hits.items()}


# Blocks of 3 make Sweep a true chain here; one block would be an exact draw.
METHODS = {
    "Cholesky": gj.Cholesky(),
    "Sweep": gj.Sweep(block_size=3),
    "Coordinate": gj.Coordinate(),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000)
    repeats = parser.parse_args().repeats
    rows = [
        {"method": name, "atol": atol, "repeats": repeats, **coverage(method, repeats, atol=atol)}
        for name, method in METHODS.items()
        for atol in (None, 0.01)
    ]
    report.save("coverage", rows)


if __name__ == "__main__":
    main()
