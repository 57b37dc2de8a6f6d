"""The paper's example: the hottest of many sites, and the chance that it exceeds a level."""

import argparse
import math

import jax
import numpy as np

import gaussjax as gj


def main(dim=10_000, level=8.0):
    side, index = math.ceil(math.sqrt(dim)), np.arange(1, dim + 1)
    sites = np.column_stack([index // side, index % side]) / side
    kernel = gj.kernels.Exponential(length_scale=10.0, variance=7.44)
    temperatures = gj.Gaussian.from_points(sites, kernel, nugget=0.56)

    hottest, too_hot = gj.functionals.maximum(), gj.functionals.exceedance(level)

    def h(x):
        return {"maximum": hottest(x), f"above {level:g}": too_hot(x)}

    result = gj.estimate(jax.random.key(0), temperatures, h, atol=0.01)
    print(f"Temperature anomalies at {dim:,} sites\n{result}")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=10_000)
    main(parser.parse_args().dim)
