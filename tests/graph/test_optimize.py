import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gamcmc_jax as gam
from benchmarks.parts.exact import least_norm
from gamcmc_jax._graph import optimize
from gamcmc_jax._graph.matrix import MatrixWalk
from tests.invariance import (
    TwoModes,
    assert_biased,
    assert_invariant,
    jump_drift,
    normal_logdensity,
)
from tests.jump.test_transport import poor_regions
from tests.marks import thorough

TARGET = TwoModes(2)
BUILDERS = {
    "tree": lambda *given: gam.build_graph(*given, radius=1),
    "balls": gam.build_graph,
    "regular": gam.build_regular_graph,
    "threshold": lambda *given: gam.build_threshold_graph(*given, min_distance=1.0),
}


def uneven_problem(name, orders):
    """A graph of 24 nodes whose masses span this many orders of magnitude, and those masses."""
    samples = np.random.default_rng(orders).normal(size=(24, 2))
    slope = orders * np.log(10) / np.ptp(samples[:, 0])
    masses = np.exp(slope * samples[:, 0] - np.max(slope * samples[:, 0]))
    return BUILDERS[name](samples, lambda x: float(slope) * x[0]), masses / masses.sum()


def assert_feasible(graph, masses, is_edge):
    matrix = np.asarray(graph.transition_matrix(), float)
    # A log density near 100 is itself known only to 100 roundings.
    rounding = max(200 * np.finfo(graph.layout.dtype).eps, 2e-11)
    np.testing.assert_allclose(matrix.sum(axis=1), 1, rtol=rounding)
    np.testing.assert_allclose(masses @ matrix, masses, rtol=rounding)
    assert not matrix[~is_edge].any()
    listed = {tuple(sorted(edge)) for edge in graph.edges.tolist()}
    assert listed == set(map(tuple, np.argwhere(np.triu(is_edge, 1)).tolist()))
    return matrix


# At even masses the two norms are the same.
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # CVXPY's; the bound checks it
@pytest.mark.parametrize(("orders", "weighted"), [(0, False), (2, True), (30, False)])
@pytest.mark.parametrize("name", ["balls", "threshold", *thorough("tree", "regular")])
def test_it_is_feasible_and_within_one_percent_of_cvxpy(name, orders, weighted):
    graph, masses = uneven_problem(name, orders)
    is_edge = np.asarray(graph.transition_matrix()) > 0
    tuned = gam.optimize_transitions(graph, weighted=weighted)
    assert not jax.config.jax_enable_x64
    assert tuned.transition_matrix().dtype == jnp.float32

    residual = assert_feasible(tuned, masses, is_edge) - masses
    if weighted:
        residual *= np.sqrt(masses[:, None] / masses)
    rounding = float(np.finfo(np.float32).eps)  # of the matrix, whose norm was taken before
    assert tuned.norm == pytest.approx(np.linalg.norm(residual, 2), rel=1e-4, abs=rounding)
    best = least_norm(masses, is_edge, weighted, solver="CLARABEL")
    assert tuned.norm_lower_bound <= best * (1 + 1e-4)
    # If all nodes are joined to the one with nearly all the mass, the best norm is about zero.
    assert best * (1 - 1e-4) <= tuned.norm <= max(1.01 * best, optimize._NEGLIGIBLE)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_constraints_hold_to_float64_rounding(weighted, float64):
    graph, masses = uneven_problem("balls", 30)
    is_edge = np.asarray(graph.transition_matrix()) > 0
    assert_feasible(gam.optimize_transitions(graph, weighted=weighted), masses, is_edge)


