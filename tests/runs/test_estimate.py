import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gaussjax as gj
from benchmarks import coverage, models
from gaussjax._src.methods.integrand import Tally
from gaussjax._src.runs.segments import Moments
from tests.helpers import KEY, METHODS, SWEEP, assert_close_to, field

each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def several(x):
    return {"square": x[:3] ** 2, "pair": (x[0] > 2, jnp.outer(x[:2], x[:2])), "<b>": (x > 1).sum()}


@each_method
def test_pytrees_arrays_and_booleans(method):
    target = field(mean=1)
    second = np.asarray(target.dense()) + 1
    truth = {
        "square": np.diag(second)[:3],
        "pair": (stats.norm.sf(1 / np.sqrt(2.2)), second[:2, :2]),
        "<b>": 20,
    }
    result = gj.estimate(KEY, target, several, method=method, antithetic=False)
    low, high = result.interval(0.9999)
    assert jax.tree.all(jax.tree.map(lambda a, t, b: np.all((a < t) & (t < b)), low, truth, high))
    assert result.chain_means["pair"][1].shape[1:] == result.rhat["pair"][1].shape == (2, 2)
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert len(repr(result).splitlines()) < 12


@each_method
def test_atol_is_met_and_refine_goes_on(method):
    target, truth = models.equicorrelated(40, 0.5), coverage.expected_maximum(40, 0.5)
    rough = gj.estimate(KEY, target, jnp.max, method=method, atol=0.02)
    fine = rough.refine(0.004)
    assert rough.stderr <= 0.02
    assert 0.002 < fine.stderr <= 0.004
    assert fine.draws_per_chain > rough.draws_per_chain
    assert_close_to(fine, truth)
    assert fine.refine(0.1).value == fine.value
    assert rough.refine(0.004).value == fine.value


def test_refine_keeps_the_draws_so_far():
    rough = gj.estimate(KEY, field(), jnp.max, method=gj.Cholesky())
    fine = rough.refine(rough.stderr / 1.2)
    assert fine._moments.segments[0] is rough._moments.segments[0]


@pytest.mark.parametrize("method", [gj.Sweep(0.9, block_size=1), gj.Coordinate(80)], ids=repr)
def test_atol_lengthens_a_burn_in_that_would_bias_it(method):
    def square(x):
        return jnp.mean(x**2)

    loose = gj.estimate(KEY, field(), square, method=method, num_chains=500)
    tight = loose.refine(0.005)
    assert loose.error.mean * 2.2 > 0.02
    assert tight.error.mean * 2.2 < 0.005 / 2
    assert_close_to(tight, 2.2)


def test_antithetic_defaults():
    def stderr(method, **options):
        return gj.estimate(KEY, field(), jnp.mean, method=method, **options).stderr

    assert max(stderr(gj.Cholesky()), stderr(SWEEP)) < 1e-7
    assert stderr(gj.Coordinate()) > 1e-3
    assert stderr(gj.Coordinate(), antithetic=True) < 1e-7


def test_the_interval_is_students():
    result = gj.estimate(KEY, field(), jnp.max, num_chains=5)
    expected = stats.ttest_1samp(result.chain_means, 0).confidence_interval(0.9)
    np.testing.assert_allclose(result.interval(0.9), expected)
    with pytest.raises(ValueError, match="level must be between"):
        result.interval(95)


def test_rhat_is_arvizs_split_rhat():
    result = gj.estimate(KEY, field(), jnp.max, method=gj.Coordinate(60, 20))
    data = result.to_arviz()
    assert data.posterior["h"].shape == (32, 40)
    assert float(data.posterior["h"].mean()) == pytest.approx(result.value)
    assert result.rhat == pytest.approx(float(arviz.rhat(data, method="split")["h"]))
    assert result.rhat > 1.2


def test_rhat_of_very_short_chains_runs_them_on():
    result = gj.estimate(KEY, field(), jnp.max, method=gj.Coordinate(60, 59))
    value = result.value
    assert result.rhat > 1
    assert (result.value, result.draws_per_chain) == (value, 1)


def test_an_event_never_seen_warns():
    with pytest.warns(gj.ConvergenceWarning, match="never seen"):
        result = gj.estimate(KEY, field(), lambda x: x.max() > 50, atol=1e-4)
    assert result.value == 0
    assert 64 * result.draws_per_chain >= 3e4
    with pytest.warns(gj.ConvergenceWarning, match=r"h was 1 in h\[1\]"):
        gj.estimate(KEY, field(), lambda x: x[:2] < jnp.array([1.0, 50]))


def test_a_hopeless_atol_warns_at_once():
    with pytest.warns(gj.ConvergenceWarning, match="would take about"):
        assert gj.estimate(KEY, field(), jnp.max, atol=1e-12).stderr > 1e-3


@each_method
def test_nan_from_h_is_reported(method):
    with pytest.raises(ValueError, match=r"h returned NaN.* in log"):
        gj.estimate(KEY, field(), lambda x: {"a": x[0], "log": jnp.log(x[1])}, method=method)


def test_sums_keep_their_accuracy_over_1e8_float32_terms():
    target = gj.Gaussian.from_matrix([[1.0]])
    method = gj.Coordinate(1_000_000, 0)
    result = gj.estimate(KEY, target, lambda x: 1000.125 + x[0] / 8, method=method, num_chains=100)
    assert result.stderr == pytest.approx(1 / 8e4, rel=0.25)
    assert_close_to(result, 1000.125)


@given(st.integers(1, 400))
def test_segments_add_up_to_the_whole(count):
    values = np.random.default_rng(count).normal(5, 1, (count, 3, 2))
    moments = Moments(1)
    for value in values:
        moments = moments.add(Tally(1, value, 0 * value, np.zeros(2, bool)))
    total = Moments.restore(moments.export()).total()
    assert len(moments.segments) <= 64
    np.testing.assert_allclose(total.mean, values.mean(0))
    np.testing.assert_allclose(total.deviation, count * values.var(0), atol=1e-9)


def test_an_estimate_pickles_without_its_chains():
    result = gj.estimate(KEY, field(), lambda x: x.max())
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    with pytest.raises(ValueError, match="chains are gone"):
        copy.refine(1e-3)


@pytest.mark.parametrize("method", coverage.METHODS.values(), ids=coverage.METHODS)
@pytest.mark.slow
def test_intervals_cover_the_truth(method):
    # Three standard errors below 95 % in 100 repeats; intervals two thirds as wide would fail.
    assert min(coverage.coverage(method, 100).values()) >= 0.885


@pytest.mark.parametrize("dim", models.PAPER_MAXIMA)
@pytest.mark.slow
def test_the_papers_expected_maximum(dim):
    result = gj.estimate(KEY, models.paper_model(dim), jnp.max, method=gj.Sweep(), atol=0.015)
    assert_close_to(result, *models.PAPER_MAXIMA[dim])


def test_functions_are_read_afresh_but_compiled_once(compilations):
    setting = {}

    def h(x):
        return setting["inner"](x) + setting["shift"]

    def value(shift, weight):
        weights = jnp.full(40, float(weight))
        setting.update(shift=shift, inner=jax.jit(lambda x: x @ weights))
        return gj.estimate(KEY, field(mean=1), h).value

    assert [value(2, 0), value(3, 0), value(3, 1)] == pytest.approx([2, 3, 43])
    compilations.clear()
    assert value(3, 1) == pytest.approx(43)
    assert not compilations
