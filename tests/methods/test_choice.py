"""What `method=None` picks."""

import jax.numpy as jnp
import numpy as np
import pytest

import gaussjax as gj
from benchmarks import models
from benchmarks.layouts import LAYOUTS
from gaussjax._src import hardware, precision
from gaussjax._src.linalg import costs
from gaussjax._src.linalg.sparse import build, refine
from gaussjax._src.methods import choice
from gaussjax._src.runs import progress
from gaussjax._src.targets.approximation import outlook
from gaussjax._src.targets.working_precision import model_for
from tests.helpers import KEY


def quickest(target, draws=32):
    with precision.scope():
        times = outlook(model_for(target._given), draws)
    return times._fields[np.argmin(times)]


@pytest.mark.parametrize(
    ("layout", "method"), [("uniform", "vecchia"), ("clusters", "vecchia"), ("20-D", "sweep")]
)
def test_a_few_blocks_decide_with_no_factor_built(layout, method, monkeypatch):
    monkeypatch.setattr(build, "Workshop", None)
    assert quickest(LAYOUTS[layout](40_000)) == method


def test_a_target_with_no_points_is_swept():
    target = gj.Gaussian.from_function(lambda i, j: 0.9 ** jnp.abs(i - j).astype(float), 40_000)
    assert quickest(target) == "sweep"


def test_an_accelerator_factorises_and_sweeps_to_larger_sizes(monkeypatch):
    def best(dim):
        times = costs.times(costs.Size(dim, 0, 1000, np.dtype("f4"), True), costs.Difficulty())
        return times._fields[np.argmin(times)]

    assert [best(10_000), best(1_000_000)] == ["vecchia", "vecchia"]
    monkeypatch.setattr(hardware, "on_cpu", lambda: False)
    assert [best(10_000), best(1_000_000)] == ["cholesky", "vecchia"]


@pytest.mark.parametrize("cause", ["tolerance", "memory"])
def test_it_falls_back_on_sweeps_and_resumes_as_such(cause, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_SECONDS_PER_FRAME", 0)
    monkeypatch.setattr(choice, "outlook", lambda *_: costs.Times(9.0, 1e-9, 0.0))
    monkeypatch.setattr(choice, "_EXACT_SITES", 0)
    monkeypatch.setattr("gaussjax._src.targets.approximation.first_neighbours", lambda _: 8)
    if cause == "memory":
        monkeypatch.setattr(build.hardware, "free_memory", lambda: 100)
    target = models.exponential_model(300)
    draws = gj.sample(KEY, target, 4, checkpoint=tmp_path / "run")
    assert draws.error.max <= 0.01
    reason = "its factor would not fit" if cause == "memory" else "its error stayed at"
    assert f"Sweep took over from Vecchia: {reason}" in repr(draws)
    assert capsys.readouterr().err.count(reason) == 1
    np.testing.assert_array_equal(draws, gj.sample(KEY, target, 4, method=gj.Sweep()))
    monkeypatch.setattr(refine, "Refiner", None)
    assert repr(gj.sample(KEY, target, 4, checkpoint=tmp_path / "run")) == repr(draws)
