import numpy as np
import pytest

from benchmarks.exact import model_of
from gaussjax._src.backend import noise
from gaussjax._src.linalg.block_step import Noise, build_system, run_blocks
from tests.helpers import DIM, field

SEED = np.array([1, 2], np.uint32)


@pytest.mark.parametrize("sweep", [0, 10_000])
def test_a_block_step_leaves_the_law_invariant_for_any_ridge(sweep, x64):
    target = field(nugget=np.linspace(0, 3, DIM))
    system, block = build_system(model_of(target).covariance, SEED, 16), np.arange(0, DIM, 3)
    chains = np.arange(DIM + 2 * len(block), dtype=np.uint32)
    starts = np.random.default_rng(0).normal(size=(DIM, len(chains)))
    ends = run_blocks(system, block[None], system.to_rows(starts), sweep, Noise(SEED, chains))[0]
    normals = noise.normal_pair(noise.derive(SEED, 0), block[:, None], chains[None], float)
    maps = np.asarray(system.to_sites(ends)) @ np.linalg.inv(np.vstack([starts, *normals]))
    move, kick, matrix = maps[:, :DIM], maps[:, DIM:], np.asarray(target.dense())
    np.testing.assert_allclose(move @ matrix @ move.T + kick @ kick.T, matrix, atol=1e-9)
    assert np.abs(move[block]).max() < (1e-5 if sweep == 0 else 0.5)
