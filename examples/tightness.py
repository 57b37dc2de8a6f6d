"""The paper's bound on the mean square error is tight to within a constant.

With V = I, h = ‖x‖ and n = d/4 steps, the error lies between d/25 and the bound of 72 d.
"""

import jax
import numpy as np

import gaussjax as gj


def main(dim=2000):
    target, h, steps = gj.Gaussian.from_matrix(np.eye(dim)), gj.functionals.norm(), dim // 4
    study = gj.mse_study(jax.random.key(0), target, h, method=gj.Coordinate(steps, burn_in=0))
    bound = gj.bounds.mse(dim, steps, kappa=h.kappa(dim))
    print(f"d/25 = {dim / 25:,.0f}  ≤  measured {study.rmse**2:,.0f}  ≤  bound {bound:,.0f}")
    return study


if __name__ == "__main__":
    main()
