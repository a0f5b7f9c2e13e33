"""The paper's fastest-mixing transition matrix, with a certificate of how near the best it is."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from scipy.sparse.csgraph import connected_components

from gamcmc_jax._base.checks import check_count, check_flag, check_positive, is_traced, warn
from gamcmc_jax._base.threads import one_blas_thread
from gamcmc_jax._graph.dual import Dual, Problem, ascend
from gamcmc_jax._graph.flows import balance, flow_caps, metropolis_loads
from gamcmc_jax._graph.graph import Graph, WeightedNodes
from gamcmc_jax._graph.matrix import MatrixWalk, check_dense_size
from gamcmc_jax._graph.nodes import points_of

_MAX_NODES = 2000
_MAX_RANK = 64
_STAGE_STEPS = 100
# Every edge keeps a trace of flow, so that `balance` can always route its corrections.
_LEAST_LOAD = 1e-7
# A norm this small is zero for every purpose, and has no relative error to speak of.
_NEGLIGIBLE = 1e-4


class _Solution(NamedTuple):
    loads: np.ndarray
    norm: float
    bound: float


def optimize_transitions(
    graph: Graph, *, weighted: bool = False, tolerance: float = 0.01, max_steps: int = 4000
) -> Graph:
    """Replace a graph's walk by the matrix P that minimises ‖P − 1πᵀ‖₂, with π ∝ Π at the nodes.

    P has rows that sum to 1 and πᵀP = πᵀ. It joins only pairs that the graph's walk joins: for a
    tree, those within `radius`. They are the result's `edges`. The result's `norm` is what P
    reaches, and its `norm_lower_bound` is what no matrix can beat.

    The graph must be connected, with at most 2,000 nodes. The search runs in float64, and leaves
    your JAX settings alone.

    Args:
        graph: from `build_graph`, `tune_graph`, `build_regular_graph` or `build_threshold_graph`.
            Or a graph of regions, from `build_region_graph` or `result.graph`: π is then their
            weights, and as all pairs are joined, the best P is 1πᵀ.
        weighted: minimise ‖D^½ (P − 1πᵀ) D^(−½)‖₂ with D = diag(π) instead. That is the rate at
            which the walk mixes, which the paper's norm is only when π is even.
        tolerance: warn if the norm ends more than this fraction above its lower bound. The
            search goes on to a tenth of it or less, if `max_steps` allows. A norm below 10⁻⁴
            counts as zero.
        max_steps: the most L-BFGS steps to take.

    Examples:
        >>> best = gam.optimize_transitions(graph)
        >>> bool(best.norm <= 1.01 * best.norm_lower_bound)
        True
    """
    log_masses = _log_masses(graph)
    if is_traced(graph):
        raise TypeError(
            "graph is traced. Optimise it outside jit and vmap, and pass the result in."
        )
    weighted = check_flag("weighted", weighted)
    tolerance = check_positive("tolerance", tolerance)
    max_steps = check_count("max_steps", max_steps)
    check_dense_size("graph", graph.num_nodes, _MAX_NODES, "optimize_transitions")
    is_edge = _connected_pairs(graph)

    def is_settled(solution: _Solution) -> bool:
        # A mixing rate matters by its distance from 1, which can be far less than the tolerance.
        is_sharp = solution.norm - solution.bound <= 10 * tolerance * (1 - solution.bound)
        return _is_within(solution, tolerance / 10) and (is_sharp or not weighted)

    logdensities = np.asarray(log_masses, float)
    problem = _problem(logdensities, is_edge, weighted)
    # BLAS threads spin after each call, and would take the cores from the compiled ascent.
    with jax.enable_x64(True), one_blas_thread:
        best = _solve(problem, is_edge, is_settled, max_steps)
    if not _is_within(best, tolerance):
        warn(
            f"optimize_transitions reached a norm of {best.norm:.4g} in {max_steps} steps, but "
            f"the best may be as low as {best.bound:.4g}, a gap wider than tolerance = "
            f"{tolerance:g}. Jumps are exact all the same. Raise max_steps to narrow it."
        )

    # In logs, since a cap can underflow while the way back along its edge does not.
    with np.errstate(divide="ignore"):
        log_matrix = np.log(best.loads) + np.minimum(logdensities - logdensities[:, None], 0)
    return dataclasses.replace(
        graph,
        edges=jax.device_put(np.asarray(graph.rows)[np.argwhere(np.triu(is_edge, 1))]),
        walk=MatrixWalk(jax.device_put(log_matrix.astype(graph.layout.dtype))),
        kappa=None,
        radius=None,
        norm=np.float64(best.norm),
        norm_lower_bound=np.float64(best.bound),
    )


def _log_masses(graph: Graph) -> Array | None:
    """Give log π, with a greatest value near zero."""
    if isinstance(graph, Graph) and isinstance(graph.nodes, WeightedNodes):
        return graph.nodes.log_weights
    points_of(graph)
    return graph.logdensities


def _connected_pairs(graph: Graph) -> np.ndarray:
    nodes = jnp.arange(graph.num_nodes, dtype=jnp.int32)
    is_edge = np.isfinite(_log_rows(graph.walk, nodes))
    is_edge |= is_edge.T | np.eye(len(is_edge), dtype=bool)
    num_parts, labels = connected_components(is_edge, directed=False)
    if num_parts > 1:
        first, second = np.asarray(graph.rows)[[0, int(np.argmax(labels != labels[0]))]]
        raise ValueError(
            f"graph is disconnected: it has {num_parts} parts, and no path joins rows {first} and "
            f"{second}, so no walk on it can mix. Add edges, for example with a lower min_distance."
        )
    return is_edge


_log_rows = jax.jit(lambda walk, nodes: jax.vmap(walk.log_probabilities)(nodes))


def _problem(logdensities: np.ndarray, is_edge: np.ndarray, weighted: bool) -> Problem:
    caps = flow_caps(logdensities, is_edge)
    masses = np.exp(logdensities) / np.exp(logdensities).sum()
    if weighted:
        return Problem(caps, np.sqrt(caps * caps.T), np.sqrt(masses), np.sqrt(masses))
    return Problem(caps, caps, np.ones(len(masses)), masses)


def _is_within(solution: _Solution, tolerance: float) -> bool:
    return solution.norm <= max((1 + tolerance) * solution.bound, _NEGLIGIBLE)


def _solve(
    problem: Problem, is_edge: np.ndarray, is_settled: Callable[[_Solution], bool], max_steps: int
) -> _Solution:
    loads, norm = _start(problem, is_edge)
    best = _Solution(loads, norm, 0.0)
    dual = _first_dual(problem.residual(loads))
    on_device, stiffness = jax.device_put(problem), 1.0
    rng = np.random.default_rng(0)
    for done in range(0, max_steps, _STAGE_STEPS):
        if is_settled(best):
            break
        num_steps = min(_STAGE_STEPS, max_steps - done)
        dual, loads, bound = jax.device_get(ascend(on_device, dual, loads, stiffness, num_steps))
        if not np.isfinite(bound):  # L-BFGS broke down, so start it again from the best so far
            loads, stiffness = best.loads, 2 * stiffness
            dual = _first_dual(problem.residual(loads))
            continue
        dual = _refreshed(dual, rng)
        best = best._replace(bound=max(best.bound, float(bound)))
        feasible = balance(problem.caps, (loads + _LEAST_LOAD) * is_edge)
        if feasible is None:
            stiffness *= 2
            continue
        residual = problem.residual(feasible)
        norm = _spectral_norm(residual)
        if norm < best.norm:
            best = best._replace(loads=feasible, norm=norm)
        product = np.sum(dual.left * (residual @ dual.right)) / len(residual)
        stiffness *= _stiffening(norm - product, product - bound)
    return best._replace(bound=min(best.bound, best.norm))


def _stiffening(above: float, below: float) -> float:
    """Keep the gap's two parts in proportion, on either side of ⟨G, M⟩.

    Above it the ascent lags, which a stiffer pull eases. Below it the loads lag, and need a softer.
    """
    return float(np.clip(np.sqrt(8 * max(above, 1e-12) / max(below, 1e-12)), 0.5, 2))


def _start(problem: Problem, is_edge: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the better of the Metropolis walk and what the edges keep of the ideal, P = 1πᵀ."""
    masses = problem.left * problem.right
    ideal = balance(problem.caps, (np.maximum(masses[:, None], masses) + _LEAST_LOAD) * is_edge)
    starts = [metropolis_loads(problem.caps, is_edge), *([] if ideal is None else [ideal])]
    return min(((x, _spectral_norm(problem.residual(x))) for x in starts), key=lambda pair: pair[1])


def _first_dual(residual: np.ndarray) -> Dual:
    """Give G spread evenly over the residual's leading singular vectors."""
    count = len(residual)
    rank = min(count, _MAX_RANK)
    left, _, right = np.linalg.svd(residual)
    size = np.sqrt(count / rank)
    return Dual(size * left[:, :rank], size * right[:rank].T, np.zeros(count), np.zeros(count))


def _refreshed(dual: Dual, rng: np.random.Generator) -> Dual:
    """Undo the drift in scale, and add noise: a direction that has shrunk to zero can't regrow."""
    factors = np.stack([dual.left, dual.right])
    factors *= np.sqrt(2 * len(dual.left) / np.sum(factors**2))
    left, right = factors + 1e-4 * rng.normal(size=factors.shape)
    return dual._replace(left=left, right=right)


def _spectral_norm(matrix: np.ndarray) -> float:
    matrix = np.where(np.abs(matrix) < 1e-100, 0, matrix)  # products that underflow are very slow
    return float(np.sqrt(max(scipy.linalg.eigvalsh(matrix.T @ matrix)[-1], 0)))
