"""Where a disease's prevalence passes 20 %, from tests in villages. Writes prevalence.png.

The survey is simulated here, from the same model.
"""

import jax
import numpy as np
from matplotlib import pyplot
from scipy import special

import gaussjax as gj

THRESHOLD = 0.2


def main(side=120, villages=250, path="prevalence.png"):
    grid = gj.Grid(x=np.linspace(0, 300, side), y=np.linspace(0, 300, side))  # kilometres
    logits = gj.Gaussian.from_points(grid, gj.kernels.Matern(1.5, 40.0, 1.5), mean=-2.0)
    truth = special.expit(np.asarray(gj.sample(jax.random.key(1), logits), float)[0])

    rng = np.random.default_rng(0)
    visited, tested = rng.choice(grid.size, villages, replace=False), rng.integers(5, 60, villages)
    places, positive = grid.points()[visited], rng.binomial(tested, truth[visited])

    fit = gj.fit(places, positive, gj.kernels.Matern(1.5), family="binomial", exposure=tested)
    print(fit, fit.cross_validate(), sep="\n")
    field = fit.posterior(grid, nugget=False)  # in logits
    chance = special.ndtr(np.asarray((field.mean - special.logit(THRESHOLD)) / field.variance**0.5))
    # The area hangs on all the cells together, so it needs joint draws.
    draws = np.asarray(gj.sample(jax.random.key(0), field, 100))
    shares = np.mean(special.expit(draws) > THRESHOLD, axis=1)
    true_share = np.mean(truth > THRESHOLD)
    print(f"Area over the threshold: {shares.mean():.1%} ± {shares.std():.1%}; {true_share:.1%}")

    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    maps = {"The true prevalence": truth, f"The chance that it passes {THRESHOLD:.0%}": chance}
    for ax, (title, values) in zip(axes, maps.items(), strict=True):
        gj.plot.field(grid, values, ax=ax)
        ax.set_title(title)
    axes[1].scatter(*places.T, s=1 + 40 * positive / tested, color="white", edgecolor="black")
    figure.savefig(path, dpi=80)
    return shares, true_share


if __name__ == "__main__":
    main()
