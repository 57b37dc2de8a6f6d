"""Files that earlier releases saved in mid-run. Never write them again."""

import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gaussjax as gj
from gaussjax._src.runs.checkpoint import fingerprint
from gaussjax._src.runs.estimate import EstimateJob
from gaussjax._src.runs.sample import _SampleJob
from tests.helpers import ROOT
from tests.runs.saved_calls import POINTS, VERSION_1, VERSION_2, estimate, rough, tail
from tests.runs.test_long_runs import stop_after

FIRST, SECOND = (ROOT / "tests" / "data" / f"checkpoint_v{version}" for version in (1, 2))
# Format 1's release did not solve for these observations to better than this.
SLACK = {"jittered": 5e-3}


@pytest.fixture
def no_fresh_start(monkeypatch):
    monkeypatch.setattr(EstimateJob, "start", None)
    monkeypatch.setattr(_SampleJob, "start", None)


# The jittered run fell short of its tol in that release too.
@pytest.mark.filterwarnings("ignore:.*gave each observation noise", "ignore:Sweep stopped after 21")
@pytest.mark.parametrize("name", VERSION_1)
def test_version_1_resumes_even_by_way_of_version_2(name, tmp_path, request, no_fresh_start):
    if name.endswith("x64"):
        request.getfixturevalue("x64")
    call, path = VERSION_1[name], shutil.copy(FIRST / f"{name}.npz", tmp_path)
    direct = call(checkpoint=path)
    tables = (json.loads(file.read_text()) for file in FIRST.glob("*_results.json"))
    expected = next(table[name] for table in tables if name in table)
    np.testing.assert_allclose(direct, expected, atol=SLACK.get(name, 1e-3))

    shutil.copy(FIRST / f"{name}.npz", path)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(gj.Interrupted):
        for job in (EstimateJob, _SampleJob):
            stop_after(patch, job, 2)
        call(checkpoint=path)
    with np.load(path) as archive:
        assert json.loads(archive["header"].tobytes())["version"] == 2
    np.testing.assert_array_equal(call(checkpoint=path), direct)


@pytest.mark.parametrize("name", VERSION_2)
def test_version_2_resumes(name, tmp_path, no_fresh_start):
    found = VERSION_2[name](checkpoint=shutil.copy(SECOND / f"{name}.npz", tmp_path))
    tables = (json.loads(file.read_text()) for file in SECOND.glob("*results.json"))
    (expected,) = (table[name] for table in tables if name in table)
    np.testing.assert_allclose(found, expected, atol=1e-4)


OTHER_EVENTS = {
    "level": tail(2.6),
    "site": lambda x: x[8] > 2.3,
    "far commoner": lambda x: jnp.abs(x).max() > 3.1,
}


@pytest.mark.parametrize("other", OTHER_EVENTS.values(), ids=OTHER_EVENTS)
def test_another_tail_event_is_refused_after_an_upgrade(other, tmp_path, monkeypatch):
    call = VERSION_1["tail"]
    whole = call(checkpoint=tmp_path / "new")
    monkeypatch.setattr(fingerprint, "__version__", "99")
    for path in (shutil.copy(FIRST / "tail.npz", tmp_path), tmp_path / "new"):
        with pytest.raises(ValueError, match="its h is different"):
            call(other, checkpoint=path)
    np.testing.assert_array_equal(call(checkpoint=tmp_path / "new"), whole)


def test_another_kernel_is_refused_after_an_upgrade(tmp_path, monkeypatch):
    estimate(rough, gj.Cholesky())(checkpoint=tmp_path / "run")
    monkeypatch.setattr(fingerprint, "__version__", "99")
    other = gj.Gaussian.from_points(POINTS, gj.kernels.Exponential(0.301, 2.0))
    with pytest.raises(ValueError, match="its target is different"):
        estimate(lambda: other, gj.Cholesky())(checkpoint=tmp_path / "run")


def test_a_maximum_is_known_again_though_it_is_rounded_differently(tmp_path, monkeypatch):
    points = np.random.default_rng(1).random((5000, 2))
    target = gj.Gaussian.from_points(points, gj.kernels.Matern(1.5, 0.2), nugget=0.01)

    def resume(h, **options):
        key, path = jax.random.key(20), tmp_path / "run.npz"
        return gj.estimate(key, target, h, num_chains=4, atol=0.006, checkpoint=path, **options)

    shutil.copyfile(FIRST / "maximum.npz", tmp_path / "run.npz")
    stop_after(monkeypatch, EstimateJob, 1)
    for version in ("in format 1", "in format 2"):
        # The same at every trial vector of format 1, where all values are under 1.5.
        with pytest.raises(ValueError, match="its h is different"):
            resume(lambda x: jnp.where(x.max() < 2.6, x.max(), 1.1 * x.max()))
        with pytest.raises(gj.Interrupted) as stop:
            resume(jnp.max)
        assert stop.value.partial.draws_per_chain >= 65
        monkeypatch.setattr(fingerprint, "__version__", version)