def test_masses_that_underflow_still_give_a_walk():
    samples = np.random.default_rng(0).normal(size=(24, 2))
    graph = gam.optimize_transitions(gam.build_graph(samples, lambda x: 1000 * x[0]))
    np.testing.assert_allclose(graph.transition_matrix().sum(axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize("count", [1, 24])
def test_the_complete_graph_mixes_in_one_step(count):
    samples = TARGET.exact(count)
    graph = gam.build_threshold_graph(samples, normal_logdensity, min_distance=0)
    masses = jax.nn.softmax(jax.vmap(normal_logdensity)(samples))
    matrix = gam.optimize_transitions(graph).transition_matrix()
    np.testing.assert_allclose(matrix, np.tile(masses, (count, 1)), atol=1e-4)


def test_a_wide_gap_gets_a_warning_and_a_feasible_matrix():
    graph, masses = uneven_problem("threshold", 2)
    with pytest.warns(gam.SamplingWarning, match="as low as.*max_steps"):
        hasty = gam.optimize_transitions(graph, max_steps=2)
    assert hasty.norm > 1.01 * hasty.norm_lower_bound
    assert_feasible(hasty, masses, np.asarray(graph.transition_matrix()) > 0)


def test_the_search_recovers_from_a_stage_that_breaks_down(monkeypatch):
    factors, ascend = iter([np.nan]), optimize.ascend

    def breaks_once(*given):
        factor = next(factors, 1.0)
        return jax.tree.map(lambda leaf: leaf * factor, ascend(*given))

    monkeypatch.setattr(optimize, "ascend", breaks_once)
    graph = gam.optimize_transitions(uneven_problem("balls", 2)[0])
    assert next(factors, None) is None
    assert graph.norm < 1.01 * graph.norm_lower_bound


def test_the_threshold_graph_joins_far_pairs_by_their_rows():
    samples = np.array([[0.0], [0.0], [0.4], [1.0], [3.0]])
    graph = gam.build_threshold_graph(samples, normal_logdensity, min_distance=0.7)
    assert graph.edges.tolist() == [[0, 3], [0, 4], [2, 4], [3, 4]]
    for bad in (-1, 3.5, np.nan):
        with pytest.raises(ValueError, match="min_distance"):
            gam.build_threshold_graph(samples, normal_logdensity, min_distance=bad)


def test_disconnected_and_oversized_graphs_are_refused():
    line = gam.build_threshold_graph([[0.0], [1.0], [2.0]], normal_logdensity, min_distance=1.5)
    with pytest.raises(ValueError, match=r"disconnected.*2 parts.*rows 0 and 1"):
        gam.optimize_transitions(line)
    with pytest.raises(ValueError, match=r"2,001 nodes.*at most 2,000"):
        gam.optimize_transitions(gam.build_graph(TARGET.exact(2001), normal_logdensity))


@pytest.mark.parametrize("options", [{"weighted": "yes"}, {"tolerance": 0}, {"max_steps": 0}])
def test_bad_options_are_refused_by_name(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        gam.optimize_transitions(uneven_problem("tree", 0)[0], **options)


@pytest.mark.parametrize("is_optimised", [True, *thorough(False)])
def test_jumps_are_invariant_and_a_twin_without_the_walks_ratio_is_not(is_optimised, monkeypatch):
    graph = BUILDERS["threshold"](TARGET.poor_samples(), TARGET.logdensity)
    if is_optimised:
        graph = gam.optimize_transitions(graph)
        assert_invariant(jump_drift(TARGET, graph, gam.gaussian_relaxation()))
    indicator = gam.gaussian_relaxation(ratio="indicator")
    assert_invariant(jump_drift(TARGET, graph, indicator))
    monkeypatch.setattr(MatrixWalk, "log_ratio", lambda *_: 0.0)
    assert_biased(jump_drift(TARGET, graph, indicator))


@pytest.mark.parametrize("weighted", [False, *thorough(True)])
@pytest.mark.parametrize("weights", [[5.0, 2.0, 1.0], *thorough([1.0], [1.0, 1e-3, 1e-9, 1e-25])])
def test_the_best_walk_on_regions_picks_each_by_its_weight(weights, weighted, dtype):
    count, masses = len(weights), np.divide(weights, sum(weights))
    means, covariances = np.arange(count)[:, None], np.ones((count, 1, 1))
    graph = gam.build_region_graph(means, covariances, weights=weights)
    tuned = gam.optimize_transitions(graph, weighted=weighted)
    assert tuned.walk.log_matrix.dtype == dtype
    matrix = assert_feasible(tuned, masses, np.ones((count, count), bool))
    np.testing.assert_allclose(matrix, np.tile(masses, (count, 1)), atol=1e-4)
    assert tuned.norm < 1e-4


def test_transport_on_an_optimised_walk_is_invariant_and_its_twin_is_not(monkeypatch):
    graph, relaxation = gam.optimize_transitions(poor_regions(TARGET)), gam.transport_relaxation()
    assert_invariant(jump_drift(TARGET, graph, relaxation, num_steps=10))
    monkeypatch.setattr(MatrixWalk, "log_ratio", lambda *_: 0.0)
    assert_biased(jump_drift(TARGET, graph, relaxation, num_steps=10))
