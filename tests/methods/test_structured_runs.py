"""`Circulant` and `Kronecker` wherever a method works, and as the default."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gaussjax as gj
from gaussjax import Circulant, Gaussian, Grid, Kronecker, kernels
from gaussjax._src.backend import engine
from gaussjax._src.runs.estimate import EstimateJob
from gaussjax._src.runs.sample import _SampleJob
from gaussjax._src.targets import assembly, factor_roots
from tests.helpers import KEY, assert_close_to, has_law
from tests.runs.test_long_runs import saving_always, stop_after, through_crashes  # noqa: F401
from tests.structured import distances, grid

RNG = np.random.default_rng(0)
PLANE, LARGE = grid(12, 9), grid(150, 140)
APART = distances(PLANE.points(), PLANE.points())
slow = pytest.mark.slow


def rough(scale=3.0, sites=PLANE, **options):
    return Gaussian.from_points(sites, kernels.Exponential(scale), **options)


def separable(scale=3.0):
    kernel = kernels.Exponential(scale).on(0) * kernels.Exponential(2.0).on(1)
    return Gaussian.from_points(PLANE, kernel)


BOTH = [
    pytest.param(rough, Circulant(), id="Circulant"),
    pytest.param(separable, Kronecker(), id="Kronecker", marks=slow),
]


def has_steps(values, shape, expected):
    """Whether differences along the first axis have that variance, by independent draws' spread."""
    each = (np.diff(np.asarray(values, float).reshape(-1, *shape), axis=1) ** 2).mean((1, 2))
    return abs(each.mean() - expected) < 4 * stats.sem(each) < expected / 20


def test_the_default_finds_a_lattice_in_shuffled_and_rounded_rows():
    order = RNG.permutation(LARGE.size)
    points = np.round(LARGE.points()[order] / 30 + [-95.1, 34.2], 6)
    draws = gj.sample(KEY, rough(0.2, points), 16)
    assert draws.method == Circulant()
    assert has_steps(np.asarray(draws)[:, np.argsort(order)], LARGE.shape, 2 - 2 * np.exp(-1 / 6))


@slow
def test_the_default_finds_a_panel():
    stations, days = RNG.random((60, 2)), np.cumsum(RNG.random(200))
    points = np.c_[np.tile(stations, (200, 1)), np.repeat(days, 60)]
    kernel = kernels.Exponential(0.02).on(0, 1) * kernels.Brownian().on(2)
    draws = gj.sample(KEY, Gaussian.from_points(points, kernel), 16)
    assert draws.method == Kronecker()
    assert has_steps(draws, (200, 60), np.diff(days).mean())


@slow
def test_the_default_turns_away_where_no_torus_would_do():
    draws = gj.sample(KEY, Gaussian.from_points(LARGE, kernels.Matern(1.5, 1000.0)), 16)
    assert isinstance(draws.method, gj.Vecchia)
    assert max(draws.error.max, draws.error.local) <= 0.01


@slow
def test_a_large_grid_is_never_spelled_out(monkeypatch):
    monkeypatch.delattr(Grid, "points")
    sites, seen = grid(600, 500), RNG.random((200, 2)) * 499
    prior = rough(20.0, sites, mean=5.0, nugget=0.1)
    assert has_steps(gj.sample(KEY, prior, 8), sites.shape, 2.2 - 2 * np.exp(-1 / 20))
    draws = gj.sample(KEY, prior.condition(seen, np.full(200, 7.0), unknown_mean=True), 8)
    assert draws.method == Circulant()
    assert abs(np.mean(draws.values) - 7) < 0.1


def among_wells():
    """The first windows leave it an error of 0.013."""
    seen = np.random.default_rng(1).random((20, 2)) * [39, 29]
    prior = Gaussian.from_points(grid(40, 30), kernels.Spherical(12.0))
    return prior.condition(seen, np.sin(seen[:, 0]))


def test_wider_windows_are_kept_if_they_meet_tol_by_however_little(monkeypatch):
    monkeypatch.setattr(assembly, "_STALLED", 0.0)
    error = gj.sample(KEY, among_wells(), 2, method=Circulant()).error
    assert error.max <= 0.01 < error._history[0, 1]


@pytest.mark.parametrize(("wait", "is_kept"), [(100.0, False), (1000.0, True)])
def test_the_default_keeps_a_near_miss_only_to_spare_a_long_wait(wait, is_kept, monkeypatch):
    monkeypatch.setattr(factor_roots, "_LARGEST_WINDOW", 32)
    monkeypatch.setattr(gj.Cholesky, "_offer", lambda *_: None)
    monkeypatch.setattr(gj.Vecchia, "_seconds", lambda *_: wait)
    monkeypatch.setattr(gj.Sweep, "_seconds", lambda *_: 10 * wait)
    levels, build = set(), assembly.Assembler._at_level
    monkeypatch.setattr(
        assembly.Assembler, "_at_level", lambda *given: levels.add(given[1]) or build(*given)
    )
    if is_kept:
        with pytest.warns(gj.ConvergenceWarning, match="Circulant stopped.*onto its nodes"):
            draws = gj.sample(KEY, among_wells(), 2)
        assert draws.method == Circulant() and 0.01 < draws.error.max < 0.02
    else:
        draws = gj.sample(KEY, among_wells(), 2)
        assert isinstance(draws.method, gj.Vecchia) and draws.error.max <= 0.01
    assert levels == {0}  # any other would have built the same root


def test_a_job_too_large_is_refused_before_the_work(monkeypatch):
    monkeypatch.setattr(engine, "free_memory", lambda *_: 10**6)
    with pytest.raises(MemoryError, match=r"normals.*GB.*coarser"):
        gj.sample(KEY, rough(sites=grid(400, 300)), method=Circulant())


