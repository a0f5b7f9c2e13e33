import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path
from scipy.spatial.distance import cdist

import gamcmc_jax as gam
from tests.invariance import normal_logdensity
from tests.marks import thorough


def random_case(seed):
    """Half the cases lie on a small lattice, so costs tie and samples repeat."""
    rng = np.random.default_rng(seed)
    shape = (rng.integers(2, 80), rng.choice([1, 2, 7]))
    samples = rng.integers(-2, 3, shape) if seed % 2 else rng.normal(size=shape) * 2
    return samples, rng.choice([0.05, 0.5, 1.0, 30.0]), int(rng.choice([1, 2, 3, 6, 500]))


def first_rows(samples):
    return np.sort(np.unique(samples, axis=0, return_index=True)[1])


@pytest.mark.parametrize("metric", ["euclidean", "mahalanobis", "matrix"])
@pytest.mark.parametrize("seed", [*range(6), *thorough(*range(6, 20))])
def test_the_tree_costs_what_scipys_does(seed, metric, float64):
    samples, kappa, _ = random_case(seed)
    samples = np.vstack([samples, np.eye(samples.shape[1]), -np.ones(samples.shape[1])])
    rows, size = first_rows(samples), samples.shape[1]
    matrix = {
        "euclidean": np.eye(size),
        "mahalanobis": np.atleast_2d(np.cov(samples[rows].T)),
        "matrix": np.diag(1.0 + np.arange(size)) + 0.5,
    }[metric]
    graph = gam.build_graph(
        samples, normal_logdensity, kappa=kappa, metric=matrix if metric == "matrix" else metric
    )

    levels = -np.sum(samples**2, axis=1) / 2
    gaps = np.abs(levels[:, None] - levels)
    distances = cdist(samples, samples, "mahalanobis", VI=np.linalg.inv(matrix))
    costs = np.where(gaps < kappa, kappa / (1 + distances), gaps)
    edges = np.asarray(graph.edges)
    assert edges.shape == (len(rows) - 1, 2)
    assert set(edges.ravel()) == set(rows)
    least = minimum_spanning_tree(costs[np.ix_(rows, rows)]).sum()
    assert costs[edges[:, 0], edges[:, 1]].sum() == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("seed", [*range(6), *thorough(*range(6, 20))])
def test_balls_match_a_breadth_first_search(seed):
    samples, kappa, radius = random_case(seed)
    graph = gam.build_graph(samples, normal_logdensity, kappa=kappa, radius=radius)
    edges, count = np.asarray(graph.edges), len(samples)
    tree = coo_array((np.ones(len(edges)), edges.T), shape=(count, count))
    hops = shortest_path(tree.tocsr(), directed=False, unweighted=True)
    rows = first_rows(samples)
    assert np.isfinite(hops[np.ix_(rows, rows)]).all()
    balls = hops <= radius
    matrix = jax.jit(gam.Graph.transition_matrix)(graph)
    np.testing.assert_allclose(matrix, balls / balls.sum(axis=1, keepdims=True), rtol=1e-5)


def test_the_walk_draws_from_its_matrix():
    graph = gam.build_graph(np.random.default_rng(0).normal(size=(30, 2)), normal_logdensity)
    keys, nodes = jax.random.split(jax.random.key(0), 20_000), jnp.arange(30, dtype=jnp.int32)
    draws = jax.jit(jax.vmap(jax.vmap(graph.walk.draw, (0, None)), (None, 0)))(keys, nodes)
    shares = np.stack([np.bincount(row, minlength=30) for row in np.asarray(draws)]) / len(keys)
    wanted = np.exp(jax.vmap(graph.walk.log_probabilities)(nodes))
    assert (np.abs(shares - wanted) <= 5 * np.sqrt(wanted * (1 - wanted) / len(keys))).all()


def test_the_ball_index_stays_linear_when_balls_are_huge():
    graph = gam.build_graph(np.linspace(-1, 1, 2000), normal_logdensity)
    assert np.median(graph.walk.sizes) > 500
    assert sum(leaf.size for leaf in jax.tree.leaves(graph)) < 25 * 2000


