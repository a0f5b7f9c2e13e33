import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gamcmc_jax as gam
from gamcmc_jax._jump.noise import UniformRelaxation
from gamcmc_jax._jump.step import propose_jump
from tests.invariance import normal_logdensity

KEY = jax.random.key(0)
SAMPLES = np.random.default_rng(0).normal(size=(20, 2))


def jump_many(position, logdensity_fn, graph, relaxation, count=2000):
    def jump(key):
        state = gam.init(position, logdensity_fn)
        return gam.graph_jump_step(key, state, logdensity_fn, graph, relaxation)

    return jax.jit(jax.vmap(jump))(jax.random.split(KEY, count))


@dataclasses.dataclass(frozen=True, eq=False)
class LatticeRelaxation(UniformRelaxation):
    """Uniform on the five integers nearest the node."""

    def noise(self, rng_key, like):
        return jax.random.randint(rng_key, like.shape, -2, 3) / 2.5


@pytest.mark.parametrize("ratio", ["indicator", "summed"])
def test_detailed_balance_on_a_finite_space(ratio, float64):
    mass = np.random.default_rng(0).dirichlet(np.ones(16))
    nodes = np.array([2, 5, 6, 9, 12, 13])

    def logdensity(x):
        return jnp.log(mass)[jnp.round(x[0]).astype(int)]

    graph = gam.build_graph(nodes[:, None], logdensity, radius=1)
    relaxation, walk = LatticeRelaxation(2.5, ratio), np.asarray(graph.transition_matrix())

    @jax.jit
    @jax.vmap
    def propose(key, x):
        return propose_jump(key, gam.init(x, logdensity), logdensity, graph, relaxation)

    starts = np.repeat(np.arange(16), 500)
    proposal, info = jax.device_get(propose(jax.random.split(KEY, len(starts)), starts[:, None]))
    ends = np.round(proposal.position[:, 0]).astype(int)
    # Sampling only lists the possible moves. Their probabilities are then exact.
    routes = zip(starts, info.source, info.destination, ends, strict=True)
    flows = np.zeros((16, 16))
    for (x, j, i, y), rate in dict(zip(routes, info.acceptance_rate, strict=True)).items():
        flows[x, y] += mass[x] * walk[j, i] / 5 * rate
    np.testing.assert_allclose(flows, flows.T, rtol=1e-6)
    assert np.count_nonzero(np.triu(flows, 1)) > 30


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_non_finite_proposals_are_rejected_and_counted(bad):
    def logdensity(x):
        return jnp.where(x[0] > 0, normal_logdensity(x), bad)

    graph = gam.build_graph(np.abs(SAMPLES), logdensity)
    state, info = jump_many(np.ones(2), logdensity, graph, gam.gaussian_relaxation(1.0))
    assert info.is_nonfinite.mean() > 0.1
    assert info.is_accepted.mean() > 0.1
    assert not (info.is_nonfinite & info.is_accepted).any()
    assert (state.position[:, 0] > 0).all()
    chex.assert_tree_all_finite((state, info))


def test_info_names_rows_of_the_users_samples():
    samples = np.array([[0.0], [0.0], [10.0], [0.0], [-10.0]])

    def logdensity(x):
        return jax.nn.logsumexp(-((x - np.array([-10, 0, 10])) ** 2) / 2)

    graph = gam.build_graph(samples, logdensity)
    state, info = jump_many(np.array([9.5]), logdensity, graph, gam.gaussian_relaxation(1.0))
    assert set(info.source.tolist()) == {2}
    assert set(info.destination.tolist()) == {0, 2, 4}
    landed = np.abs(state.position - samples[info.destination])[:, 0] < 5
    assert landed[info.is_accepted].all()


def test_a_segment_jump_from_a_node_itself_stays_finite():
    graph = gam.build_graph(np.array([[1.0, 1.0], [-1.0, -1.0]]), normal_logdensity)
    state, info = jump_many(np.ones(2), normal_logdensity, graph, gam.segment_relaxation())
    chex.assert_tree_all_finite((state, info))
    assert not info.is_nonfinite.any()


def test_pytrees_keep_their_shapes_and_dtypes(float64):
    samples = {"a": SAMPLES[:, 0].astype(np.float32), "b": (SAMPLES.reshape(20, 1, 2),)}

    def logdensity(x):
        return -(x["a"] ** 2 + jnp.sum(x["b"][0] ** 2)) / 2

    graph = gam.build_graph(samples, logdensity)
    state = gam.init(jax.tree.map(lambda leaf: leaf[0], samples), logdensity)
    jump = jax.jit(gam.graph_jump_step, static_argnums=2)
    for relaxation in (gam.gaussian_relaxation(), gam.segment_relaxation(2)):
        moved, _ = jump(KEY, state, logdensity, graph, relaxation)
        chex.assert_trees_all_equal_shapes_and_dtypes(moved, state)


def test_a_position_shaped_unlike_the_samples_is_refused():
    graph = gam.build_graph(SAMPLES, normal_logdensity)
    state = gam.init(np.zeros(3), normal_logdensity)
    with pytest.raises(ValueError, match=r"position has shape \(3,\).*\(2,\)"):
        gam.graph_jump_step(KEY, state, normal_logdensity, graph, gam.gaussian_relaxation())
    with pytest.raises(TypeError, match="relaxation must be the result of a call"):
        gam.graph_jump_step(KEY, state, normal_logdensity, graph, gam.gaussian_relaxation)


@pytest.mark.parametrize("value", [0, -1.0, np.nan, np.inf, [1.0, 2.0], "wide"])
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (gam.gaussian_relaxation, "scale"),
        (gam.uniform_relaxation, "half_width"),
        (gam.segment_relaxation, "max_length"),
    ],
)
def test_bad_sizes_are_refused(make, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        make(value)


def test_an_unknown_ratio_is_refused():
    with pytest.raises(ValueError, match=r"ratio.*summed"):
        gam.gaussian_relaxation(ratio="sum")
