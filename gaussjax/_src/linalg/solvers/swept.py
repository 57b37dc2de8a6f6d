"""Solving with any covariance, in time `n²`, with a Gauss-Seidel sweep as the preconditioner.

A sweep gives both a direction and its product with `V`, so only the last check needs another.
"""

import numpy as np

from gaussjax._src import noise
from gaussjax._src.aliases import Seed
from gaussjax._src.linalg.block_step import Noise
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.solvers.base import Observed, Solver
from gaussjax._src.linalg.solvers.conjugate import ConjugateGradients
from gaussjax._src.linalg.sweeper import Sweeper
from gaussjax._src.linalg.tiles import product

_WINDOW = 4
_SWEEPS_TO_DRAW = 3


class SweptSolver(Solver):
    def __init__(self, wanted: Covariance, observed: Covariance) -> None:
        super().__init__(wanted, observed)
        self._sweeper = Sweeper(observed, np.zeros(2, np.uint32))
        self._tolerance = 1e-4 if observed.dtype == np.float32 else 1e-8

    def solve(self, vectors: Observed, has_data: bool = False) -> Observed:
        relax, scale = self._sweeper.relax, self._sweeper.system.scale
        method = ConjugateGradients(self._times, relax, scale, self._tolerance, _WINDOW)
        return method.solve(vectors, has_data)

    def _times(self, weights: Observed) -> Observed:
        observed = self.observed
        return product(observed, observed.sites(), weights) + observed.nugget[:, None] * weights

    def simulate(self, seed: Seed, count: int) -> Observed:
        values = self._sweeper.zeros(count)
        for sweep in range(_SWEEPS_TO_DRAW):
            source = Noise(noise.derive(seed, sweep), np.arange(count, dtype=np.uint32))
            values, _ = self._sweeper.sweep((values, None), sweep, source)
        return self._sweeper.system.to_sites(values)
