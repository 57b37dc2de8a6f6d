"""A log-Gaussian Cox process on a grid, by NumPyro's NUTS through an FFT.

The field is a map of white noise, which has the prior. So the model needs no density of the field.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

import gaussjax as gj

LENGTH_SCALE, LEVEL = 3.0, 0.5
LONGEST = 8.0  # that the prior allows


def main(side=32, draws=300):
    grid = gj.Grid(x=np.arange(side), y=np.arange(side))

    def field(length_scale):
        return gj.Gaussian.from_points(grid, gj.kernels.Matern(1.5, length_scale))

    truth = LEVEL + np.asarray(gj.sample(jax.random.key(0), field(LENGTH_SCALE)))[0]
    counts = np.random.default_rng(0).poisson(np.exp(truth))
    # The padding is fixed here, so it must do for the longest range.
    factor = gj.factor(field(LONGEST), method=gj.Circulant())

    def model():
        length_scale = numpyro.sample("length_scale", distributions.Uniform(1.0, LONGEST))
        level = numpyro.sample("level", distributions.Normal(0.0, 2.0))
        white = numpyro.sample("white", distributions.Normal().expand([factor.num_normals]))
        log_rate = level + factor.update(field(length_scale)).transform(white)
        numpyro.deterministic("log_rate", log_rate)
        numpyro.sample("counts", distributions.Poisson(jnp.exp(log_rate)), obs=counts)

    chain = MCMC(NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False)
    chain.run(jax.random.key(1))
    scales, maps = (np.asarray(chain.get_samples()[name]) for name in ("length_scale", "log_rate"))
    cover = np.mean(np.abs(maps.mean(0) - truth) < 1.96 * maps.std(0))
    print(f"length_scale: {scales.mean():.2f} ± {scales.std():.2f}, truly {LENGTH_SCALE}")
    print(f"{cover:.0%} of the cells' 95 % intervals hold the true rate")
    return scales, cover


if __name__ == "__main__":
    main()
