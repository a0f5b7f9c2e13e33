import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import gamcmc_jax as gam
from gamcmc_jax._graph.balls import BallWalk
from gamcmc_jax._graph.points import Points
from gamcmc_jax._jump.noise import GaussianRelaxation, UniformRelaxation
from gamcmc_jax._jump.segment import SegmentRelaxation
from tests.invariance import TwoModes, assert_biased, assert_invariant, jump_drift
from tests.marks import thorough

RELAXATIONS = {
    "gaussian-summed": gam.gaussian_relaxation(),
    "gaussian-indicator": gam.gaussian_relaxation(ratio="indicator"),
    "uniform-summed": gam.uniform_relaxation(),
    "uniform-indicator": gam.uniform_relaxation(ratio="indicator"),
    "segment": gam.segment_relaxation(),
}


def poor_graph(target, radius=2, **options):
    samples = target.poor_samples(spread=0.6 if target.size < 10 else 0.3)
    return gam.build_graph(samples, target.logdensity, radius=radius, **options)


@pytest.mark.parametrize("size", [2, *thorough(1, 10)])
@pytest.mark.parametrize("name", RELAXATIONS)
def test_jump_is_invariant(name, size):
    target = TwoModes(size, widths=(1.0, 0.7 if size < 10 else 0.9))
    relaxation = RELAXATIONS[name]
    if size == 10 and name.startswith("uniform"):
        # The default cube holds too little of the mass for many chains to move.
        relaxation = gam.uniform_relaxation(2.2, ratio=relaxation.ratio)
    steps = 30 if size < 10 else 100
    assert_invariant(jump_drift(target, poor_graph(target), relaxation, num_steps=steps))


@pytest.mark.parametrize("name", ["gaussian-summed", *thorough("gaussian-indicator", "segment")])
def test_jump_is_invariant_in_100_dimensions(name):
    target = TwoModes(100, widths=(1.0, 1.0))
    graph = gam.build_graph(target.poor_samples(6, spread=0.05), target.logdensity)
    assert_invariant(jump_drift(target, graph, RELAXATIONS[name], num_chains=10_000))


@pytest.mark.parametrize("name", RELAXATIONS)
@pytest.mark.thorough
def test_jump_is_invariant_under_a_metric_in_float64(name, float64):
    target = TwoModes(2)
    graph = poor_graph(target, metric=[[2.0, -0.7], [-0.7, 0.6]])
    assert_invariant(jump_drift(target, graph, RELAXATIONS[name]))


@pytest.mark.parametrize("name", ["gaussian-summed", "segment"])
def test_modes_far_apart_do_not_cancel_in_float32(name):
    target = TwoModes(6, gap=20_000.0, widths=(1.0, 0.9))
    assert_invariant(jump_drift(target, poor_graph(target), RELAXATIONS[name]))


def no_jacobian(self, length, new_length, size):
    return 0.0


def no_reverse_check(self, length, back_high):
    return length > 0


def no_ball_sizes(self, source, log_probabilities=BallWalk.log_probabilities):
    return jnp.where(jnp.isfinite(log_probabilities(self, source)), 0.0, -jnp.inf)


def no_segment_lengths(
    self, key, nodes, origin, source, end, fn, propose=SegmentRelaxation.propose
):
    proposal, log_ratio = propose(self, key, nodes, origin, source, end, fn)
    direction = origin.point - nodes.points[source]
    direction /= jnp.linalg.norm(direction)
    (low, high), (back_low, back_high) = (self.ends(nodes, k, direction) for k in (end, source))
    return proposal, log_ratio - jnp.log((high - low) / (back_high - back_low))


TWINS = [
    ("gaussian-indicator", BallWalk, "log_ratio", lambda *_: 0.0),
    ("gaussian-indicator", Points, "log_responsibility", lambda *_: 0.0),
    ("gaussian-indicator", GaussianRelaxation, "log_noise_density", lambda *_: 0.0),
    ("gaussian-summed", BallWalk, "log_probabilities", no_ball_sizes),
    ("gaussian-summed", BallWalk, "log_probabilities", lambda *_: 0.0),
    ("gaussian-summed", GaussianRelaxation, "log_kernels", lambda *_: 0.0),
    ("uniform-indicator", UniformRelaxation, "log_noise_density", lambda *_: 0.0),
    ("uniform-summed", UniformRelaxation, "log_kernels", lambda *_: 0.0),
    ("segment", SegmentRelaxation, "log_jacobian", no_jacobian),
    ("segment", SegmentRelaxation, "can_return", no_reverse_check),
    ("segment", SegmentRelaxation, "propose", no_segment_lengths),
]


@pytest.mark.parametrize(("name", "owner", "term", "broken"), TWINS)
def test_dropping_one_term_is_caught(name, owner, term, broken, monkeypatch):
    target = TwoModes(2)
    # A short segment, so that the reverse check has something to reject.
    relaxation = gam.segment_relaxation(1.0) if term == "can_return" else RELAXATIONS[name]
    assert_invariant(jump_drift(target, poor_graph(target), relaxation))
    monkeypatch.setattr(owner, term, broken)
    assert_biased(jump_drift(target, poor_graph(target), relaxation))


@pytest.mark.parametrize("size", [1, 2, *thorough(10)])
def test_the_papers_segment_is_biased_beyond_one_dimension(size, monkeypatch):
    monkeypatch.setattr(SegmentRelaxation, "log_jacobian", no_jacobian)
    monkeypatch.setattr(SegmentRelaxation, "can_return", no_reverse_check)
    target = TwoModes(size)
    drift = jump_drift(target, poor_graph(target), gam.segment_relaxation(10.0))
    (assert_invariant if size == 1 else assert_biased)(drift)


def test_the_product_alone_would_cancel_on_far_modes():
    target = TwoModes(6, gap=20_000.0, widths=(1.0, 0.9))
    graph = poor_graph(target)
    careless = dataclasses.replace(graph.nodes, rounding=np.float32(0))
    graph = dataclasses.replace(graph, nodes=careless)
    assert_biased(jump_drift(target, graph, gam.gaussian_relaxation()))
