"""Yes-or-no data beside GPBoost, and draws within limits. Each part is a process."""

import functools

import jax
import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

import gaussjax as gj
from benchmarks import programs, report
from benchmarks.programs import KEY


def _answers(rows):
    """So many to fit, and 5,000 that are held out."""
    rng = np.random.default_rng(0)
    points = rng.random((rows + 5000, 2))
    field = gj.sample(KEY, gj.Gaussian.from_points(points, gj.kernels.Exponential(0.1, 1.5)))
    flags = 1.0 * (rng.random(len(points)) < special.expit(np.asarray(field)[0] - 0.5))
    return points[:rows], flags[:rows], points[rows:], flags[rows:]


def _log_score(mean, variance, flags):
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    chances = (
        special.expit(mean[:, None] + variance[:, None] ** 0.5 * nodes) @ weights / weights.sum()
    )
    return float(-np.log(np.where(flags, chances, 1 - chances)).mean())


def ours(rows):
    seen, flags, wanted, truth = _answers(rows)
    seconds, (fit,) = report.timed(
        lambda: [gj.fit(seen, flags, gj.kernels.Exponential(), family="binomial")]
    )
    field, kernel = fit.posterior(wanted), fit.kernel
    score = _log_score(np.asarray(field.mean), np.asarray(field.variance), truth)
    return {
        "fit s": seconds,
        "log score": score,
        "found": [float(kernel.variance), float(kernel.length_scale)],
    }


def peer(rows):
    import gpboost

    seen, flags, wanted, truth = _answers(rows)
    options = {
        "cov_function": "exponential",
        "gp_approx": "vecchia",
        "likelihood": "bernoulli_logit",
    }
    model = gpboost.GPModel(gp_coords=seen, **options)
    seconds = report.timed(lambda: model.fit(y=flags, X=np.ones((rows, 1))) and None)[0]
    found = model.predict(
        gp_coords_pred=wanted, X_pred=np.ones((5000, 1)), predict_var=True, predict_response=False
    )
    score = _log_score(found["mu"], found["var"], truth)
    return {"fit s": seconds, "log score": score, "found": np.ravel(model.get_cov_pars()).tolist()}


def chain(rows=300, chains=256, steps=2000):
    """The rms gap between the posterior's means and a long exact chain's, in its deviations."""
    rng, row = np.random.default_rng(0), {}
    points = rng.random((rows, 2))
    for family, variance in [("binomial", 1), ("binomial", 9), ("poisson", 1), ("poisson", 3)]:
        prior = variance * np.exp(-cdist(points, points) / 0.2)
        truth, is_flag = rng.multivariate_normal(np.zeros(rows), prior), family == "binomial"
        seen = rng.binomial(1, special.expit(truth)) if is_flag else rng.poisson(np.exp(truth))
        kernel = gj.kernels.Exponential(0.2, variance).fixed("length_scale", "variance")
        field = gj.fit(points, seen, kernel, nugget=0, family=family, restricted=True).posterior(
            points
        )
        mean, root = (
            np.asarray(field.mean, float),
            np.linalg.cholesky(np.asarray(field.dense(), float)),
        )
        precision = np.linalg.inv(prior + 1e6)  # with a flat prior on the constant

        # Metropolis steps that would keep the posterior's Gaussian, corrected to the true law.
        z, level, states = rng.normal(size=(chains, rows)), np.full(chains, -np.inf), []
        for step in range(steps):
            tried = 0.9 * z + 0.19**0.5 * rng.normal(size=z.shape)
            x = mean + tried @ root.T
            logs = seen * x - (np.logaddexp(0, x) if is_flag else np.exp(x))
            found = np.sum(logs + (tried**2 - x @ precision * x) / 2, axis=1)
            is_taken = found - level > np.log(rng.random(chains))
            z[is_taken], level[is_taken] = tried[is_taken], found[is_taken]
            states += [z @ root.T] if step > steps / 5 and step % 10 == 0 else []
        gaps = np.mean(states, axis=(0, 1)) / np.std(states, axis=(0, 1))
        row[f"{family}, variance {variance}"] = float(np.mean(gaps**2) ** 0.5)
    return row


def rocks(count):
    """100 draws on 500 × 400, given the sign of a field at so many cells, or given its values."""
    grid, kernel = gj.Grid(x=np.arange(500), y=np.arange(400)), gj.kernels.Exponential(30.0)
    cells = np.random.default_rng(0).choice(grid.size, count, replace=False)
    cores, field = grid.points()[cells], functools.partial(gj.Gaussian.from_points, grid, kernel)
    values = np.asarray(gj.sample(jax.random.key(1), field()))[0, cells]
    limits = np.where(values > 0, 0, -np.inf), np.where(values > 0, np.inf, 0)
    given = report.timed(lambda: gj.sample(KEY, field().condition(cores, values), 100).values)[0]
    seconds, (found,) = report.timed(
        lambda: [gj.sample(KEY, field().within(*limits, points=cores), 100)]
    )
    broken = int(np.sum(np.asarray(found)[:, cells] * values < 0))
    return {
        "given values s": given,
        "within s": seconds,
        "chains": str(found.mixing),
        "broken": broken,
    }


PARTS = {
    f"{x.__name__}-{rows}": functools.partial(x, rows)
    for rows in (20_000, 100_000)
    for x in (ours, peer)
}
PARTS["chain"] = chain
PARTS |= {f"rocks-{count}": functools.partial(rocks, count) for count in (2000, 20_000)}

if __name__ == "__main__":
    programs.main(PARTS, "counts")
