"""The default method's time against that of each method that meets the tolerance."""

import argparse
import contextlib
import warnings

import jax
import numpy as np

import gaussjax as gj
from benchmarks import report, tables
from benchmarks.layouts import LAYOUTS

DRAWS = 32
CASES = [
    ("uniform", 2000),
    ("uniform", 6000),
    ("uniform", 20_000),
    ("clusters", 20_000),
    ("log times", 10_000),
    ("round a well", 10_000),
    ("polar swaths", 20_000),
    ("drill holes", 20_000),
    ("3-D", 20_000),
    ("3-D, long range", 30_000),
    ("20-D", 8001),
]
_MOST_DENSE = 8000


def argo(path):
    """From a file with the columns lat and lon."""
    floats = tables.read(path, ("lat", "lon"))
    points = gj.latlon(floats["lat"], floats["lon"])
    return lambda _: gj.Gaussian.from_points(points, gj.kernels.Exponential(2000.0), nugget=0.02)


def compare(name, build, dim):
    def draw(method):
        return gj.sample(jax.random.key(0), build(dim), DRAWS, method=method, progress=False)

    target = build(dim)
    row = {"target": name, "d": target.dim, "chosen": repr(draw(None).method)}
    methods = {"default": None, "Sweep": gj.Sweep()}
    # In 20 dimensions a sparse factor is slow to find that it cannot meet the tolerance.
    methods |= {} if name == "20-D" else {"Vecchia": gj.Vecchia()}
    methods |= {"Cholesky": gj.Cholesky()} if target.dim <= _MOST_DENSE else {}
    for label, method in methods.items():
        with warnings.catch_warnings(), contextlib.suppress(gj.ConvergenceWarning, ValueError):
            warnings.simplefilter("error", gj.ConvergenceWarning)
            seconds, compiling, _ = report.timed_apart(lambda method=method: draw(method).values)
            again = [] if seconds - compiling > 3 else range(2)
            runs = [report.timed(lambda method=method: draw(method).values)[0] for _ in again]
            row[f"{label} s"] = min(runs, default=seconds - compiling)
    best = min(row.get(f"{label} s", np.inf) for label in methods if label != "default")
    row["default / best"] = row["default s"] / best
    print(row, flush=True)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("argo", nargs="?", help="Argo floats as CSV; by default like ones are made")
    path = parser.parse_args().argo
    rows = [compare(name, LAYOUTS[name], dim) for name, dim in CASES]
    rows.append(
        compare(
            "Argo floats" if path else "floats", argo(path) if path else LAYOUTS["floats"], 32_436
        )
    )
    report.save("choice", rows)


if __name__ == "__main__":
    main()
