"""The example scripts at small sizes, and the notebooks."""

import os
import re
import shutil
import subprocess
import sys
import tomllib

import jax
import nbclient
import nbformat
import numpy as np
import pytest

from benchmarks import models
from benchmarks.probability import log_equicorrelated
from examples import (
    asian_basket,
    basket_option,
    conditional_simulation,
    counts_on_a_grid,
    fields,
    infer_length_scale,
    max_temperature,
    multi_host,
    nonstationary,
    normal_probability,
    prevalence,
    reservoir,
    thompson_sampling,
    tightness,
    tomography,
)
from tests.helpers import ROOT, assert_close_to


def test_max_temperature():
    result = max_temperature.main(100)
    assert abs(result.value["maximum"] - models.PAPER_MAXIMA[100][0]) < 4 * result.stderr["maximum"]
    assert 0 < result.value["above 8"] < 0.1


def test_basket_option():
    # Dearer than the forward, and cheaper than a call on the most volatile stock.
    assert 1 - np.exp(-0.03) < basket_option.main(40).value < 0.19


def test_asian_basket():
    prices, exact = asian_basket.main(assets=4, dates=10, atol=3e-4)
    assert abs(prices.value["geometric"] - exact) < 4 * prices.stderr["geometric"]
    assert exact < prices.value["arithmetic"] < exact + 0.02


@pytest.mark.slow
def test_infer_length_scale():
    # NumPyro's own code is not strict.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        posterior = infer_length_scale.main(300, neighbors=16, draws=80)
    truths = {"length_scale": infer_length_scale.LENGTH_SCALE, "nugget": infer_length_scale.NUGGET}
    for name, truth in truths.items():
        assert abs(posterior[name].mean() - truth) < 4 * posterior[name].std() < 2 * truth


@pytest.mark.slow
def test_nonstationary():
    varying, stationary = nonstationary.main(300)
    for name, truth in nonstationary.TRUTH.items():
        assert abs(getattr(varying.kernel, name) - truth) < 4 * varying.stderr[name] < 2 * truth
    assert varying.aic < stationary.aic - 50
    assert varying.cross_validate().crps < stationary.cross_validate().crps


def test_normal_probability():
    all_negative, extreme = normal_probability.main(40)
    assert_close_to(all_negative, 1 / 41)
    assert_close_to(extreme, np.exp(log_equicorrelated(40, 0.5, 8.0, outside=True)))


def test_tightness():
    assert 400 / 25 < tightness.main(400).rmse ** 2 < 72 * 400


def test_fields(tmp_path):
    assert all(0.2 < np.var(draw.values) < 3 for draw in fields.main(300, tmp_path / "fields.png"))
    assert (tmp_path / "fields.png").stat().st_size > 10_000


@pytest.mark.slow
def test_conditional_simulation(tmp_path):
    draws, survey, elevation = conditional_simulation.main(6, 50, tmp_path / "terrain.png")
    assert np.abs(np.asarray(draws)[:, survey] - elevation[survey]).max() < 1


@pytest.mark.slow
def test_reservoir(tmp_path):
    cubes, target = reservoir.main((30, 24, 16), 4, 50, tmp_path / "reservoir.png")
    scores = (cubes.reshape(50, -1) - np.asarray(target.mean)[None]) ** 2 / target.variance[None]
    each = np.mean(np.asarray(scores), axis=1)
    assert abs(each.mean() - 1) < 4 * each.std() / 50**0.5 < 0.3


@pytest.mark.slow
def test_thompson_sampling():
    assert thompson_sampling.main(rounds=2) > 1.8


@pytest.mark.slow
def test_counts_on_a_grid():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        scales, cover = counts_on_a_grid.main(16, draws=60)
    assert abs(scales.mean() - counts_on_a_grid.LENGTH_SCALE) < 4 * scales.std() < 5
    assert cover > 0.85


@pytest.mark.slow
def test_tomography(tmp_path):
    draws, section, truth = tomography.main(30, 40, 8, tmp_path / "tomography.png")
    misfits = tomography.rays_between(30, 40, 8) @ (draws - truth).T
    assert misfits.std() < 2 * tomography.NOISE
    assert 0.5 < np.mean((truth - np.asarray(section.mean)) ** 2 / np.asarray(section.variance)) < 2


@pytest.mark.slow
def test_prevalence(tmp_path):
    shares, truth = prevalence.main(30, 150, tmp_path / "prevalence.png")
    assert abs(shares.mean() - truth) < 4 * shares.std() < 0.15


notebooks = pytest.mark.parametrize("name", ["quick_start", "many_chains", "data_to_maps"])


@notebooks
def test_a_notebook_installs_all_that_jax_does_not_bring(name):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needed = {re.split("[<>=]", each)[0] for each in project["dependencies"]}
    first = nbformat.read(ROOT / "examples" / f"{name}.ipynb", 4).cells[0].source
    assert needed - set(re.findall(r'"(\w+)', first)) == {"jax", "numpy", "scipy"}


@notebooks
@pytest.mark.slow
def test_notebooks(name, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(ROOT / "examples" / f"{name}.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)


TWO_PROCESSES = """
import fcntl, socket, struct, subprocess, sys
SET_FLAGS, UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SET_FLAGS, struct.pack("16sH14x", b"lo", UP))
command = [sys.executable, "-m", "examples.multi_host", "--dim=600", "127.0.0.1:7531", "2"]
ranks = [subprocess.Popen([*command, str(rank)]) for rank in range(2)]
try:
    sys.exit(any([rank.wait(200) for rank in ranks]))
finally:
    for rank in ranks:
        rank.kill()
"""


@pytest.mark.slow
def test_two_processes_give_the_result_of_one():
    # A network namespace of the test's own, which has loopback and nothing else.
    isolated = ["unshare", "--net", "--map-root-user"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"]).returncode:
        pytest.skip("this machine cannot make a private network namespace")
    settings = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    settings.update(JAX_NUM_CPU_DEVICES="1", GLOO_SOCKET_IFNAME="lo")
    command = [*isolated, sys.executable, "-c", TWO_PROCESSES]
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    values = [float(part.split()[0]) for part in done.stdout.split("E[max] =")[1:]]
    assert values == pytest.approx([multi_host.run(600, None).value] * 2, abs=1e-4)
