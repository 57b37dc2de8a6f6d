"""A job for each way into the library, for `benchmarks.card` to count."""

import jax
import jax.numpy as jnp
import numpy as np

import gaussjax as gj
from benchmarks import models
from benchmarks.models import exponential_model, uniform_points
from gaussjax import kernels
from gaussjax._src.backend import rates

KEY = jax.random.key(0)
QUIET = {"progress": False}


def readings(count):
    points, rng = uniform_points(count, seed=count), np.random.default_rng(0)
    return points, np.sin(6 * points).sum(1) + rng.normal(0, 0.2, count)


def study(stations=400, sites=10_000):
    fit = gj.fit(*readings(stations), kernels.Matern(1.5), **QUIET)
    field = fit.posterior(uniform_points(sites))
    return field.mean, field.variance, draws(field, 100)


def draws(target, count=32, method=None):
    return gj.sample(KEY, target, count, method=method, **QUIET).values


def given(target, count):
    return target.condition(*readings(count), noise=0.04)


def raster():
    axis = np.arange(400) / 400
    return gj.Gaussian.from_points(gj.Grid(x=axis, y=axis), kernels.Exponential(0.1))


def panel():
    points = np.column_stack([np.repeat(uniform_points(50), 200, 0), np.tile(np.arange(200), 50)])
    kernel = kernels.Matern(1.5, 0.3).on(0, 1) * kernels.Exponential(5.0).on(2)
    return draws(gj.Gaussian.from_points(points, kernel), method=gj.Kronecker())


def maximum(dim, method):
    return gj.estimate(KEY, models.paper_model(dim), jnp.max, method=method, **QUIET).value


def factored(dim):
    factor = gj.factor(exponential_model(dim))
    values = factor.transform(np.ones((4, dim)))
    return factor.whiten(values), factor.log_prob(values)


def stepped(method):
    target = exponential_model(300)
    return method.step(KEY, target, method.init(target, 4)).centred


def validated():
    fit = gj.fit(*readings(1100), kernels.Exponential(), **QUIET)
    return fit.cross_validate().mean, fit.cross_validate(2).mean


def chance(dim, **limits):
    return gj.probability(KEY, exponential_model(dim), **limits, **QUIET).value


def regions():
    means = given(exponential_model(3000), 200).aggregate(np.arange(3000) % 7)
    return means.mean, means.dense()


def globe():
    earth = gj.Grid(lat=np.arange(-90, 91, 2), lon=np.arange(0, 360, 2))
    return draws(gj.Gaussian.from_points(gj.latlon(earth), kernels.Matern(1.5, 500.0)))


def functions():
    return gj.sample_functions(KEY, given(exponential_model(10), 200), 8)(uniform_points(1000))


def coarsened():
    def means(x):
        return x.reshape(8, 50, 8, 50).mean((1, 3))

    return draws(raster().observe(means, np.ones((8, 8)), noise=1e-3), 8)


def counted():
    points, logs = readings(400)
    counts = np.random.default_rng(0).poisson(np.exp(logs))
    return gj.fit(points, counts, kernels.Exponential(), family="poisson", **QUIET).log_likelihood


JOBS = {
    "rates": lambda: rates.measure(has_float64=True),
    "paper": lambda: maximum(400, gj.Coordinate(8000)),
    "study": study,
    "more data": lambda: study(404, 10_100),
    "scattered": lambda: draws(exponential_model(40_000), method=gj.Vecchia()),
    "wells": lambda: draws(given(raster(), 200)),
    "kriging": lambda: given(exponential_model(5000), 12_000).variance,
    "fit": lambda: gj.fit(*readings(1500), kernels.Matern(1.5), **QUIET).log_likelihood,
    "large fit": lambda: gj.fit(*readings(5000), kernels.Exponential(), **QUIET).log_likelihood,
    "cross-validation": validated,
    "probability": lambda: chance(500, lower=0.0),
    "rare event": lambda: chance(500, upper=5.0, outside=True),
    "Cholesky": lambda: draws(given(exponential_model(2000), 200), method=gj.Cholesky()),
    "Sweep": lambda: draws(given(exponential_model(2000), 200), method=gj.Sweep()),
    "Coordinate": lambda: draws(exponential_model(300), method=gj.Coordinate(3000)),
    "Kronecker": panel,
    "estimate": lambda: maximum(5000, gj.Vecchia()),
    "factor": lambda: (factored(500), factored(5000)),
    "step": lambda: [stepped(method) for method in (gj.Coordinate(), gj.Sweep())],
    "aggregate": regions,
    "globe": globe,
    "functions": functions,
    "linear data": coarsened,
    "counts": counted,
    "limits": lambda: draws(exponential_model(1000).within(0.0, points=readings(100)[0])),
    "variogram": lambda: gj.variogram(*readings(500)).values,
    "mse_study": lambda: (
        gj.mse_study(KEY, exponential_model(100), jnp.max, method=gj.Coordinate(2000), **QUIET).rmse
    ),
}
ON_REQUEST = {"million": lambda: draws(exponential_model(1_000_000), 8)}
FOLLOWS = {"more data"}  # these keep the programs of the job before
