import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gaussjax._src.inputs.lattice import Distinct, SiteColumns, lattice_of, spacing_of, spacings_of


@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from([1e-7, 1 / 120, 1.0, 30.0]),
    st.sampled_from([0, -3e3, 4e6]),
    st.sampled_from(["exact", "csv", "jitter", "float32"]),
)
def test_a_lattice_is_found_through_gaps_offsets_and_rounding(seed, step, offset, rounding):
    rng = np.random.default_rng(seed)
    nodes = np.unique(np.r_[0, 1, rng.choice(400, 60), 2000 + rng.choice(400, 60)])
    values = np.repeat((nodes + offset) * step, 3)
    if rounding == "csv":
        values = np.round(values, 2 - int(np.floor(np.log10(step))))
    elif rounding == "jitter":
        values += step * 1e-6 * rng.standard_normal(len(values))
    elif rounding == "float32" and abs(offset) < 1e4:
        values = values.astype(np.float32).astype(float)
    spacing = spacing_of(np.unique(values), 64 * len(nodes))
    np.testing.assert_array_equal(np.rint(spacing.position(values)), np.repeat(nodes, 3))
    slips = np.abs(spacing.position(values) - np.repeat(nodes, 3)) * spacing.step
    assert slips.max() == pytest.approx(spacing.slip, rel=1e-3, abs=1e-8 * step)


def test_a_step_may_be_less_than_every_gap():
    assert spacing_of(np.array([0.0, 2, 5, 7, 10]), 100)[:3] == pytest.approx((0, 1, 11))


@pytest.mark.parametrize(
    "values", [np.sqrt(np.arange(50)), np.logspace(0, 2, 50), np.r_[:50] ** 1.02]
)
def test_uneven_values_are_no_lattice(values):
    assert spacing_of(values, 64 * 50) is None


def test_observed_places_share_nodes_or_come_after_them():
    seen = np.array([[1.0, 10], [4, 20], [0.5, 10], [0.5, 10]])
    sites = SiteColumns(np.ix_([2.0, 0, 1], [10.0, 20]), seen)
    distinct = Distinct.of(sites)
    np.testing.assert_array_equal(distinct.points()[distinct.numbering.observed], seen)
    assert distinct.numbering.size == 8
    lattice = lattice_of(sites, spacings_of(sites, 6), [0, 0])
    assert lattice.shape == (5, 2)
    assert lattice.numbering.observed.tolist() == [2, 9, 10, 10]
    assert sum(lattice.numbering.parts).ravel().tolist() == [4, 5, 0, 1, 2, 3]
