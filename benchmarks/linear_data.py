"""Block means, rays and a turning direction, at full size. Each part is a process."""

import resource

import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse

import gaussjax as gj
from benchmarks import programs, report
from benchmarks.programs import KEY

BOX, RANGES = (100, 100, 20), np.array([40.0, 40.0, 10.0])


def _drawn(build, count, method=None):
    seconds, (found,) = report.timed(
        lambda: [gj.sample(KEY, build(), count, method=method, progress=False)]
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"s": seconds, "GB": peak, "by": repr(found.method), "error": repr(found.error)}


def _reservoir():
    """The rows of 200 means over 10 × 10 × 10 cells, and the cells of 15 wells."""
    x, y, z = np.indices(BOX).reshape(3, -1) // 10
    blocks = scipy.sparse.csr_array(
        (np.full(len(x), 1e-3), (20 * x + 2 * y + z, np.arange(len(x))))
    )
    wells = 20 * np.random.default_rng(0).choice(10_000, 15, replace=False)[:, None] + np.arange(20)
    return blocks, wells.ravel(), np.sin(np.arange(500) / 50)


def blocks():
    (rows, wells, values), grid = (
        _reservoir(),
        gj.Grid(**dict(zip("xyz", map(np.arange, BOX), strict=True))),
    )

    def build():
        prior = gj.Gaussian.from_points(grid, gj.kernels.Spherical(RANGES))
        return prior.condition(grid.points()[wells], values[200:]).observe(
            rows, values[:200], noise=1e-3
        )

    return {**_drawn(build, 20), "warm s": _drawn(build, 20)["s"]}


def blocks_by_hand():
    """An FFT product for each row, and Matheron's step, in SciPy. It measures no error."""
    rows, wells, values = _reservoir()
    rows, torus = (
        scipy.sparse.vstack([rows, scipy.sparse.eye(2 * 10**5).tocsr()[wells]]).tocsr(),
        (144, 144, 30),
    )

    def work():
        lags = np.ix_(
            *(np.minimum(x := np.arange(n), n - x) / r for n, r in zip(torus, RANGES, strict=True))
        )
        r = np.minimum(np.sqrt(sum(x**2 for x in lags)), 1)
        spectrum = np.maximum(scipy.fft.rfftn(1 - 1.5 * r + 0.5 * r**3).real, 0)

        def times(field, by=spectrum):
            half = scipy.fft.rfftn(field, torus, workers=2) * by
            return scipy.fft.irfftn(half, torus, workers=2)[:100, :100, :20].ravel()

        cross = np.stack([times(rows[[at]].toarray().reshape(BOX)) for at in range(500)], 1)
        rng, noise = np.random.default_rng(0), 1e-3 * (np.arange(500) < 200)
        draws = np.stack([times(rng.normal(size=torus), spectrum**0.5) for _ in range(20)], 1)
        gaps = values[:, None] - rows @ draws - noise[:, None] ** 0.5 * rng.normal(size=(500, 20))
        return draws + cross @ np.linalg.solve(rows @ cross + np.diag(noise), gaps)

    return {"s": report.timed(work)[0]}


def rays_through(side, count):
    """Each row is the mean along a straight ray from one edge of a square to the opposite one."""
    ends, along = np.random.default_rng(0).random((2, count, 1)) * side, np.arange(side)
    across = (ends[0] + (ends[1] - ends[0]) * along / side).astype(int)
    cells = np.where(np.arange(count)[:, None] % 2, along * side + across, across * side + along)
    parts = np.full(cells.size, 1 / side), cells.ravel(), side * np.arange(count + 1)
    return scipy.sparse.csr_array(parts, shape=(count, side**2))


def rays(side=500, count=10_000):
    grid, rows = gj.Grid(x=np.arange(side), y=np.arange(side)), rays_through(side, count)
    prior = gj.Gaussian.from_points(grid, gj.kernels.Matern(1.5, 30.0))
    times = rows @ np.asarray(gj.sample(KEY, prior))[0]
    return _drawn(lambda: prior.observe(rows, times, noise=1e-3), 8)


def _channels(kernel):
    rng, size = np.random.default_rng(0), np.array([2000, 2000, 100])
    wells = (rng.random((15, 1, 3)) * [1, 1, 0] + np.arange(20)[:, None] * [0, 0, 0.05]) * size
    prior = gj.Gaussian.from_points(rng.random((200_000, 3)) * size, kernel)
    return _drawn(
        lambda: prior.condition(wells.reshape(-1, 3), np.zeros(300), noise=0.01), 32, gj.Vecchia()
    )


_STRAIGHT = gj.kernels.Exponential([400.0, 100.0, 20.0], rotation=0.5)
PARTS = {
    "blocks": blocks,
    "blocks-by-hand": blocks_by_hand,
    "rays": rays,
    "straight": lambda: _channels(_STRAIGHT),
    "turning": lambda: _channels(
        gj.kernels.Varying(_STRAIGHT, lambda x: {"rotation": 0.8 * jnp.sin(x[0] / 400)})
    ),
}

if __name__ == "__main__":
    programs.main(PARTS, "linear_data")
