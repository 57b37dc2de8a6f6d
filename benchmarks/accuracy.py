"""Sweep's reported error against the true one, and its rate of convergence."""

import argparse

import jax
import numpy as np

import gaussjax as gj
from benchmarks import exact, models, report


def audit(key, target, tol):
    """How a run to `tol` compares with exact algebra."""
    draws = gj.sample(key, target, method=gj.Sweep(tol), progress=False)
    true = exact.shortfalls(key, target, draws.method.sweeps)
    enough = np.flatnonzero(true.max(1) <= tol)
    return {
        "sweeps": draws.method.sweeps,
        "needed": int(enough[0]) + 1 if enough.size else len(true) + 1,
        "reported max": draws.error.max,
        "true max": float(true[-1].max()),
        "reported mean": draws.error.mean,
        "true mean": float(true[-1].mean()),
    }


def convergence(dim):
    points = models.uniform_points(dim)
    targets = {
        "paper's model": models.paper_model(dim, points),
        "exponential": models.exponential_model(dim),
        "Matérn 3/2, nugget 1e-3": gj.Gaussian.from_points(
            points, gj.kernels.Matern(1.5, 0.1), nugget=1e-3
        ),
    }
    rows = []
    for name, target in targets.items():
        for sweeps in (1, 2):
            error = gj.sample(jax.random.key(0), target, method=gj.Sweep(sweeps=sweeps)).error
            rows.append({"target": name, "sweeps": sweeps, "max": error.max, "mean": error.mean})
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    rows = [
        {"target": name, "tol": tol, **audit(jax.random.key(seed), build(options.dim), tol)}
        for name, build in models.ACCURACY_CASES.items()
        for tol in (1e-2, 1e-3)
        for seed in range(options.seeds)
    ]
    report.save("accuracy", rows)
    report.save("convergence", convergence(16_384))


if __name__ == "__main__":
    main()
