"""Draws as parts of programs: periodic boxes, the globe and functions. Each part is a process."""

import argparse
import json
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import gaussjax as gj
from benchmarks import report

KEY = jax.random.key(0)


def _warm(function, *arguments):
    return min(report.timed(lambda: function(*arguments))[0] for _ in range(4))


def boxes(side=128, count=256):
    """Matérn 3/2 fields, each with its own range. By hand, the kernel is at the nearest image."""
    axis = np.arange(side) / side
    grid, lags = gj.Grid(x=axis, y=axis), np.minimum(axis, 1 - axis)
    distances = jnp.asarray(np.hypot(lags[:, None], lags))

    def field(scale):
        return gj.Gaussian.from_points(grid, gj.kernels.Matern(1.5, scale).wrapped(1.0))

    def by_hand(scale, z):
        r = 3**0.5 * distances / scale
        roots = jnp.sqrt(jnp.maximum(jnp.fft.rfft2((1 + r) * jnp.exp(-r)).real, 1e-12))
        return jnp.fft.irfft2(roots * jnp.fft.rfft2(z.reshape(side, side)), (side, side)).ravel()

    planned, row = gj.factor(field(0.1), method=gj.Circulant()), {}
    given = jnp.linspace(0.02, 0.2, count), jax.random.normal(KEY, (count, side**2))
    ways = {"ours": lambda scale, z: planned.update(field(scale)).transform(z), "by hand": by_hand}
    for name, draw in ways.items():
        row[f"{name} s"] = _warm(jax.jit(jax.vmap(draw)), *given)
        slope = jax.grad(lambda scale, z, draw=draw: (draw(scale, z) ** 2).sum())
        row[f"{name}, gradient s"] = _warm(jax.jit(jax.vmap(slope)), *given)
    return row


def globe(step=0.5, draws=64, method=None):
    grid = gj.Grid(lat=np.linspace(90, -90, round(180 / step) + 1), lon=np.arange(0, 360, step))

    def draw():
        target = gj.Gaussian.from_points(gj.latlon(grid), gj.kernels.Matern(1.5, 500.0))
        return [gj.sample(KEY, target, draws, method=method, progress=False)]

    first, (found,) = report.timed(draw)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row = {"first s": first, "GB": peak, "by": repr(found.method), "error": repr(found.error)}
    return row if method else {**row, "warm s": report.timed(draw)[0]}


def _data(rows=1000, axes=2):
    rng = np.random.default_rng(0)
    seen = rng.random((rows, axes))
    return seen, np.sin(6 * seen).sum(1), rng.random((10_000, axes))


def functions():
    """64 of them given 1,000 rows, with each one's slopes at 10,000 points."""
    seen, values, wanted = _data()

    @jax.jit
    def with_slopes(drawn, x):
        steps = jnp.broadcast_to(jnp.eye(2)[:, None], (2, *x.shape))
        return jax.vmap(lambda step: jax.jvp(drawn, (x,), (step,)), out_axes=(None, 0))(steps)

    def work():
        prior = gj.Gaussian.from_points(wanted, gj.kernels.Matern(2.5, 0.2))
        drawn = gj.sample_functions(KEY, prior.condition(seen, values, noise=1e-4), 64)
        return with_slopes(drawn, jnp.asarray(wanted))

    return {"first s": report.timed(work)[0], "warm s": _warm(work)}


def spread(draws=64):
    """The variance among dense data given one draw's frequencies, over the true one."""
    row = {}
    for nu, axes, rows in [(2.5, 1, 30), (2.5, 2, 300), (1.5, 2, 1000), (2.5, 6, 300)]:
        seen, values, wanted = _data(rows, axes)
        kernel, wanted = gj.kernels.Matern(nu, 0.3 * axes**0.5), 0.1 + 0.8 * wanted[:50]
        with jax.enable_x64():
            joint = np.asarray(gj.Gaussian.from_points(np.vstack([seen, wanted]), kernel).dense())
            prior = gj.Gaussian.from_points(wanted, kernel)
            waves = gj.sample_functions(KEY, prior.condition(seen, values), draws)._waves
        weights = np.linalg.solve(joint[:rows, :rows], joint[:rows, rows:])
        errors = np.vstack([-weights, np.eye(len(wanted))])
        true, shares = np.sum(errors * (joint @ errors), axis=0), []
        # The amplitudes' own chance stays in, and widens this beyond what the frequencies do.
        for frequencies, sizes in zip(waves.frequencies, waves.amplitudes, strict=True):
            turns = np.asarray(frequencies) @ np.vstack([seen, wanted]).T
            shares.append(
                np.asarray(sizes) ** 2 / 2 @ abs(np.exp(2j * np.pi * turns) @ errors) ** 2
            )
        quantiles = np.quantile(np.array(shares) / true, [0.05, 0.5, 0.95])
        row[f"nu {nu}; {axes} axes; {rows} rows"] = quantiles.round(2).tolist()
    return row


PARTS = {
    "boxes": boxes,
    "globe": globe,
    "globe-vecchia": lambda: globe(method=gj.Vecchia()),
    "fine-globe": lambda: globe(0.25, 32),
    "functions": functions,
    "spread": spread,
}


def main(parts=PARTS, module="programs"):
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--here", action="store_true", help="run one part in this process")
    options, rows = parser.parse_args(), []
    if options.here:
        return print(json.dumps(parts[options.parts[0]]()))
    for part in options.parts or parts:
        command = [sys.executable, "-m", f"benchmarks.{module}", "--here", part]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        rows.append({"work": part, **json.loads(printed.splitlines()[-1])})
        print(rows[-1], flush=True)
    return report.save(module, rows)


if __name__ == "__main__":
    main()
