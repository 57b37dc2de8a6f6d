"""Exact answers, bad input, runs that fall short, and the result."""

import math
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import gaussjax as gj
from benchmarks import models
from gaussjax._src.backend.normal import Cut
from gaussjax._src.probability import anchored, estimator, run, tilted
from gaussjax._src.probability.estimator import Weights
from tests.helpers import DIM, KEY, POINTS, field

INF = np.inf


@pytest.fixture
def target():
    return models.equicorrelated(DIM, 0.5)


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(estimator, "_MOST_BUDGET", 4096)


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize(
    ("matrix", "limits", "inside"),
    [
        (np.eye(2), {}, 1),
        (np.eye(2), {"lower": [0, 1], "upper": 1}, 0),
        (np.eye(2), {"lower": INF}, 0),
        (np.eye(2), {"upper": [0, -INF]}, 0),
        (np.zeros((2, 2)), {"lower": 0.1, "upper": 0.1}, 1),
        (np.diag([0, 1]), {"lower": 0.2}, 0),
        (np.diag([0, 4]), {"upper": 2.1}, stats.norm.cdf(1)),
        (np.ones((2, 2)), {"lower": [1, -INF], "upper": [INF, 0.9]}, 0),
        ([[1, -1], [-1, 1]], {"upper": 0}, 0),
    ],
)
def test_exact_answers(matrix, limits, inside, outside):
    target = gj.Gaussian.from_matrix(matrix, mean=0.1)
    result = gj.probability(KEY, target, outside=outside, **limits)
    assert result.value == pytest.approx(1 - inside if outside else inside, rel=1e-7, abs=0)
    assert (result.stderr, result.estimator) == (0, "exact")
    assert result.interval() == (result.value, result.value)
    assert "± 0" in repr(result)


def test_an_observed_site_is_certain():
    target = field(nugget=0).condition(POINTS[:1], [2.0])
    assert gj.probability(KEY, target, upper=1.9).stderr == 0
    assert 0 < gj.probability(KEY, target, upper=8, outside=True).value < 1e-5


def test_a_box_that_only_rounding_could_enter_warns():
    matrix = np.array([[1, 1 - 1e-7], [1 - 1e-7, 1]])
    found = gj.probability(KEY, gj.Gaussian.from_matrix(matrix), lower=[2, -INF], upper=[INF, 1])
    assert found.log_value == pytest.approx(-1 / 4e-7, rel=1e-4)  # a gap of 1, of variance 2e-7
    target = gj.Gaussian.from_matrix(matrix.astype(np.float32))
    with pytest.warns(gj.ConvergenceWarning, match="singular to within rounding"):
        assert gj.probability(KEY, target, lower=[2, -INF], upper=[INF, 1]).value == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 1, "upper": 0}, "lower is above upper.*row 0"),
        ({"lower": np.nan}, "lower has NaN"),
        ({"upper": None}, "upper is None"),
        ({"upper": [1, 2]}, r"upper has shape \(2,\)"),
        ({"rtol": 0}, "rtol must be positive"),
        ({"outside": "yes"}, "outside must be True or False"),
        ({"method": gj.Sweep}, "method must be"),
    ],
)
def test_bad_input(target, options, message):
    with pytest.raises(ValueError, match=message):
        gj.probability(KEY, target, **options)


def test_tracing_is_refused(target):
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda: gj.probability(KEY, target, upper=1).value)()
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.grad(lambda level: gj.probability(KEY, target, upper=level).value)(1.0)


def test_an_rtol_out_of_reach_warns(target, small_budget):
    with pytest.warns(gj.ConvergenceWarning, match="out of reach"):
        result = gj.probability(KEY, target, upper=0, rtol=1e-6)
    assert abs(result.value - 1 / (DIM + 1)) < 4 * result.stderr


@pytest.mark.parametrize(("level", "message"), [(-1.5, "too uneven"), (-8, "never seen")])
def test_too_few_sightings_warn(target, small_budget, monkeypatch, level, message):
    monkeypatch.setattr(tilted, "MOST_SITES", 0)
    monkeypatch.setattr(anchored, "MOST_ANCHORS", 2)
    with pytest.warns(gj.ConvergenceWarning, match=message):
        result = gj.probability(KEY, target, upper=level)
    assert result.stderr > 0 and 0 < result.interval()[1] < stats.norm.cdf(level)


def test_the_samplers_complaint_is_passed_on():
    method = gj.Sweep(tol=1e-12, block_size=16)
    with pytest.warns(gj.ConvergenceWarning, match="tol"):
        gj.probability(KEY, field(), upper=6, outside=True, method=method)


def test_equal_weights_still_have_an_error():
    weights = Weights().add(np.full(500, -2000.0))
    assert (weights.log_mean, weights.relative_stderr) == (-2000, 1 / 500)


def test_weights_merge_across_scales():
    logs = np.sort(np.random.default_rng(0).normal(size=3000))
    weights = Weights().add(np.full(10, -INF))
    for part in np.split(logs, 3):
        weights = weights.add(part - 5000)
    values = np.append(np.zeros(10), np.exp(logs))
    assert weights.log_mean + 5000 == pytest.approx(math.log(values.mean()))
    assert weights.relative_stderr == pytest.approx(stats.sem(values) / values.mean(), rel=1e-3)
    with pytest.raises(ValueError, match="not finite"):
        weights.add(np.array([0, np.nan]))


@pytest.mark.parametrize("ends", [(-INF, INF), (-1, 2), (30, INF), (-INF, -3), (8, 8.5), (-9, 0)])
def test_a_cut_normal(ends):
    cut, law = Cut.to(*np.array(ends, float)), stats.truncnorm(*ends)
    mean, lost = cut.moments()
    assert (mean, 1 - lost) == pytest.approx((law.mean(), law.var()), abs=1e-8)
    assert cut.quantile(0.5) == pytest.approx(law.median())
    assert cut.log_mass() == pytest.approx(stats.norm.logpdf(mean) - law.logpdf(mean))


@pytest.mark.parametrize("event", [{"upper": 5, "outside": True}, {"upper": 0}])
def test_an_interrupted_run_resumes_to_the_same_result(target, event, monkeypatch):
    whole, seen = gj.probability(KEY, target, rtol=0.005, **event), []

    def status(job, stage):
        seen.append(original(job, stage))
        if seen[-1].done == 2048:
            raise KeyboardInterrupt
        return seen[-1]

    original = run.ProbabilityJob.status
    monkeypatch.setattr(run.ProbabilityJob, "status", status)
    monkeypatch.setattr("gaussjax._src.runs.progress.Progress.show", lambda _, describe: describe())
    with pytest.raises(gj.Interrupted) as caught:
        gj.probability(KEY, target, rtol=0.005, **event)
    assert caught.value.partial.num_draws == 2048
    assert caught.value.resume().value == whole.value
    assert all(status.done <= status.total for status in seen)


def test_the_result(target):
    result = gj.probability(KEY, target, upper=50, outside=True)
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result) and "exp(-1251." in repr(result)
    assert (copy.log_value, copy.error.max, copy.method) == (result.log_value, 0, gj.Cholesky())
    with pytest.raises(ValueError, match="level must be between"):
        result.interval(95)


def test_new_limits_compile_nothing(target, compilations):
    gj.probability(KEY, target, upper=5, outside=True)
    compilations.clear()
    gj.probability(jax.random.key(1), target, upper=6, outside=True, rtol=0.005)
    assert not compilations
