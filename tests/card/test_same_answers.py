"""A card's path gives a CPU's answers from the same key, whatever the card's memory."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special

import gaussjax as gj
from benchmarks import models
from benchmarks.entry_points import readings
from benchmarks.models import uniform_points
from gaussjax import kernels
from gaussjax._src.backend import engine, precision, tails
from gaussjax._src.fitting import blocks
from gaussjax._src.fitting.data import Data
from gaussjax._src.fitting.maximiser import Maximiser
from gaussjax._src.fitting.parameters import Parameters
from gaussjax._src.linalg.source import Source
from gaussjax._src.observations.points import PointValues
from gaussjax._src.roots.sparse import plan
from tests.helpers import KEY

pytestmark = pytest.mark.on_cpu
FEW = gj.Vecchia(neighbors=16)


def posterior(sites):
    prior = gj.Gaussian.from_points(sites, kernels.Exponential(0.2), nugget=0.01)
    return prior.condition(*readings(70), noise=0.04, unknown_mean=True)


@pytest.mark.parametrize(
    ("sites", "method"),
    [
        (uniform_points(2100), gj.Vecchia()),
        (uniform_points(300), gj.Cholesky()),
        (gj.Grid(x=np.arange(30) / 30, y=np.arange(35) / 35), gj.Circulant()),
    ],
    ids=["vecchia", "cholesky", "circulant"],
)
@pytest.mark.slow
def test_spare_sites_change_no_draw(sites, method, as_card):
    def figures():
        draws = gj.sample(KEY, target := posterior(sites), 37, method=method)
        return draws.values, target.mean, target.variance, draws.error.max, draws.error.local

    expected = figures()
    as_card()
    for found, wanted in zip(figures(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=2e-4)


def test_a_prior_has_the_same_measured_error(as_card):
    def figures():
        error = gj.sample(KEY, models.exponential_model(700), method=FEW).error
        return error.max, error.local, error.mean, error.wasserstein

    expected = figures()
    as_card()
    np.testing.assert_allclose(figures(), expected, rtol=0.01)


def test_batches_stay_on_the_card(as_card, monkeypatch, tmp_path):
    expected = gj.sample(KEY, models.exponential_model(40), 50, method=gj.Cholesky())
    as_card()
    monkeypatch.setattr(engine, "batch_of", lambda _: 16)
    for _ in ("afresh", "resumed"):
        target = models.exponential_model(40)
        found = gj.sample(KEY, target, 50, method=gj.Cholesky(), checkpoint=tmp_path / "run")
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_stored_factor_is_the_same_wherever_it_was_made(as_card, monkeypatch):
    target, normals = models.exponential_model(3000), np.random.default_rng(0).normal(size=3000)
    here = gj.factor(target, method=FEW)
    expected = here.transform(normals)
    with monkeypatch.context() as earlier:  # releases up to 0.3 stored a block a step on a CPU
        earlier.setattr(plan, "_step_width", lambda _: 1)
        stored = pickle.dumps(gj.factor(target, method=FEW))
    as_card()
    for factor in (gj.factor(models.exponential_model(3000), method=FEW), pickle.loads(stored)):
        np.testing.assert_array_equal(factor._root.plan.steps, here._root.plan.steps)
        np.testing.assert_allclose(factor.transform(normals), expected, atol=1e-4)
    assert len(here._root.plan.steps) < len(here._root.lower) / 4


def test_only_the_block_that_needs_a_larger_ridge_gets_one(as_card, monkeypatch):
    """The second block's rows have less variance than they share, by a little."""
    points, zeros = np.r_[np.arange(64) / 5, np.full(64, 50.0)][:, None], np.zeros(128)
    lack = kernels.Custom(lambda a, b: 1e-11 * (a[0] > 40) * (b[0] > 40) * (a[0] != b[0]))
    points[64:, 0] += 1e-9 * np.arange(64)
    kernel = (kernels.SquaredExponential(1.0) + lack).fixed("length_scale", "variance")
    rows = blocks.Blocks(np.arange(128).reshape(2, 64), np.ones(2), 1)

    def determinant(chosen=slice(None)):
        with precision.scope():
            source = Source.of_points(points, kernel, 0)
            seen = PointValues(source.places, zeros, np.sin(points[:, 0]), points[:, :0], zeros)
            data = Data(seen, np.asarray(source.origin))
            problem = Maximiser(source, data, Parameters.none(kernel, points))
            own = blocks.Blocks(rows.rows[chosen], rows.weights[chosen], 1)
            return problem._of(own).at(np.zeros(0)).log_determinant

    apart = determinant(slice(1)) + determinant(slice(1, 2))
    assert determinant() == pytest.approx(apart, abs=1e-6)
    as_card()
    for entries in (2**12, 2**22):
        monkeypatch.setattr(engine, "stack_entries", lambda entries=entries: entries)
        # Pivots at the ridge's size have two or three digits. One ridge for both would add 200.
        assert determinant() == pytest.approx(apart, abs=1)


@pytest.mark.parametrize("terms", [600, 20])
def test_tilting_on_the_card_draws_the_same(terms, as_card):
    """Not 150 terms: the last sites' chances then round to 1, and either order of them is right."""
    root = (np.random.default_rng(0).normal(size=(150, terms)) + 1.5) / terms**0.5
    limits = {"lower": np.linspace(0, 3, 150), "upper": np.where(np.arange(150) % 3, np.inf, 9)}

    def found():
        return gj.probability(KEY, gj.Gaussian.from_matrix(root @ root.T), **limits, rtol=0.2)

    expected = found()
    as_card()
    assert "tilted" in expected.estimator
    assert found().log_value == pytest.approx(expected.log_value, abs=1e-3)


def test_a_programs_tails_are_scipys(x64):
    x = np.r_[-np.geomspace(1e100, 1e-3, 400), np.linspace(-40, 8, 400)]
    logs = special.log_ndtr(x)
    np.testing.assert_allclose(jax.jit(tails.log_below)(x), logs, rtol=1e-13, atol=1e-15)
    np.testing.assert_allclose(jax.jit(tails.hazard)(x), tails.hazard(x), rtol=1e-12)
    np.testing.assert_allclose(jax.jit(tails.quantile_of_log)(logs), x, rtol=1e-9, atol=1e-12)
