"""What each way into the library asks of a GPU: programs, copies to the host, and precision."""

import json
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import pytest

from benchmarks.card import careless_products
from benchmarks.entry_points import JOBS
from gaussjax._src.backend.products import matmul
from tests.helpers import python

# Programs, and megabytes to the host.
BUDGETS = {
    "rates": (1, 0.1),
    "paper": (7, 1.2),
    "study": (19, 12),  # and one for the rates, which are given here
    "more data": (2, 12),
    "scattered": (15, 14),
    "wells": (20, 6),
    "kriging": (24, 12),
    "fit": (4, 0.3),
    "large fit": (7, 0.3),
    "cross-validation": (7, 20),
    "probability": (12, 6),
    "rare event": (11, 2),
    "Cholesky": (11, 2.5),
    "Sweep": (30, 5),
    "Coordinate": (8, 1),
    "Kronecker": (9, 2.5),
    "estimate": (17, 5),
    "factor": (30, 5),
    "step": (9, 1.2),
    "aggregate": (55, 4.5),
    "globe": (6, 3),
    "functions": (24, 3),
    "linear data": (42, 40),
    "counts": (4, 6),
    "limits": (40, 6),
    "variogram": (0, 0),
    "mse_study": (12, 2),
}


@pytest.fixture(scope="module")
def measured():
    def run(jobs):
        printed = python("-m", "benchmarks.card", "--t4", "--once", "--json", *jobs).stdout
        return json.loads(printed.splitlines()[-1])

    names = list(JOBS)
    middle = names.index("large fit")
    with ThreadPoolExecutor() as pool:
        halves = pool.map(run, [names[:middle], names[middle:]])
    return {row["job"]: row for half in halves for row in half}


@pytest.mark.budget
@pytest.mark.parametrize("job", JOBS)
def test_it_keeps_to_its_budget_and_compiles_for_a_t4(job, measured):
    row, (programs, megabytes) = measured[job], BUDGETS[job]
    assert row["programs"] <= programs
    assert row["MB to the host"] <= megabytes
    assert row["careless products"] == row["warnings"] == 0


@pytest.mark.budget
def test_the_meter_sees_copies_and_programs(measured):
    assert measured["study"]["MB to the host"] > 2 * 10_000 * 4 / 1e6
    assert measured["study"]["programs"] > 5 and measured["study"]["compiling for a T4, s"] > 0


@pytest.mark.parametrize(("product", "count"), [(jnp.matmul, 1), (matmul, 0)])
def test_a_product_without_full_precision_is_seen(product, count):
    lowered = jax.jit(product).trace(*jnp.ones((2, 4, 4))).lower(lowering_platforms=("cuda",))
    assert len(careless_products(lowered.as_text())) == count
