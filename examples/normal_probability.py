"""A multivariate normal probability with a known answer.

If all the correlations are 1/2, every component is below zero with probability 1 / (d + 1).
"""

import jax
import jax.numpy as jnp

import gaussjax as gj


def main(dim=1000):
    target = gj.Gaussian.from_function(lambda i, j: jnp.where(i == j, 1.0, 0.5), dim)
    exact = 1 / (dim + 1)
    result = gj.estimate(jax.random.key(0), target, gj.functionals.normal_cdf(0), atol=exact / 20)
    print(result, f"Exactly {exact:.6f}", sep="\n")
    return result


if __name__ == "__main__":
    main()
