"""`fit_regions`, with BlackJAX's kernel and no run of `sample`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gamcmc_jax as gam
from benchmarks.conclusions import regions
from tests.sampling.wells import NAME, SAMPLES, logdensity


def test_poor_samples_give_regions_with_the_right_shapes_and_weights():
    graph = gam.fit_regions(SAMPLES, logdensity)
    order = np.argsort(graph.nodes.means[:, 0])
    np.testing.assert_allclose(graph.nodes.means[order], [[-6, 1, 1], [6, 1, 1]], atol=0.01)
    np.testing.assert_allclose(np.exp(graph.nodes.log_weights[order]), [0.75, 0.25], atol=0.01)

    def jump(key):
        state = gam.init({NAME: 6.5, "w": jnp.full((1, 2), 3.0)}, logdensity)
        return gam.graph_jump_step(key, state, logdensity, graph, gam.transport_relaxation())[1]

    assert (
        jax.jit(jax.vmap(jump))(jax.random.split(jax.random.key(0), 100)).is_accepted.mean() > 0.9
    )


def opposite_skews(x):
    y = jnp.stack([x + 20, 20 - x])
    return jax.nn.logsumexp(jnp.sum(y - jnp.exp(y), axis=1))


@pytest.mark.filterwarnings("ignore:The modes differ so much in shape")
def test_a_skewed_mode_is_one_node_with_no_pieces_for_its_tails():
    assert gam.fit_regions(np.outer([-20, 20], np.ones(40)), opposite_skews).num_nodes == 2


@pytest.mark.thorough
def test_modes_that_transport_cannot_join_are_warned_of():
    # In 40 dimensions, the rate of acceptance is about that at which the warning begins.
    with pytest.warns(gam.SamplingWarning, match="bridged_relaxation"):
        gam.fit_regions(np.outer([-20, 20], np.ones(80)), opposite_skews)


@pytest.mark.thorough
def test_variational_fits_of_the_irises_give_jumps_that_are_accepted():
    assert regions.irises(0)["fit_regions: of those to another node"] > 0.4


@pytest.mark.thorough
def test_skewed_modes_in_fifty_dimensions_get_their_weights():
    assert regions.skewed(0)["the same, in standard errors"] < 4.5


def test_a_result_is_pointed_to_its_own_graph(short):
    with pytest.raises(TypeError, match=r"result\.graph"):
        gam.fit_regions(short, logdensity)
