import dataclasses

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gamcmc_jax as gam
from gamcmc_jax._chains import grow
from gamcmc_jax._graph.balls import BallWalk
from gamcmc_jax._graph.growth import padded
from tests.invariance import Z_LIMIT, TwoModes, assert_biased, assert_invariant, jump_drift

KEY = jax.random.key(0)
TARGET = TwoModes(2, gap=12.0)
BASELINE = blackjax.normal_random_walk(TARGET.logdensity, np.ones(2, np.float32))
# One sample far out in the heavy mode's tail, and three on the rim of the light mode.
POOR = TARGET.centres[[0, 1, 1, 1]] + np.array([[-3.5, 3], [1, 1], [1.2, 0.9], [0.9, 1.3]])
STARTS = np.tile(POOR[1], (128, 1))


def poor_algorithm(build=gam.build_graph, **options):
    graph = build(POOR, TARGET.logdensity, **options)
    return gam.accelerate(BASELINE, TARGET.logdensity, graph, gam.gaussian_relaxation())


@pytest.mark.parametrize("num_warmup", [2000, None])
def test_poor_samples_grow_into_the_right_weights_and_mix_better(num_warmup):
    total, kept = 4000, 2000
    run = gam.run_growing_chains(
        KEY,
        poor_algorithm(),
        STARTS,
        total - (num_warmup or 0),
        capacity=100,
        num_warmup=num_warmup,
    )
    fixed, _ = gam.run_chains(KEY, poor_algorithm(), STARTS, total)
    grown, fixed = (np.asarray(draws[:, -kept:, 0]) < 0 for draws in (run.draws, fixed))
    shares = grown.mean(axis=1)
    assert abs(shares.mean() - 0.7) < Z_LIMIT * shares.std() / np.sqrt(len(shares)) < 0.03
    assert np.diff(grown).sum() > 5 * np.diff(fixed).sum() > 0

    assert run.approx_samples.shape == (100, 2)
    np.testing.assert_allclose(run.approx_samples[:4], POOR, rtol=1e-5)
    rebuilt = gam.build_graph(run.approx_samples, TARGET.logdensity)
    np.testing.assert_array_equal(run.graph.edges, rebuilt.edges)


def test_growing_compiles_one_loop_and_a_longer_run_nothing(compilations):
    def run(seed, num_steps, num_warmup):
        options = {"capacity": 31, "num_warmup": num_warmup}
        key = jax.random.key(seed)
        return gam.run_growing_chains(key, poor_algorithm(), STARTS[:3], num_steps, **options)

    with compilations() as names:
        first = run(0, 70, 130)
    assert sum("advance" in name for name in names) == 1
    with compilations() as names:
        longer, again = run(1, 333, None), run(0, 70, 130)
    assert not names
    assert longer.draws.shape == (3, 333, 2)
    np.testing.assert_array_equal(first.draws, again.draws)


def test_a_frozen_graph_never_changes_after_the_warmup():
    short, long = (
        gam.run_growing_chains(KEY, poor_algorithm(), STARTS[:3], steps, capacity=31, num_warmup=99)
        for steps in (10, 500)
    )
    np.testing.assert_array_equal(short.approx_samples, long.approx_samples)
    np.testing.assert_array_equal(short.draws, long.draws[:, :10])


def test_updates_grow_rare_but_never_stop():
    stops = np.array(grow._diminishing_stops(np.random.default_rng(0), 50 * 10**6))
    counts = np.histogram(stops, 50 * np.array([0, 10**4, 10**6]))[0]
    wanted = np.array([200, 1800])  # the sum of 1/√k is 2√k
    assert (abs(counts - wanted) < Z_LIMIT * np.sqrt(wanted)).all()


@pytest.mark.parametrize(
    ("relaxation", "size"),
    [
        (gam.gaussian_relaxation(), 2),
        (gam.gaussian_relaxation(ratio="indicator"), 6),
        (gam.uniform_relaxation(), 2),
        (gam.segment_relaxation(), 2),
    ],
)
def test_a_graph_with_spare_slots_is_invariant(relaxation, size):
    target = TwoModes(size)
    graph = padded(gam.build_graph(target.poor_samples(), target.logdensity), 40)
    assert_invariant(jump_drift(target, graph, relaxation))


def test_a_twin_whose_balls_hold_a_spare_slot_is_caught():
    target = TwoModes(2)
    graph = padded(gam.build_graph(target.poor_samples(), target.logdensity), 40)
    ranges = np.full((40, 1), 30, np.int32), np.full((40, 1), 10, np.int32)
    starts, lengths = map(
        jnp.hstack, zip((graph.walk.starts, graph.walk.lengths), ranges, strict=True)
    )
    twin = dataclasses.replace(graph, walk=BallWalk(starts, lengths, lengths.sum(axis=1)))
    assert_biased(jump_drift(target, twin, gam.gaussian_relaxation()))


@pytest.mark.thorough
def test_pytrees_and_the_metric_survive_growth(float64):
    target = TwoModes(2, gap=12.0)

    def logdensity(position):
        return target.logdensity(jnp.stack([position["a"], position["b"][0] / 100]))

    samples, metric = {"a": POOR[:, 0], "b": 100 * POOR[:, 1:]}, np.diag([1.0, 100.0**2])
    graph = gam.build_graph(samples, logdensity, kappa=0.5, radius=2, metric=metric)
    baseline = blackjax.normal_random_walk(logdensity, jnp.array([1.0, 100.0]))
    algorithm = gam.accelerate(baseline, logdensity, graph, gam.gaussian_relaxation())
    run = gam.run_growing_chains(KEY, algorithm, samples, 20, capacity=20, num_warmup=100)
    assert run.draws["b"].shape == (4, 20, 1)
    assert run.draws["b"].dtype == run.approx_samples["b"].dtype == "float64"
    rebuilt = gam.build_graph(run.approx_samples, logdensity, kappa=0.5, radius=2, metric=metric)
    np.testing.assert_allclose(run.graph.transition_matrix(), rebuilt.transition_matrix())


def test_what_cannot_grow_is_refused():
    for algorithm, capacity, message in [
        (BASELINE, 10, "no graph to grow"),
        (poor_algorithm(), 4, "capacity is 4.*already has 4 nodes"),
        (poor_algorithm(gam.build_regular_graph, degree=2), 10, "not a spanning tree"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            gam.run_growing_chains(KEY, algorithm, STARTS, 10, capacity=capacity)
