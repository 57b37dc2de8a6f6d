"""How often `fit` misses the maximum, how well its intervals cover, and what its parts cost.

With a folder of the public data sets that the manual names, it also fits those.
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import gaussjax as gj
from benchmarks import report, simulated_fits
from benchmarks.models import uniform_points
from gaussjax.kernels import Coregional, Exponential, Matern, Nugget, Spherical


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gj.ConvergenceWarning)
        return gj.fit(*arguments, progress=False, **options)


def search(options):
    problems = map(simulated_fits.problem, range(options.repeats))
    gaps = np.array([quiet_fit(*each[1:4]).log_likelihood - each.truth for each in problems])
    misses = int(np.sum(gaps < -0.1))
    yield {"work": f"{len(gaps)} random problems", "misses": misses, "least gain": gaps.min()}


def cover(repeats, rows=250):
    """The share of 95 % intervals that hold the truth. One that is not given counts as a miss."""
    truth, hits = {"nu": 1.0, "constant": 3.0, "covariate 0": 2.0, "covariate 1": -1.0}, []
    for seed in range(repeats):
        rng = np.random.default_rng([1, seed])
        points = rng.random((rows, 2))
        covariates = np.column_stack([points[:, 0], rng.normal(size=rows)])
        matrix = simulated_fits.matern(1.0, cdist(points, points) / 0.12) + 0.02 * np.eye(rows)
        values = 3 + covariates @ [2, -1] + simulated_fits.draw(matrix, seed)
        fit = quiet_fit(points, values, Matern(1.5).free("nu"), covariates=covariates)
        errors = np.array([fit.kernel.nu, *fit.coefficients]) - list(truth.values())
        hits.append(np.abs(errors) < 1.96 * np.array([fit.stderr[name] for name in truth]))
    return dict(zip(truth, np.mean(hits, axis=0).tolist(), strict=True))


def intervals(options):
    yield {"work": f"cover in {options.repeats} fits", **cover(options.repeats)}


def _field(rows, kernel):
    points = uniform_points(rows)
    target = gj.Gaussian.from_points(points, kernel, nugget=0.05)
    return points, np.asarray(gj.sample(jax.random.key(0), target, progress=False).values[0])


def smoothness(_):
    for rows in (500, 2000, 10_000):
        data = _field(rows, Matern(1.2, 0.1))
        kernels = {"held": Matern(1.2), "free": Matern(1.2).free("nu")}
        work = {name: lambda k=k, data=data: quiet_fit(*data, k) for name, k in kernels.items()}
        times = report.race(work, rounds=1)
        ratios = {when: times["free"][when] / times["held"][when] for when in ("first", "warm")}
        yield {"work": f"nu free over nu held, {rows:,} rows", **ratios}


def validation(_):
    data = _field(100_000, Exponential(0.1))
    seconds, fit = report.timed(lambda: quiet_fit(*data, Exponential()))
    more, found = report.timed(fit.cross_validate)
    yield {
        "work": "100,000 rows left out, over the fit",
        "first": more / seconds,
        "cover": found.cover,
    }


def _row(name, *arguments, **options):
    seconds, fit = report.timed(lambda: quiet_fit(*arguments, **options))
    print(fit, flush=True)
    figures = {"log-likelihood": f"{fit.log_likelihood:,.2f}", "error": fit.log_likelihood_error}
    return fit, {"work": name, "s": seconds, **figures}


def _rainfall(folder):
    rain = pd.read_csv(folder / "sic97.csv")
    seen, rest = rain[rain.train == 1], rain[rain.train == 0]
    for name, kernel in {"": Matern(1), ", rotated": Matern(1, [1, 1]).free("rotation")}.items():
        fit, row = _row(f"Swiss rainfall{name}", seen[["x", "y"]], seen.rain, kernel)
        errors = np.asarray(fit.posterior(rest).mean) - rest.rain
        yield {**row, "held-out error": float(np.mean(errors**2) ** 0.5)}
    for nu in (0.5, 1, 2):
        fit, row = _row(f"its root, nu = {nu}", rain[["x", "y"]], 2 * rain.rain**0.5, Matern(nu))
        yield {**row, "log-likelihood": f"{fit.log_likelihood - np.log(rain.rain).sum() / 2:,.2f}"}


def _metals(folder):
    jura = pd.read_csv(folder / "jura.csv")
    parts = {"Cd": jura[jura.train == 1], "Ni": jura, "Zn": jura}
    rows = pd.concat(x.assign(metal=at, z=x[name]) for at, (name, x) in enumerate(parts.items()))
    terms = Spherical(), Spherical(), Nugget()
    first, *rest = (term.on(0, 1) * Coregional(np.eye(3)).on(2) for term in terms)
    points, means = rows[["Xloc", "Yloc", "metal"]], rows.metal.astype("category")
    fit, row = _row("Jura", points, rows.z, sum(rest, first), covariates=means)
    wanted = jura[jura.train == 0].assign(metal=0)
    errors = np.asarray(fit.posterior(wanted, covariates=wanted).mean) - wanted.Cd
    yield {**row, "held-out error": float(np.abs(errors).mean())}


def _counts_and_limits(folder):
    names = "loaloa", "rongelap", "missouri_tcdd"
    worms, rays, soil = (pd.read_csv(folder / f"{name}.csv") for name in names)
    tests = worms[["LONGITUDE", "LATITUDE"]], worms.NO_INF, Exponential()
    yield _row("Loa loa", *tests, family="binomial", exposure=worms.NO_EXAM)[1]
    counts = rays[["x", "y"]], rays["count"], Exponential()
    yield _row("Rongelap", *counts, family="poisson", exposure=rays.time)[1]
    dioxin = np.column_stack([soil.x / 100, soil.y]), np.log(soil.tcdd), Exponential()
    yield _row("Missouri", *dioxin, at_most=soil.censored)[1]


def references(options):
    if (folder := options.folder) is None:
        return
    yield from _rainfall(folder)
    lake = pd.read_csv(folder / "walker.csv")
    yield _row("Walker Lake", lake[["X", "Y"]], lake.V, Spherical())[1]
    yield from _metals(folder)
    yield from _counts_and_limits(folder)
    wide, stations = (pd.read_csv(folder / f"pm10{part}.csv") for part in ("", "_stations"))
    days = wide.assign(date=np.arange(len(wide))).melt("date", var_name="station", value_name="z")
    days = days.merge(stations).dropna()
    kernel = Exponential().on(0, 1) * Exponential().on(2)
    yield _row("PM10", days[["x", "y", "date"]], days.z, kernel)[1]


PARTS = {part.__name__: part for part in (search, intervals, smoothness, validation, references)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=390)
    options, rows = parser.parse_args(), []
    for part in options.parts:
        for row in PARTS[part](options):
            rows.append(row)
            print(row, flush=True)
    report.save("fitting", rows)


if __name__ == "__main__":
    main()
