import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gamcmc_jax as gam
from gamcmc_jax._jump import block as blocks
from gamcmc_jax._jump.transport import TransportRelaxation
from tests.invariance import TwoModes, assert_biased, assert_invariant, kernel_drift
from tests.marks import thorough

KEY, TRANSPORT = jax.random.key(0), gam.transport_relaxation()
# All four coordinates switch together, so any block of two is wrong.
TARGET = TwoModes(4, gap=3.0)
PAIR = gam.build_region_graph(
    [[-1.0, -0.4], [0.5, 0.9]], [1.5 * np.eye(2), [[0.4, 0.1], [0.1, 0.6]]], weights=[1, 2]
)
POSITION = {"a": np.float32([0.1, 0.2]), "b": {"c": np.float32(0.3), "d": np.float32([[0.4, 0.5]])}}


def drift(relaxation, graph=PAIR):
    def step(key, state):
        block_key, key = jax.random.split(key)
        block = jnp.array([[2, 0], [1, 2]])[jax.random.randint(block_key, (), 0, 2)]
        return gam.block_jump_step(key, state, TARGET.logdensity, graph, relaxation, block=block)

    return kernel_drift(TARGET, lambda x, _: gam.init(x, TARGET.logdensity), step, 10, 10_000)


def test_a_wrong_block_is_invariant_and_a_twin_without_the_jacobian_is_not(monkeypatch):
    assert_invariant(drift(TRANSPORT))
    monkeypatch.setattr(TransportRelaxation, "log_jacobian", lambda *_: 0.0)
    assert_biased(drift(TRANSPORT))


@pytest.mark.parametrize("name", thorough("bridge", "tree"))
def test_other_relaxations_are_invariant(name):
    if name == "bridge":
        assert_invariant(drift(gam.bridged_relaxation(2, 0.3)))
    else:
        marginal = TwoModes(2)
        graph = gam.build_graph(marginal.poor_samples(), marginal.logdensity)
        assert_invariant(drift(gam.gaussian_relaxation(), graph))


def flat(position):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(position)])


def wide(position):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(position)) / 50


def jumps(position, block, graph=PAIR, relaxation=TRANSPORT, discrete=False):
    state = gam.init(position, wide, discrete=discrete)

    def step(key):
        return gam.block_jump_step(key, state, wide, graph, relaxation, block=block)

    return jax.jit(jax.vmap(step))(jax.random.split(KEY, 50))


def test_only_the_block_moves_and_the_log_density_is_the_whole_positions(dtype):
    position = jax.tree.map(lambda leaf: leaf.astype(dtype), POSITION)
    states, _ = jumps(position, {"a": np.array([False, True]), "b": {"c": True, "d": False}})
    rows = np.hstack([np.reshape(leaf, (50, -1)) for leaf in jax.tree.leaves(states.position)])
    assert rows.dtype == dtype
    assert np.any(rows != flat(position), axis=0).tolist() == [False, True, True, False, False]
    np.testing.assert_allclose(states.logdensity, -np.sum(rows**2, axis=1) / 50, rtol=1e-5)


@pytest.mark.parametrize(
    ("position", "block", "indices"),
    [
        (POSITION, {"a": False, "b": True}, [2, 3, 4]),
        (POSITION, (4, 0), [4, 0]),
        (POSITION, range(1, 3), [1, 2]),
        (POSITION, np.uint8([3]), [3]),
        (jnp.zeros(3), [True, False, True], [0, 2]),
        (jnp.zeros((2, 2)), np.eye(2, dtype=bool), [0, 3]),
    ],
)
def test_each_way_to_name_a_block(position, block, indices):
    assert blocks._flat_indices(block, position).tolist() == indices


@pytest.mark.thorough
def test_a_discrete_block_moves_and_large_integers_outside_it_are_not_rounded():
    position = {"count": np.int32([2**24 + 1, 0]), "x": np.float32(0.5)}
    graph = gam.build_graph(np.arange(4)[:, None], wide, discrete=True)

    def logdensity(at):
        return wide((at["count"][1], at["x"]))

    def step(key):
        state = gam.init(position, logdensity, discrete=True)
        relaxation = gam.discrete_relaxation()
        return gam.block_jump_step(key, state, logdensity, graph, relaxation, block=[1])[0]

    counts = np.asarray(jax.jit(jax.vmap(step))(jax.random.split(KEY, 50)).position["count"])
    assert counts.dtype == np.int32
    assert set(counts[:, 0]) == {2**24 + 1}
    assert len(set(counts[:, 1])) > 2
    with pytest.raises(TypeError, match=r"count\[1\].*discrete=True"):
        jumps(position, [2, 1], discrete=True)
    with pytest.raises(TypeError, match=r"block is traced.*discrete"):
        jax.jit(lambda block: jumps(position, block, discrete=True))(np.array([2, 1]))


def test_bad_traced_indices_reject_the_jump():
    candidates = np.array([[0, 1], [1, 1], [-1, 0], [0, 5]])
    _, info = jax.jit(jax.vmap(lambda block: jumps(POSITION, block)))(candidates)
    assert np.any(info.is_accepted, axis=1).tolist() == [True, False, False, False]
    assert np.all(info.is_nonfinite[1:])


@pytest.mark.parametrize(
    ("block", "error", "message"),
    [
        ([], ValueError, "block is empty"),
        ([0], ValueError, "block has 1 coordinates, but graph is over 2"),
        (False, ValueError, "block has 0 coordinates"),
        ([1, 1], ValueError, "distinct indices from 0 to 4"),
        ([-1, 0], ValueError, "distinct indices from 0 to 4"),
        ([0, 5], ValueError, "distinct indices from 0 to 4"),
        ([[0, 1]], ValueError, r"block holds indices of shape \(1, 2\)"),
        ([0.0, 1.0], TypeError, "block is .* names no coordinates"),
        ("a", TypeError, "block is 'a'"),
        ({"a": 1, "b": 0}, TypeError, "names no coordinates"),
        ({"a": True}, ValueError, "block does not match"),
        ({"a": np.ones(3, bool), "b": False}, ValueError, r"block does not match.*\(3,\)"),
    ],
)
def test_bad_blocks_are_refused_by_name(block, error, message):
    with pytest.raises(error, match=message):
        jumps(POSITION, block)


def test_a_traced_mask_is_refused():
    with pytest.raises(TypeError, match=r"traced mask.*flat indices"):
        jax.jit(lambda block: jumps(POSITION, block))({"a": True, "b": False})