@pytest.mark.parametrize(("make", "method"), BOTH)
@pytest.mark.four_devices
def test_draws_do_not_depend_on_batches_devices_or_interruptions(
    make,
    method,
    tmp_path,
    monkeypatch,
    saving_always,  # noqa: F811
):
    def draw(**options):
        return gj.sample(KEY, make(), 30, method=method, **options)

    whole = draw()
    np.testing.assert_allclose(draw(devices=jax.devices()), whole, atol=1e-5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(whole)), whole)
    monkeypatch.setattr(engine, "batch_of", lambda _: 10)
    batched = draw()
    stop_after(monkeypatch, _SampleJob, 3, SystemExit)
    resumed, crashes = through_crashes(lambda: draw(checkpoint=tmp_path / "run"))
    assert crashes > 1
    np.testing.assert_array_equal(resumed, batched)
    np.testing.assert_allclose(batched, whole, atol=1e-5)


@slow
@pytest.mark.parametrize(("make", "method"), BOTH)
def test_an_estimate_is_right_and_resumes(make, method, tmp_path, monkeypatch, saving_always):  # noqa: F811
    target = make().condition([[2.5, 3.3], [7, 7]], [1.0, -2.0])

    def run(**options):
        return gj.estimate(KEY, target, lambda x: (x**2).mean(), atol=0.004, **options)

    whole = run(method=method)
    assert_close_to(whole, float(np.mean(target.mean**2 + target.variance)))
    with monkeypatch.context() as once, pytest.raises(gj.Interrupted):
        stop_after(once, EstimateJob, 4)
        run(method=method, checkpoint=tmp_path / "run")
    stop_after(monkeypatch, EstimateJob, 4, SystemExit)
    resumed, _ = through_crashes(lambda: run(method=method, checkpoint=tmp_path / "run"))
    np.testing.assert_array_equal(resumed.chain_means, whole.chain_means)


@slow
def test_an_unfinished_run_keeps_the_method_that_it_began_with(
    tmp_path,
    monkeypatch,
    saving_always,  # noqa: F811
):
    def draw(**options):
        return gj.sample(KEY, rough(6.0, LARGE), 16, **options)

    monkeypatch.setattr(engine, "batch_of", lambda _: 8)
    with monkeypatch.context() as earlier:
        earlier.setattr(Circulant, "_offer", lambda *_: None)
        whole = draw()
        stop_after(earlier, _SampleJob, 3)
        with pytest.raises(gj.Interrupted):
            draw(checkpoint=tmp_path / "run")
    resumed = draw(checkpoint=tmp_path / "run")
    assert isinstance(resumed.method, gj.Vecchia)
    np.testing.assert_array_equal(resumed, whole)


@slow
def test_a_rare_event():
    """Sites a range apart are independent."""
    target = Gaussian.from_points(grid(90, 80), kernels.Spherical(1.0))
    found = gj.probability(KEY, target, upper=5.5, outside=True, method=Circulant())
    truth = -np.expm1(7200 * stats.norm.logcdf(5.5))
    assert abs(found.value - truth) <= 4 * found.stderr + 1e-4 * truth


@slow
@pytest.mark.parametrize(("make", "method"), BOTH)
def test_jit_vmap_and_grad(make, method, dtype):
    def steps(scale):
        values = gj.sample(KEY, make(scale), 500, method=method).values.reshape(-1, 12, 9)
        return jnp.mean(jnp.diff(values, axis=1) ** 2)

    scales = np.array([3.0, 40.0])
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(steps)))(scales)
    assert found.dtype == dtype
    # 500 draws of 99 steps have a standard error of 1 %.
    np.testing.assert_allclose(found, 2 - 2 * np.exp(-1 / scales), rtol=0.04)
    np.testing.assert_allclose(slopes, -2 * np.exp(-1 / scales) / scales**2, rtol=0.04)
    np.testing.assert_allclose(steps(3.0), found[0], rtol=1e-4)


@slow
def test_traced_observations_have_their_gradient():
    seen = np.array([[2.5, 3.3], [7, 7]])

    def total(values):
        return gj.sample(KEY, rough().condition(seen, values), 4, method=Circulant()).values.mean()

    cross, among = (np.exp(-distances(seen, x, 3)) for x in (PLANE.points(), seen))
    expected = np.linalg.solve(among, cross).mean(1)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(jnp.ones(2)), expected, rtol=1e-3)


@slow
def test_traced_draws_that_miss_tol_warn_when_they_are_read():
    def draw(scale):
        target = Gaussian.from_points(PLANE, kernels.Matern(1.5, scale))
        return gj.sample(KEY, target, method=Circulant())

    assert np.isfinite(jax.jit(draw)(2.0).values).all()
    with pytest.warns(gj.ConvergenceWarning, match="fixed in advance"):
        _ = jax.jit(draw)(60.0).values


@slow
def test_one_more_well_compiles_nothing(compilations):
    seen = RNG.random((52, 2)) * 139

    def draw(count):
        target = rough(6.0, LARGE).condition(seen[:count], np.zeros(count), unknown_mean=True)
        return gj.sample(KEY, target, count, method=Circulant())

    draw(51)
    compilations.clear()
    assert np.isfinite(draw(52).values).all()
    assert not compilations


def test_steps_are_fresh_draws():
    method, target = Circulant(), rough(mean=2.0)

    def advance(state, key):
        state = method.step(key, target, state)
        return state, state.values

    values = jax.lax.scan(advance, method.init(target, 30), jax.random.split(KEY, 100))[1]
    assert has_law(values.reshape(3000, -1), 2.0, np.exp(-APART / 3))
