"""The sparse factor's order, its neighbours, and its measured error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import gaussjax as gj
from benchmarks import layouts, models, sparse_audit
from benchmarks.layouts import LAYOUTS
from gaussjax._src.backend import engine, hardware, precision
from gaussjax._src.linalg import pairs
from gaussjax._src.linalg.pairs import Space
from gaussjax._src.linalg.regression import Correlations
from gaussjax._src.roots.error import COLUMNS
from gaussjax._src.roots.sparse import layout, line, order, refine
from gaussjax._src.roots.sparse.build import factorise_at_once, factorise_whole
from gaussjax._src.roots.sparse.layout import Layout
from gaussjax._src.roots.sparse.order import coarse_to_fine
from gaussjax._src.roots.sparse.plan import first_plan
from gaussjax._src.roots.sparse.root import Inverse
from gaussjax._src.targets.refinement import attempts_needed
from tests import sparse

DIM = 2500


def test_the_order_is_spread_in_space_and_not_by_density():
    points = models.uniform_points(4000)
    points[400:] = 0.5 + 1e-6 * points[400:]
    sites = coarse_to_fine(points, np.zeros(4000, int), 1000)
    assert sorted(sites) == list(range(4000))
    assert np.mean(sites[:200] < 400) > 0.95
    assert KDTree(points[sites[:200]]).query(points)[0].max() < 0.1


@pytest.mark.parametrize("name", ["log times", "round a well"])
def test_graded_sites_need_no_more_neighbours_than_even_ones(name, monkeypatch):
    def errors():
        target = LAYOUTS[name](DIM)
        return sparse_audit.true_errors(target, gj.factor(target, method=gj.Vecchia(neighbors=48)))

    worst, local = errors()
    assert worst < 0.15 and local < 0.05
    monkeypatch.setattr(order, "_MOST_IN_A_CELL", np.inf)  # levels by count alone
    assert errors()[1] > 2 * local


@pytest.mark.parametrize("copies", [1, 3, 200])
def test_a_graded_plan_has_every_site_once_with_copies_and_variables(copies):
    points = np.repeat(layouts.round_a_well(DIM // copies + 1), copies, axis=0)[:DIM]
    space = Space((points,), (np.arange(DIM) % 7 == 0).astype(int))
    for has_full_blocks in (False, True):
        found = Layout.of(space, 32, has_full_blocks=has_full_blocks)
        assert sorted([*found.base, *found.members[found.members < DIM]]) == list(range(DIM))
    assert len(found.members) == -((len(found.base) - DIM) // found.size)


def test_each_variable_has_coarse_sites_of_its_own():
    points, labels = np.tile(models.uniform_points(500), (2, 1)), np.repeat([0, 1], 500)
    assert 0.3 < labels[coarse_to_fine(points, labels, 250)[:100]].mean() < 0.7


@pytest.mark.parametrize("decimals", [1, 2, 16], ids=["repeats", "lattice", "irregular"])
def test_the_plan_does_not_depend_on_how_a_cpu_breaks_ties(monkeypatch, decimals):
    space = Space((models.uniform_points(DIM).round(decimals),), np.zeros(DIM, int))
    argsort = np.argsort

    def last_first(keys, axis=-1, kind=None):
        if kind == "stable":
            return argsort(keys, axis, kind)
        return keys.shape[axis] - 1 - argsort(np.flip(keys, axis), axis, "stable")

    def tables():
        return jax.tree.leaves((first_plan(Layout.of(space, 32), 32), pairs.by_distance(space)))

    expected = tables()
    monkeypatch.setattr(np, "argsort", last_first)
    for found, table in zip(tables(), expected, strict=True):
        np.testing.assert_array_equal(found, table)


@pytest.mark.parametrize("decimals", [2, 16], ids=["lattice", "irregular"])
def test_an_accelerator_finds_the_very_same_neighbours(monkeypatch, compilations, decimals):
    points = models.uniform_points(6000).round(decimals)
    laid_out = Layout.of(Space((points,), np.zeros(6000, int)), 32 + decimals, size=8)
    blocks, count = np.arange(len(laid_out.members)), 32 + decimals
    expected = laid_out.neighbours(blocks, count)
    monkeypatch.setattr(engine, "CACHED", 2**12)
    monkeypatch.setattr(hardware, "on_cpu", lambda: False)
    compilations.clear()
    np.testing.assert_array_equal(laid_out.neighbours(blocks, count), expected)
    assert not compilations
    np.testing.assert_array_equal(laid_out.neighbours(blocks, count, has_device=True), expected)
    assert 0 < len(compilations) <= 2 * len(layout.SCALES)


@pytest.mark.parametrize("width", [1, 8])
def test_every_site_is_drawn_once_and_after_its_neighbours(width):
    points = models.clustered_points(DIM).round(4)
    plan = first_plan(Layout.of(Space((points,), np.zeros(DIM, int)), 32), 32, width)
    (group,), drawn = plan.groups, list(plan.base)
    for step in plan.steps:
        slots = step[step < len(group.members)]
        assert np.isin(group.neighbours[slots], [*drawn, DIM]).all()
        drawn += list(group.members[slots].ravel())
    assert sorted(site for site in drawn if site < DIM) == list(range(DIM))
    assert width == 1 or len(plan.steps) < len(group.members) / 3


@pytest.mark.parametrize(("dim", "count"), [(3000, 32), (20_000, 64), (20_000, 256)])
def test_no_site_of_a_cluster_is_drawn_apart_from_its_nearest(dim, count):
    points = models.clustered_points(dim)
    layout = Layout.of(Space((points,), np.zeros(dim, int)), count)
    blocks, block_of = np.arange(len(layout.members)), np.full(dim + 1, -1)
    block_of[layout.members] = blocks[:, None]
    pairs = KDTree(points).query(points, 2)[1]
    first, last = np.take_along_axis(pairs, np.argsort(block_of[pairs], axis=1), axis=1).T
    is_given = (layout.neighbours(blocks, count)[block_of[last]] == first[:, None]).any(1)
    assert np.all(is_given | (block_of[first] == block_of[last]))


@pytest.mark.parametrize(
    "name", [name for name in LAYOUTS if name not in ("3-D, long range", "6-D")]
)
def test_the_reported_error_is_at_least_half_the_true_one(name):
    audit = sparse_audit.audit(LAYOUTS[name](DIM), gj.Vecchia(neighbors=48))
    assert audit["true max"] / 2 <= audit["reported max"] <= 1.01 * audit["true max"] + 1e-5
    # With crossed anisotropy, the nearest site need not be the most correlated one.
    assert audit["reported local"] >= audit["true local"] / 4 or name == "crossed anisotropy"


@pytest.mark.slow
def test_float32_draws_meet_tol_at_the_tightest_pair_of_a_smooth_field():
    # Two of these sites differ by a variance of 3e-9.
    audit = sparse_audit.audit(LAYOUTS["heavy-tailed clusters"](10_000), gj.Vecchia())
    assert not audit["warned"] and audit["true local"] <= 0.01


def test_neighbours_are_added_where_the_error_is_until_tol_is_met(monkeypatch):
    monkeypatch.setattr("gaussjax._src.targets.refinement.first_neighbours", lambda _: 48)
    target = LAYOUTS["clusters"](DIM)
    factor = gj.factor(target, method=gj.Vecchia(tol=0.02))
    first, groups = gj.factor(target, method=gj.Vecchia(neighbors=48)), factor._root.plan.groups
    assert first.error.max > 0.02 >= sparse_audit.true_errors(target, factor)[0]
    assert 0 < len(groups[-1].members) < sum(len(group.members) for group in groups) / 2


@pytest.mark.parametrize(
    ("sizes", "attempts"),
    [((0.16,), 1), ((0.16, 0.08), 3), ((0.16, 0.02), 1), ((0.16, 0.159), 6), ((0.1, 0.2, 0.3), 5)],
)
def test_the_attempts_still_needed_follow_from_the_last_fall(sizes, attempts):
    assert attempts_needed(sizes, 0.01) == pytest.approx(attempts)


@pytest.mark.slow
def test_a_search_in_halves_finds_what_a_whole_one_does(monkeypatch):
    def figures():
        jax.clear_caches()  # the width is fixed in compiled code
        error = gj.factor(LAYOUTS["floats"](DIM), method=gj.Vecchia(neighbors=32)).error
        return error.max, error.local, error.mean

    whole = figures()
    monkeypatch.setattr("gaussjax._src.roots.error._width", lambda *_: COLUMNS // 2)
    halves = figures()
    jax.clear_caches()
    assert whole[0] > 1e-3
    np.testing.assert_allclose(halves, whole, rtol=0.01, atol=1e-6)


def test_a_tolerance_out_of_reach_warns_with_the_true_figure(monkeypatch):
    monkeypatch.setattr("gaussjax._src.targets.refinement.first_neighbours", lambda _: 48)
    monkeypatch.setattr("gaussjax._src.roots.sparse.refine.MOST_NEIGHBOURS", 96)
    audit = sparse_audit.audit(LAYOUTS["20-D"](DIM), gj.Vecchia())
    assert audit["warned"]
    assert 0.01 < audit["true max"] <= 2 * audit["reported max"]


def test_spare_sites_and_blocks_leave_a_root_and_its_inverse_as_they_are():
    target = sparse.plane(points=sparse.PLANE[:260], nugget=0.1)  # filled up to 320 sites
    with precision.scope():
        model = target._law.precise()
        plan = first_plan(Layout.of(model.law.conditioner.space(), 16), 16)
        field, eye = Correlations.of(model.covariance), jnp.eye(260)
        rounded, whole = (
            build(field, plan, model.dtype) for build in (factorise_at_once, factorise_whole)
        )
        assert len(rounded.passes.lower) > len(whole.lower)
        covariance = rounded.covariance_times(eye)
        np.testing.assert_allclose(covariance, whole.covariance_times(eye), atol=1e-12)
        np.testing.assert_allclose(Inverse.of(rounded).times(covariance), eye, atol=1e-10)


@pytest.mark.parametrize("name", ["colour", "colour_transposed", "whiten"])
def test_numpy_and_xla_make_the_same_passes_over_blocks_of_several_slots(name):
    with precision.scope():
        model = sparse.plane()._law.precise()
        layout = Layout.of(model.law.conditioner.space(), 16)
        start = refine.Start(layout, 16, np.arange(len(layout.members)) % 3)
        attempt = refine.Attempt.first(Correlations.of(model.covariance), start, model.dtype, None)
        root = attempt.advance().builder.factor()
        vectors = jnp.asarray(np.random.default_rng(0).normal(size=(sparse.SITES, 21)))
        found, expected = (getattr(each, name)(vectors) for each in (root, root.trimmed()))
        np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("count", [1, 40])
def test_a_pass_from_a_few_sites_gives_what_a_whole_one_does(count):
    rng = np.random.default_rng(0)
    target = sparse.plane(nugget=rng.random(sparse.SITES))
    sites, mixing = np.int32([5, 200, 5, 77]), rng.normal(size=(4, count))
    vectors = np.zeros((sparse.SITES, count))
    np.add.at(vectors, sites, mixing)
    with precision.scope():
        model = target._law.precise()
        plan = first_plan(Layout.of(model.law.conditioner.space(), 8), 8)
        root = factorise_at_once(Correlations.of(model.covariance), plan, model.dtype)
        lower = np.asarray(root.trimmed().colour(jnp.eye(sparse.SITES)))
        covariances, variances = (
            f(sites, mixing) for f in (root.covariances_with, root.variances_of)
        )
    np.testing.assert_allclose(covariances, lower @ lower.T @ vectors, atol=1e-11)
    np.testing.assert_allclose(variances, np.sum((lower.T @ vectors) ** 2, axis=0), rtol=1e-11)


def test_strays_at_the_edges_of_clusters_get_their_nearest_earlier_sites():
    rng = np.random.default_rng(2)
    clusters = rng.random((60, 2))[rng.integers(0, 60, 20_000)] + rng.normal(0, 0.02, (20_000, 2))
    points = np.vstack([rng.random((10_000, 2)), clusters])
    layout = Layout.of(Space((points,), np.zeros(30_000, int)), 256)
    found, drawn = layout.neighbours(np.arange(len(layout.members)), 256), list(layout.base)
    for members, neighbours in zip(layout.members, found, strict=True):
        members = members[members < 30_000]
        nearest = np.array(drawn)[cdist(points[members], points[drawn]).argmin(1)]
        assert np.isin(nearest, neighbours).all()
        drawn += list(members)


@pytest.mark.parametrize("decimals", [2, 16], ids=["repeats", "irregular"])
@pytest.mark.parametrize("dim", [2, 9, 500])
def test_on_a_line_each_site_is_paired_with_its_nearest_distinct_one(dim, decimals):
    points = (models.uniform_points(dim, 1) ** 3).round(decimals)
    found, apart = pairs.by_distance(Space((points,), np.zeros(dim, int))), cdist(points, points)
    expected = np.where(apart > 0, apart, np.inf).min(1)
    assert sorted(found.sites) == list(range(dim))
    np.testing.assert_array_equal(apart[found.sites, found.partners[:, 0]], expected[found.sites])
    for group in found.groups:
        np.testing.assert_array_equal(apart[group[0], group], np.sort(apart[group[0]])[:16])


LEAN = {
    "line": (models.uniform_points(3000, 1), gj.kernels.Exponential(0.1)),
    "smoother line": (models.uniform_points(3000, 1), gj.kernels.Matern(1.5, 0.01)),
    "plane": (models.uniform_points(4000), gj.kernels.Exponential(3.0)),
}


@pytest.mark.parametrize(
    "name", ["line", *(pytest.param(name, marks=pytest.mark.slow) for name in list(LEAN)[1:])]
)
def test_an_easy_target_takes_fewer_neighbours_and_still_meets_tol(name, monkeypatch):
    monkeypatch.setattr(refine, "_LEAST_LEAN_SITES", 0)
    target = gj.Gaussian.from_points(*LEAN[name])
    factor = gj.factor(target, method=gj.Vecchia())
    assert factor._root.plan.slot_size < 256
    worst, local = sparse_audit.true_errors(target, factor)[:2]
    assert max(worst, local) <= 0.01
    assert worst <= 2 * factor.error.max + 1e-5


@pytest.mark.parametrize(("power", "decimals"), [(3, 30), (8, 30), (1, 2)])
def test_an_uneven_line_meets_tol_at_once_with_few_neighbours(power, decimals, monkeypatch):
    monkeypatch.setattr(refine, "_LEAST_LEAN_SITES", 0)
    points = (models.uniform_points(3000, 1) ** power).round(decimals)
    target = gj.Gaussian.from_points(points, gj.kernels.Exponential(0.1))
    factor = gj.factor(target, method=gj.Vecchia())
    assert factor._root.plan.slot_size < 256 and len(factor.error._history) == 1
    assert max(sparse_audit.true_errors(target, factor)) <= 0.01


@pytest.mark.parametrize(
    ("kernel", "nugget", "expected"),
    [
        (gj.kernels.Exponential(0.1), 0, True),
        (gj.kernels.Brownian(), 0, True),
        (gj.kernels.Exponential(0.1), 1e-6, False),
        (gj.kernels.Brownian(0.51), 0, False),
        (gj.kernels.Matern(1.5, 0.001), 0, False),
        (gj.kernels.Spherical(0.1), 0, False),
    ],
)
def test_a_markov_line_is_known_by_its_correlations(kernel, nugget, expected):
    target = gj.Gaussian.from_points(models.uniform_points(3000, 1), kernel, nugget=nugget)
    with precision.scope():
        law = target._law
        field = Correlations.of(law.precise().covariance)
        assert (
            line.is_markov(field, law.conditioner.space(), law.conditioner.neighbourhoods())
            == expected
        )


def test_a_target_that_only_looked_easy_starts_again_with_the_usual_neighbours(monkeypatch):
    def too_few(field, space, *_):
        layout = Layout.of(space, 8)
        return refine.Start(layout, 8, np.zeros(len(layout.members), int))

    monkeypatch.setattr(refine.Start, "lean", too_few)
    target = LAYOUTS["uniform"](DIM)
    factor = gj.factor(target, method=gj.Vecchia())
    assert factor._root.plan.slot_size == 256 and factor.error._history[0, 1] > 0.03
    assert max(sparse_audit.true_errors(target, factor)) <= 0.01


@pytest.mark.parametrize(
    ("power", "kernel"), [(1, gj.kernels.Spherical(0.1)), (3, gj.kernels.Exponential(3.0))]
)
def test_a_hard_or_uneven_target_keeps_its_neighbours(power, kernel, monkeypatch):
    monkeypatch.setattr(refine, "_LEAST_LEAN_SITES", 0)
    target = gj.Gaussian.from_points(models.uniform_points(4000) ** power, kernel)
    with precision.scope():
        model = target._law.precise()
        field = Correlations.of(model.covariance)
        space, near = model.law.conditioner.space(), model.law.conditioner.neighbourhoods()
        assert refine.Start.lean(field, space, near, 0.01, model.dtype) is None


def test_a_search_among_repeated_points_reads_few_of_them_and_finds_the_nearest():
    places = models.uniform_points(7)
    points = np.vstack([np.tile(places, (3000, 1)), models.uniform_points(50, seed=1)])
    tree, queries = pairs.Tree(points, 16), points[-60:]
    found = np.linalg.norm(points[tree.nearest(queries, 20)] - queries[:, None], axis=2)
    np.testing.assert_allclose(found, np.sort(cdist(queries, points), axis=1)[:, :20], atol=1e-15)
    assert tree._thinned[20][0].n == 7 * 20 + 50
