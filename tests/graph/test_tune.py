import dataclasses

import jax
import numpy as np
import pytest

import gamcmc_jax as gam
from gamcmc_jax._graph import tune
from gamcmc_jax._graph.balls import BallWalk
from tests.invariance import TwoModes, assert_biased, assert_invariant, jump_drift

TARGET = TwoModes(2)
BUILDERS = {
    "tree": gam.build_graph,
    "regular": gam.build_regular_graph,
    "threshold": lambda *given: gam.build_threshold_graph(*given, min_distance=1.0),
    "optimised": lambda *given: gam.optimize_transitions(gam.build_graph(*given)),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_the_jump_distance_is_its_formula(name):
    samples = TARGET.poor_samples()
    graph = BUILDERS[name](samples, TARGET.logdensity)
    masses = np.exp(jax.vmap(TARGET.logdensity)(samples), dtype=float)
    flows = masses[:, None] * np.asarray(graph.transition_matrix(), float)
    squared = np.sum((samples[:, None] - samples) ** 2, axis=-1)
    wanted = np.sum(np.minimum(flows, flows.T) / masses[:, None] * squared) / len(samples)
    assert gam.expected_squared_jump_distance(graph) == pytest.approx(wanted, rel=1e-4)


def test_the_jump_distance_is_in_the_graphs_metric():
    def score(metric):
        graph = gam.build_graph(TARGET.poor_samples(), TARGET.logdensity, metric=metric)
        return gam.expected_squared_jump_distance(graph)

    assert score(4 * np.eye(2)) == pytest.approx(score("euclidean") / 4, rel=1e-4)


def test_tuning_finds_the_best_of_its_grid_and_builds_each_tree_once(monkeypatch):
    # On this slope the default kappa joins only neighbours, so the default's jumps are short.
    given, kappas, radii = (np.arange(20.0), lambda x: 1.5 * x), (1.0, 4.0), (1, 3, 6)
    scores = {
        (kappa, radius): gam.expected_squared_jump_distance(
            gam.build_graph(*given, kappa=kappa, radius=radius)
        )
        for kappa in kappas
        for radius in radii
    }
    built, build = [], tune.ordered_tree
    monkeypatch.setattr(
        tune, "ordered_tree", lambda s, kappa: built.append(kappa) or build(s, kappa)
    )
    graph = gam.tune_graph(*given, kappas=kappas, radii=radii)
    assert built == list(kappas)
    assert (graph.kappa, graph.radius) == max(scores, key=scores.get) != (1.0, 3)
    assert gam.expected_squared_jump_distance(graph) == max(scores.values())


@pytest.mark.parametrize(("count", "size"), [(1, 2), (30, 1), (600, 2)])
def test_tuning_never_scores_below_the_defaults(count, size):
    target = TwoModes(size)
    given = target.exact(count), target.logdensity
    default = gam.expected_squared_jump_distance(gam.build_graph(*given))
    assert gam.expected_squared_jump_distance(gam.tune_graph(*given)) >= default


def test_a_misleading_subset_cannot_lose_to_the_defaults(monkeypatch):
    monkeypatch.setattr(tune, "_scores", lambda *given: [-radius for radius in given[-1]])
    graph = gam.tune_graph(TARGET.exact(40), TARGET.logdensity, kappas=[0.01], radii=[1])
    assert (graph.kappa, graph.radius) == (1.0, 3)


@pytest.mark.thorough
def test_a_tuned_graph_is_invariant_and_its_twin_is_not(monkeypatch):
    graph = gam.tune_graph(TARGET.poor_samples(), TARGET.logdensity)
    relaxation = gam.gaussian_relaxation(ratio="indicator")
    assert_invariant(jump_drift(TARGET, graph, relaxation))
    monkeypatch.setattr(BallWalk, "log_ratio", lambda *_: 0.0)
    assert_biased(jump_drift(TARGET, graph, relaxation))


@pytest.mark.parametrize("options", [{"kappas": 1.0}, {"kappas": [0]}, {"radii": [1.5]}])
def test_bad_candidates_are_refused_by_name(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        gam.tune_graph(TARGET.exact(5), TARGET.logdensity, **options)


@pytest.mark.parametrize("function", [gam.expected_squared_jump_distance, gam.optimize_transitions])
def test_what_has_no_points_is_refused(function):
    graph = gam.build_graph(TARGET.exact(5), TARGET.logdensity)
    with pytest.raises(TypeError, match="graph must come from"):
        function(TARGET.exact(5))
    with pytest.raises(TypeError, match="single points"):
        function(dataclasses.replace(graph, nodes=()))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(function)(graph)