@pytest.mark.parametrize("metric", ["euclidean", "mahalanobis"])
@pytest.mark.parametrize(
    ("samples", "num_nodes"),
    [
        (np.ones((1, 3)), 1),
        (np.ones((9, 3)), 1),
        (np.array([[0.0], [-0.0], [1.0]]), 2),
        (np.eye(3, 8, dtype=int), 3),
        ([[0, 1], [1, 1], [2, 1]], 3),
        (np.asfortranarray(np.eye(3)), 3),
        (jnp.eye(3, dtype=jnp.bfloat16), 3),
        (np.arange(4), 4),
    ],
)
def test_awkward_samples_work(samples, num_nodes, metric):
    graph = gam.build_graph(samples, normal_logdensity, metric=metric)
    assert graph.num_nodes == num_nodes
    assert graph.edges.shape == (num_nodes - 1, 2)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(graph))
    assert 0.1 < graph.nodes.scale < 10


@pytest.mark.parametrize("width", [1e-4, 1.0, 1e4])
def test_the_default_scale_follows_the_density_not_the_samples(width):
    samples = 1e-3 * width * np.random.default_rng(0).normal(size=(5, 4))
    graph = gam.build_graph(samples, lambda x: normal_logdensity(x / width))
    assert graph.nodes.scale == pytest.approx(width, rel=0.05)


def test_samples_outside_the_support_are_counted_and_left_out():
    samples = np.array([1.0, -1.0, 2.0, -1.0, 0.0, 3.0])
    with pytest.warns(gam.SamplingWarning, match="3 of 6 rows") as caught:
        graph = gam.build_graph(samples, lambda x: jnp.log(x) - x)
    assert caught[0].filename == __file__
    assert set(np.ravel(graph.edges)) == {0, 2, 5}


GOOD = np.eye(3, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"approx_samples": np.zeros((0, 2))}, "approx_samples is empty"),
        ({"approx_samples": []}, "approx_samples is empty"),
        ({"approx_samples": {}}, "approx_samples is empty"),
        ({"approx_samples": 1.0}, "leading sample axis"),
        ({"approx_samples": [[1.0, 2.0], [3.0]]}, "ragged"),
        ({"approx_samples": {"a": GOOD, "b": GOOD[:2]}}, r'\["b"\] has 2 rows but .*\["a"\] has 3'),
        ({"approx_samples": np.array([[1.0], [np.nan]])}, "not finite.*first row 1"),
        ({"approx_samples": np.array([[1e300]])}, "infinity as float32"),
        ({"approx_samples": list(GOOD)}, "list of samples, stack them"),
        ({"approx_samples": GOOD * 1j}, "real numbers"),
        ({"logdensity_fn": lambda x: x}, r"scalar.*\(2,\)"),
        ({"logdensity_fn": lambda x: (x[0], x[1])}, "scalar.*tuple"),
        ({"logdensity_fn": lambda x: float(x[0])}, "jax.numpy"),
        ({"logdensity_fn": lambda x: jnp.nan * x[0]}, "outside the support"),
        ({"logdensity_fn": GOOD}, "logdensity_fn must be a function"),
        ({"kappa": 0}, "kappa"),
        ({"kappa": np.nan}, "kappa"),
        ({"radius": 0}, "radius"),
        ({"radius": 1.5}, "radius"),
        ({"metric": "manhattan"}, "metric"),
        ({"metric": np.eye(3)}, "metric has shape"),
        ({"metric": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"metric": np.full((2, 2), 0.7)}, "not positive definite"),
        ({"metric": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"metric": [[1, 0], [0, np.nan]]}, "NaN"),
    ],
)
def test_bad_input_gets_a_clear_error(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gam.build_graph(**{"approx_samples": GOOD, "logdensity_fn": normal_logdensity} | changes)


def test_building_under_jit_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: gam.build_graph(x, normal_logdensity))(GOOD)
