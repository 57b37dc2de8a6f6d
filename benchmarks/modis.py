"""Land temperatures under clouds: the case study of Heaton et al. (2019), beside GPBoost.

The file has the `COLUMNS` below. The fits' times include compiling.
"""

import argparse

import jax
import numpy as np
import pandas as pd
from scipy import stats

import gaussjax as gj
from benchmarks import report, tables
from gaussjax import kernels

KEY = jax.random.key(0)
COLUMNS = "lon", "lat", "train", "satellite", "simulated"
MEAN, LENGTH, VARIANCE, NUGGET = 44.49105, 4 / 3, 16.40771, 0.05
TRUE_KERNEL = kernels.Exponential(LENGTH, VARIANCE)


def models():
    """Made on demand, since `releases` imports this file beside a gaussjax that lacks some."""
    matern, exponential = kernels.Matern, kernels.Exponential
    return {
        "exponential": exponential(0.1),
        "anisotropic exponential": exponential([0.1, 0.1]),
        "Matérn 3/2 + exponential": matern(1.5, 0.02) + exponential(0.3),
        "the same, anisotropic": matern(1.5, [0.02, 0.02]) + exponential([0.3, 0.3]),
        "Matérn, with nu and the rotation free": matern(1, [0.1, 0.1]).free("nu", "rotation"),
    }


def like_field():
    lon, lat = (
        axis.ravel() for axis in np.meshgrid(np.arange(500) * 0.00927, np.arange(300) * 0.00927)
    )
    points = np.column_stack([lon, lat])
    field = gj.Gaussian.from_points(points, TRUE_KERNEL, mean=MEAN, nugget=NUGGET)
    values, cloud = np.asarray(gj.sample(jax.random.key(1), field, 2), float)
    is_clear = cloud < np.quantile(cloud, 0.7)
    return pd.DataFrame(
        {"lon": lon, "lat": lat, "train": is_clear, "satellite": values, "simulated": values}
    )


def split(frame, column):
    known = frame.dropna(subset=column)
    parts = known[known.train == 1], known[known.train == 0]
    return [
        array
        for part in parts
        for array in (part[["lon", "lat"]].to_numpy(), part[column].to_numpy())
    ]


def scores(truth, mean, variance):
    error, deviation = truth - np.asarray(mean, float), np.sqrt(np.asarray(variance, float))
    z = error / deviation
    crps = deviation * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    figures = (
        np.abs(error).mean(),
        np.sqrt(np.mean(error**2)),
        crps.mean(),
        np.mean(np.abs(z) < 1.96),
    )
    return dict(zip(("MAE", "RMSE", "CRPS", "cover"), map(float, figures), strict=True))


def gpboost_model(points):
    import gpboost

    return gpboost.GPModel(
        gp_coords=points, cov_function="exponential", gp_approx="vecchia", num_neighbors=30
    )


def simulated(frame):
    seen, values, wanted, truth = split(frame, "simulated")

    def prior(points):
        return gj.Gaussian.from_points(points, TRUE_KERNEL, mean=MEAN, nugget=NUGGET)

    def ours():
        field = prior(wanted).condition(seen, values)
        return field, field.mean, gj.sample(KEY, field, 100, progress=False)

    def theirs():
        settings = {"cov_pars": np.array([NUGGET, VARIANCE, LENGTH]), "predict_var": True}
        return gpboost_model(seen).predict(y=values - MEAN, gp_coords_pred=wanted, **settings)

    first = report.timed(lambda: ours()[1:])[0]
    seconds, (field, mean, draws) = report.timed(ours)
    more, variance = report.timed(lambda: field.variance)
    yield {
        "work": "simulated: the mean and 100 joint draws",
        **{"s": seconds, "first call s": first, "variance s": more, "GB": report.peak_gigabytes()},
        **scores(truth, mean, variance),
        "error.max": draws.error.max,
        "log-likelihood": round(float(gj.factor(prior(seen)).log_prob(values)), 1),
    }
    seconds, found = report.timed(theirs)
    yield {
        "work": "simulated: GPBoost, marginals",
        "s": seconds,
        **scores(truth, MEAN + found["mu"], found["var"]),
    }


def fitted(frame, name):
    seen, values, wanted, truth = split(frame, "satellite")
    seconds, fit = report.timed(
        lambda: gj.fit(seen, values, models()[name], covariates=seen, progress=False)
    )
    field = fit.posterior(wanted, covariates=wanted)
    more, moments = report.timed(lambda: (field.mean, field.variance))
    print(fit, flush=True)
    figures = {"s": seconds + more, "log-likelihood": round(fit.log_likelihood, 1)}
    return {"work": f"satellite: {name}", **figures, **scores(truth, *moments)}


def satellite(frame):
    yield fitted(frame, "exponential")


def peer(frame):
    seen, values, wanted, truth = split(frame, "satellite")

    def trend(points):
        return np.column_stack([np.ones(len(points)), points - seen.mean(0)])

    def theirs():
        model = gpboost_model(seen)
        model.fit(y=values, X=trend(seen))
        return model.predict(gp_coords_pred=wanted, X_pred=trend(wanted), predict_var=True)

    seconds, found = report.timed(theirs)
    yield {
        "work": "satellite: GPBoost, exponential",
        "s": seconds,
        **scores(truth, found["mu"], found["var"]),
    }


def other_models(frame):
    """The one to choose is the likeliest, which the training rows alone decide."""
    for name in list(models())[1:]:
        yield fitted(frame, name)


PARTS = {"simulated": simulated, "satellite": satellite, "peer": peer, "models": other_models}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "path", nargs="?", help="the CSV file; by default a like field is simulated"
    )
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    frame, rows = tables.read(options.path, COLUMNS) if options.path else like_field(), []
    for part in options.parts:
        for row in PARTS[part](frame):
            rows.append(row)
            print(row, flush=True)
    report.save("modis", rows)


if __name__ == "__main__":
    main()
