"""Time and peak memory against d. Each case runs in a process of its own."""

import json
import math
import resource
import subprocess
import sys

import jax
from matplotlib import pyplot

import gaussjax as gj
from benchmarks import models, peers, report

POINTS_IN_RANGE = 100
# Beyond this a second call would only repeat the first, whose compiling is then a small part.
LONG_SECONDS = 20


def _ours(kernel, count):
    def draw(points):
        target = gj.Gaussian.from_points(points, kernel(len(points)))
        return gj.sample(jax.random.key(0), target, count, method=gj.Sweep(), progress=False)

    return draw


def _short_range(dim):
    return gj.kernels.Wendland(math.sqrt(POINTS_IN_RANGE / (math.pi * dim)))


CASES = {
    "Sweep, 32 draws": (
        _ours(lambda _: gj.kernels.Exponential(0.1), 32),
        (3000, 10_000, 30_000, 100_000),
    ),
    "LAPACK, 32 draws": (lambda points: peers.lapack(points, 0.1, 32), (3000, 10_000)),
    "GPBoost 30, 32 draws": (lambda points: peers.gpboost(points, 0.1, 32, 30), (10_000, 100_000)),
    "Sweep, Wendland, 8 draws": (_ours(_short_range, 8), (100_000, 1_000_000)),
}


def measure(name, dim):
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds if "/compile/" in event else 0)
    )
    points = models.uniform_points(dim)
    first, draws = report.timed(lambda: CASES[name][0](points))
    warm = report.timed(lambda: CASES[name][0](points))[0] if first < LONG_SECONDS else None
    unit = 1 if sys.platform == "darwin" else 1024
    row = {"sweeps": draws.method.sweeps if isinstance(draws, gj.Samples) else None}
    row |= {"first s": first, "compiling s": float(sum(compiling)), "warm s": warm}
    row["host GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    if statistics := jax.devices()[0].memory_stats():
        row["device GB"] = statistics["peak_bytes_in_use"] / 1e9
    return {"case": name, "d": dim, **row}


def in_a_process(name, dim):
    command = [sys.executable, "-m", "benchmarks.scaling", name, str(dim)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(next(line for line in printed.splitlines() if line.startswith("{")))


def plot(rows):
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for name, (_, dims) in CASES.items():
        own = [row for row in rows if row["case"] == name]
        seconds = [row["warm s"] or row["first s"] - row["compiling s"] for row in own]
        left.loglog(dims, seconds, "o-", label=name)
        right.semilogx(dims, [row.get("device GB") or row["host GB"] for row in own], "o-")
    left.set(xlabel="d", ylabel="seconds, without compiling")
    right.set(xlabel="d", ylabel="peak memory, GB", ylim=(0, None))
    left.legend()
    figure.savefig(report.path("scaling.png"), dpi=90)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        results = [in_a_process(name, dim) for name, (_, dims) in CASES.items() for dim in dims]
        report.save("scaling", results)
        plot(results)
