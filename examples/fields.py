"""Matérn, powered exponential and spherical fields on irregular points. Writes fields.png."""

import jax
import numpy as np
from matplotlib import pyplot

import gaussjax as gj

KERNELS = {
    "Matérn, ν = 1.3": gj.kernels.Matern(nu=1.3, length_scale=[0.3, 0.1], rotation=0.5),
    "Powered exponential": gj.kernels.PoweredExponential(power=1.2, length_scale=0.2),
    "Spherical": gj.kernels.Spherical(length_scale=0.3),
}


def main(dim=20_000, path="fields.png"):
    points = np.random.default_rng(0).beta(1.3, 1.3, size=(dim, 2))
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    results = []
    for seed, (ax, (name, kernel)) in enumerate(zip(axes, KERNELS.items(), strict=True)):
        draw = gj.sample(jax.random.key(seed), gj.Gaussian.from_points(points, kernel))
        gj.plot.field(points, draw, ax=ax, cmap="RdBu_r", vmin=-3, vmax=3)
        ax.set(title=f"{name}\nerror.max = {draw.error.max:.0e}", xticks=[], yticks=[])
        results.append(draw)
    figure.savefig(path, dpi=80)
    print(f"Wrote {path}")
    return results


if __name__ == "__main__":
    main()
