"""Batch Thompson sampling on four axes: each drawn function proposes its maximum, by gradient."""

import jax
import jax.numpy as jnp
import numpy as np

import gaussjax as gj

AXES, NOISE = 4, 0.02
BEST = np.array([0.7, 0.3, 0.4, 0.6])


def objective(x):
    """Several bumps; the highest is 2, at `BEST`."""
    offset = x - BEST
    return np.cos(5 * offset).prod(1) + np.exp(-4 * (offset**2).sum(1))


@jax.jit
def maxima(functions, candidates):
    """Each function climbs from its best candidate, in steps that shrink."""

    def climb(number, start):
        slope = jax.grad(lambda x: functions[number](x[None])[0])

        def step(x, length):
            uphill = slope(x)
            return jnp.clip(x + length * uphill / (jnp.linalg.norm(uphill) + 1e-9), 0, 1), None

        return jax.lax.scan(step, start, jnp.geomspace(0.05, 0.002, 30, dtype=start.dtype))[0]

    starts = candidates[functions(candidates).argmax(1)]
    return jax.vmap(climb)(jnp.arange(len(functions)), starts)


def main(rounds=6, batch=16):
    rng = np.random.default_rng(0)
    tried = rng.random((3 * batch, AXES))
    seen = objective(tried) + NOISE * rng.normal(size=len(tried))
    prior = gj.Gaussian.from_points(tried, gj.kernels.Matern(2.5, length_scale=0.35, variance=0.3))

    for key in jax.random.split(jax.random.key(0), rounds):
        functions = gj.sample_functions(key, prior.condition(tried, seen, noise=NOISE**2), batch)
        proposed = np.asarray(maxima(functions, rng.random((1000, AXES))), float)
        tried = np.vstack([tried, proposed])
        seen = np.append(seen, objective(proposed) + NOISE * rng.normal(size=batch))
        print(f"{len(tried)} evaluations: best value {objective(tried).max():.3f} of 2")
    return objective(tried).max()


if __name__ == "__main__":
    main()
