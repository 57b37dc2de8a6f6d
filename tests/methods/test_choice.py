"""What `method=None` picks."""

import jax.numpy as jnp
import numpy as np
import pytest

import gaussjax as gj
from benchmarks import models
from benchmarks.layouts import LAYOUTS
from gaussjax._src.backend import engine, precision, rates
from gaussjax._src.linalg import block_step, costs
from gaussjax._src.methods import sweep
from gaussjax._src.methods.base import Method, Offer, Report
from gaussjax._src.roots.sparse.build import RootBuilder
from gaussjax._src.runs import progress
from gaussjax._src.targets.refinement import Refiner, workload
from gaussjax._src.targets.working_precision import model_for
from tests.helpers import KEY


def best(work):
    return min([gj.Cholesky(), gj.Sweep(), gj.Vecchia()], key=lambda method: method._seconds(work))


def quickest(target, draws=32):
    with precision.scope():
        return type(best(workload(model_for(target._law), draws))).__name__.lower()


@pytest.mark.parametrize(
    ("layout", "method"), [("uniform", "vecchia"), ("clusters", "vecchia"), ("20-D", "sweep")]
)
def test_a_few_blocks_decide_with_no_factor_built(layout, method, monkeypatch):
    monkeypatch.setattr(RootBuilder, "__init__", None)
    assert quickest(LAYOUTS[layout](40_000)) == method


def test_a_dense_factor_serves_later_calls_and_other_values(monkeypatch):
    def given(value):
        return prior.condition([[0.5, 0.5]], [value], noise=0.1)

    prior = models.exponential_model(301)
    expected = [np.asarray(gj.sample(KEY, x, 4)) for x in (prior, given(1.0))]
    monkeypatch.setattr("gaussjax._src.methods.cholesky._with_pivot", None)
    np.testing.assert_array_equal(gj.sample(KEY, prior, 4), expected[0])
    moved = gj.sample(KEY, given(2.0), 4).values - (given(2.0).mean - given(1.0).mean)[None]
    np.testing.assert_allclose(moved, expected[1], atol=1e-5)


def test_a_target_with_no_points_is_swept():
    target = gj.Gaussian.from_function(lambda i, j: 0.9 ** jnp.abs(i - j).astype(float), 40_000)
    assert quickest(target) == "sweep"


@pytest.mark.parametrize(("slowdown", "method"), [(2, gj.Cholesky()), (32, gj.Vecchia())])
def test_a_cards_own_rates_decide(slowdown, method, as_card, monkeypatch):
    narrow = rates.Rates(2e-11, 3e-13, 3e-12, 1e-3)
    wide = rates.Rates(*(slowdown * each for each in narrow))._replace(batched=6e-12)
    table = {precision.NARROW: narrow, precision.WIDE: wide}
    monkeypatch.setattr(rates, "of_accelerator", lambda *_: table)
    as_card()
    jobs = [costs.Workload(dim, 0, 1000, precision.WIDE) for dim in (6000, 1_000_000)]
    assert list(map(best, jobs)) == [method, gj.Vecchia()]


def test_a_posteriors_root_is_priced_in_float64():
    prior, posterior = (costs.Workload(10**5 - n, n, 1, precision.NARROW) for n in (0, 1))
    assert gj.Vecchia()._seconds(posterior) == gj.Vecchia()._seconds(
        prior._replace(dtype=precision.WIDE)
    )


@pytest.fixture
def sweeps_fall_short(monkeypatch):
    """Sweeps are the first choice and a sparse root the second."""
    monkeypatch.setattr(gj.Cholesky, "_offer", lambda *_: None)
    monkeypatch.setattr(gj.Sweep, "_seconds", lambda *_: 1e-9)
    monkeypatch.setattr(sweep, "MAX_SWEEPS", 1)
    monkeypatch.setattr(block_step, "_floor", lambda *_: 0.04)


def test_the_next_method_takes_over_from_sweeps(sweeps_fall_short, tmp_path):
    target = models.exponential_model(301)
    draws = gj.sample(KEY, target, 4, checkpoint=tmp_path / "run")
    assert "Vecchia took over from Sweep: its error stayed at" in repr(draws)
    np.testing.assert_array_equal(draws, gj.sample(KEY, target, 4, method=gj.Vecchia()))
    assert repr(gj.sample(KEY, target, 4, checkpoint=tmp_path / "run")) == repr(draws)
    found = gj.estimate(KEY, target, jnp.max)
    assert "Vecchia took over" in repr(found.refine(found.stderr / 1.5))


def test_if_all_fall_short_the_closest_ends_the_run(sweeps_fall_short, monkeypatch):
    monkeypatch.setattr("gaussjax._src.targets.refinement.first_neighbours", lambda _: 1)
    monkeypatch.setattr(Refiner, "_next", lambda _, state, *rest: state)
    with pytest.warns(gj.ConvergenceWarning, match="Sweep stopped"):
        draws = gj.sample(KEY, models.exponential_model(301), 4)
    assert "Sweep took over from Vecchia" in repr(draws)


@pytest.mark.parametrize("cause", ["tolerance", "memory"])
def test_it_falls_back_on_sweeps_and_resumes_as_such(cause, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_SECONDS_PER_FRAME", 0)
    monkeypatch.setattr(gj.Cholesky, "_offer", lambda *_: None)
    monkeypatch.setattr(gj.Vecchia, "_seconds", lambda *_: 0.0)
    monkeypatch.setattr(gj.Sweep, "_seconds", lambda *_: 1e-9)
    monkeypatch.setattr("gaussjax._src.targets.refinement.first_neighbours", lambda _: 8)
    if cause == "memory":
        monkeypatch.setattr(engine, "free_memory", lambda *_: 100)
    target = models.exponential_model(300)
    draws = gj.sample(KEY, target, 4, checkpoint=tmp_path / "run")
    assert draws.error.max <= 0.01
    reason = "its factor would not fit" if cause == "memory" else "its error stayed at"
    assert f"Sweep took over from Vecchia: {reason}" in repr(draws)
    assert capsys.readouterr().err.count(reason) == 1
    np.testing.assert_array_equal(draws, gj.sample(KEY, target, 4, method=gj.Sweep()))
    monkeypatch.setattr(Refiner, "__init__", None)
    assert repr(gj.sample(KEY, target, 4, checkpoint=tmp_path / "run")) == repr(draws)


def test_a_new_method_needs_only_its_own_class(monkeypatch, tmp_path):
    monkeypatch.setattr(Method, "_kinds", dict(Method._kinds))

    class Quickest(gj.Cholesky):
        def _offer(self, request, work):
            return Offer(-1.0) if work.draws == 3 else None

        def _sampler(self, request):
            sampler = super()._sampler(request)
            sampler.report = lambda _: Report(gj.Error.unknown, self)
            return sampler

    target = models.exponential_model(300)
    assert type(gj.sample(KEY, target, 4).method) is gj.Cholesky
    for _ in ("afresh", "resumed"):
        assert type(gj.sample(KEY, target, 3, checkpoint=tmp_path / "run").method) is Quickest
