"""A call on a basket of many stocks, with a market factor and sector factors."""

import jax
import jax.numpy as jnp
import numpy as np

import gaussjax as gj


def main(dim=5000):
    rng = np.random.default_rng(0)
    sector, volatility = jnp.asarray(rng.integers(0, 20, dim)), rng.uniform(0.15, 0.45, dim)

    def correlation(i, j):
        return jnp.where(i == j, 1.0, jnp.where(sector[i] == sector[j], 0.6, 0.3))

    log_returns = gj.Gaussian.from_function(correlation, dim)
    payoff = gj.functionals.basket_call(strike=1.0, volatility=volatility, maturity=1.0, rate=0.03)
    price = gj.estimate(jax.random.key(0), log_returns, payoff, atol=1e-3)
    print(price)

    steps = gj.bounds.steps_for_mse(dim, 1e-3**2, kappa=payoff.kappa(dim))
    print(f"The paper's bound guarantees that accuracy after {steps:.1e} Coordinate steps.")
    return price


if __name__ == "__main__":
    main()
