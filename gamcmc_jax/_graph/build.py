"""From approximate samples to the paper's graph."""

from typing import Any

import jax
import numpy as np

from gamcmc_jax._base.checks import check_count, check_positive
from gamcmc_jax._base.density import Density, LogDensityFn, trace_density
from gamcmc_jax._base.layout import PyTree, flatten_batch
from gamcmc_jax._base.samples import clean_samples
from gamcmc_jax._graph.balls import ball_walk, breadth_first
from gamcmc_jax._graph.graph import Graph
from gamcmc_jax._graph.metric import metric_factor
from gamcmc_jax._graph.points import Points
from gamcmc_jax._graph.scale import mode_width
from gamcmc_jax._graph.tree import spanning_tree


def build_graph(
    approx_samples: PyTree,
    logdensity_fn: LogDensityFn,
    *,
    kappa: float = 1.0,
    radius: int = 3,
    metric: Any = "euclidean",
) -> Graph:
    """Join approximate samples by a spanning tree of long edges between similar densities.

    Identical samples count once, as their first row. Samples outside the support are left out,
    with a warning. The number of nodes thus depends on the values, so call this outside `jit`.

    Args:
        approx_samples: an array or pytree, with a leading sample axis on every leaf.
        logdensity_fn: the unnormalised log density of one position.
        kappa: samples whose log densities differ by less than this count as similar.
        radius: a jump walks up to this many edges.
        metric: "euclidean", "mahalanobis" (S is the samples' covariance) or a positive definite
            matrix S over the flattened position. Distance is √((a − b)ᵀ S⁻¹ (a − b)), and
            relaxations measure their sizes in it.
    """
    kappa = check_positive("kappa", kappa)
    radius = check_count("radius", radius)
    matrix, layout = flatten_batch("approx_samples", approx_samples)
    density = trace_density(logdensity_fn, layout)
    samples = clean_samples("approx_samples", matrix, density)
    nodes = _whitened_nodes(samples.points, density, metric)

    order, parents = breadth_first(spanning_tree(nodes["points"], samples.logdensities, kappa))
    rows = samples.rows[order].astype(np.int32)
    return Graph(
        edges=jax.device_put(np.stack([rows[parents[1:]], rows[1:]], axis=1)),
        nodes=_on_device(nodes, order, layout.dtype),
        walk=ball_walk(parents, radius),
        rows=jax.device_put(rows),
        num_rows=len(matrix),
        layout=layout,
    )


def _whitened_nodes(positions: np.ndarray, density: Density, metric: Any) -> dict[str, Any]:
    factor = metric_factor(metric, positions)
    inverse = None if factor is None else np.linalg.inv(factor)
    # The centre is rounded first, so that host and device subtract the same number.
    centre = positions.mean(axis=0).astype(density.dtype)
    return {
        "points": positions - centre if inverse is None else (positions - centre) @ inverse.T,
        "centre": centre,
        "factor": factor,
        "inverse_factor": inverse,
        "scale": mode_width(density, positions, factor),
    }


def _on_device(nodes: dict[str, Any], order: np.ndarray, dtype: np.dtype) -> Points:
    points = nodes["points"].astype(dtype)[order]
    norms = np.einsum("ij,ij->i", points, points, dtype=float)
    fields = nodes | {
        "points": points,
        "columns": points.T,
        "squared_norms": norms,
        "rounding": np.finfo(dtype).eps * norms.max(),
    }
    return Points(**jax.device_put(jax.tree.map(lambda x: np.asarray(x, dtype), fields)))
