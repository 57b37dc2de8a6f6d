"""Time against covariance error, for gaussjax and its peers: 100 draws of an exponential field."""

import argparse
import functools

import jax
import numpy as np
from matplotlib import pyplot
from scipy.spatial.distance import cdist

import gaussjax as gj
from benchmarks import exact, models, peers, report

KEY = jax.random.key(0)
LENGTH, DRAWS = 0.1, 100
GSTOOLS_DRAWS = 2  # it makes one field at a time, so its time is scaled up from these


def contenders(points):
    """Each sampler's family, its setting, its work, and the gap `Cov - V` or None if exact."""
    target = gj.Gaussian.from_points(points, gj.kernels.Exponential(LENGTH))
    matrix, missing = np.exp(-cdist(points, points) / LENGTH), exact.missing_factors(KEY, target)

    def ours(method):
        return lambda: gj.sample(KEY, target, DRAWS, method=method, progress=False).values

    def theirs(peer, *settings, count=DRAWS):
        return functools.partial(peer, points, LENGTH, count, *settings)

    for sweeps in (1, 2):
        factor = next(missing)
        yield "Sweep", f"sweeps={sweeps}", ours(gj.Sweep(sweeps=sweeps)), -factor @ factor.T
    yield "Cholesky", "", ours(gj.Cholesky()), None
    yield "SciPy LAPACK", "", theirs(peers.lapack), None
    yield "jax.random", "", theirs(peers.jax_multivariate_normal), None
    yield "tinygp", "", theirs(peers.tinygp), None
    for neighbours in (15, 30, 60, 120):
        gap = peers.vecchia_covariance(matrix, neighbours) - matrix
        yield "GPBoost", f"{neighbours} neighbours", theirs(peers.gpboost, neighbours), gap
    gap = peers.gstools_covariance(points, LENGTH) - matrix
    yield "GSTools", "one mode set", theirs(peers.gstools, count=GSTOOLS_DRAWS), gap


def measure(dim):
    points = models.uniform_points(dim)
    size, rows, work = np.linalg.norm(np.exp(-cdist(points, points) / LENGTH)), [], {}
    for family, setting, run, gap in contenders(points):
        work[len(rows)] = run
        frobenius, largest = (
            (0.0, 0.0) if gap is None else (np.linalg.norm(gap) / size, np.abs(gap).max())
        )
        rows.append(
            {"sampler": family, "setting": setting, "Frobenius": frobenius, "largest": largest}
        )
    for row, times in zip(rows, report.race(work, rounds=2).values(), strict=True):
        scale = DRAWS / GSTOOLS_DRAWS if row["sampler"] == "GSTools" else 1
        row.update({f"{call} s": scale * seconds for call, seconds in times.items()})
    return rows


def plot(rows, dim):
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    labels = {"Frobenius": "‖Cov − V‖ / ‖V‖, Frobenius", "largest": "largest entry of Cov − V"}
    for ax, (error, label) in zip(axes, labels.items(), strict=True):
        for family in dict.fromkeys(row["sampler"] for row in rows):
            own = [row for row in rows if row["sampler"] == family]
            errors = [max(row[error], 1e-7) for row in own]
            ax.loglog(errors, [row["warm s"] for row in own], "o-", label=family)
        ax.set(xlabel=f"{label}\n(under 1e-7 is drawn at 1e-7)")
    axes[0].set(ylabel="seconds, warm")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(f"{DRAWS} draws of an exponential field, d = {dim:,}")
    figure.savefig(report.path("frontier.png"), dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=6000)
    dim = parser.parse_args().dim
    rows = measure(dim)
    report.save("frontier", rows)
    plot(rows, dim)


if __name__ == "__main__":
    main()
