"""Batch Thompson sampling over 50,000 candidates: each joint draw proposes its own maximum."""

import jax
import numpy as np

import gaussjax as gj

NOISE = 0.05


def objective(x):
    """Several bumps; the highest is 2, at (0.7, 0.3)."""
    offset = x - [0.7, 0.3]
    return np.cos(9 * offset).prod(1) + np.exp(-4 * (offset**2).sum(1))


def main(candidates=50_000, rounds=4, batch=12):
    rng = np.random.default_rng(0)
    points = rng.random((candidates, 2))
    prior = gj.Gaussian.from_points(points, gj.kernels.Matern(nu=2.5, length_scale=0.2))
    tried = rng.choice(candidates, 2 * batch, replace=False)
    seen = objective(points[tried]) + NOISE * rng.normal(size=len(tried))

    for key in jax.random.split(jax.random.key(0), rounds):
        posterior = prior.condition(points[tried], seen, noise=NOISE**2)
        draws = gj.sample(key, posterior, batch, method=gj.Sweep(sweeps=2))
        proposed = np.asarray(draws).argmax(1)
        tried = np.append(tried, proposed)
        seen = np.append(seen, objective(points[proposed]) + NOISE * rng.normal(size=batch))
        print(f"{len(tried)} evaluations: best value {objective(points[tried]).max():.3f} of 2")
    return objective(points[tried]).max()


if __name__ == "__main__":
    main()
