"""Whether rounding has changed the target: a bias that no other diagnostic shows."""

from collections.abc import Sequence

import jax
import numpy as np

from gamcmc_jax._base.density import Density, LogDensityFn, trace_density
from gamcmc_jax._base.layout import Layout
from gamcmc_jax._chains.cycle import CycleInfo
from gamcmc_jax._graph.gaussian import Gaussian

_MAX_ROUNDING = 0.1  # in standard deviations, or in log density
_PROBES = 1024
_MAX_CUT = 0.003  # the share of probes that rounding alone may put outside the support


def precision_doubt(
    logdensity_fn: LogDensityFn,
    density: Density,
    gaussians: Sequence[Gaussian],
    draws: np.ndarray,
    info: CycleInfo,
) -> str | None:
    rows = np.linspace(0, draws[..., 0].size - 1, _PROBES).astype(int)
    points = draws.reshape(-1, draws.shape[2])[rows].astype(float)
    owners, heights = np.ravel(info.region)[rows], np.ravel(info.logdensity)[rows].astype(float)
    # Random steps of one standard deviation in all, and how far rounding moves a point.
    steps, blur = np.random.default_rng(0).normal(size=points.shape), np.empty(_PROBES)
    for k in np.unique(owners):
        gaussian, own = gaussians[k], owners == k
        steps[own] = gaussian.colour(steps[own]) - gaussian.mean
        errors = _epsilons(density.layout) * np.abs(points[own])
        blur[own] = np.max(errors * gaussian.stiffnesses(), axis=1)

    if np.quantile(blur, 0.95) > _MAX_ROUNDING:
        cause, remedy = "a parameter this far from zero for its width", "centre that parameter"
    elif _noise(density, points, heights, steps) > _MAX_ROUNDING:
        cause = "the large terms in this log density"
        remedy = "remove large constants from each term"
    elif np.any(info.num_nonfinite) and _is_cut(
        logdensity_fn, density, points + steps / 2, heights
    ):
        cause = "this log density, which overflows to NaN or infinity where it has mass"
        remedy = "compute it with stable functions such as jax.nn.log_sigmoid and logsumexp"
    else:
        return None
    if np.float32 not in density.layout.dtypes:
        return f"Even float64 is too coarse for {cause}, so the draws may be biased: {remedy}."
    return (
        f"float32 is too coarse for {cause}, so the draws may be biased. To fix it, use float64, "
        'by calling jax.config.update("jax_enable_x64", True) at the start and passing float64 '
        f"samples; or {remedy}."
    )


def _epsilons(layout: Layout) -> np.ndarray:
    sizes = [int(np.prod(shape)) for shape in layout.shapes]
    return np.repeat([float(np.finfo(dtype).eps) for dtype in layout.dtypes], sizes)


def _noise(density: Density, points: np.ndarray, heights: np.ndarray, steps: np.ndarray) -> float:
    """The rounding error of log Π. Large terms may cancel, so its size alone can't tell."""
    steps = 0.03 / points.shape[1] ** 0.25 * steps
    bends = density.values(np.stack([points + steps, points - steps])).sum(axis=0) - 2 * heights
    bends = bends[np.isfinite(bends)]
    # A quantile, so that a kink or a narrow neck under a few probes does not count.
    measured = np.quantile(np.abs(bends - np.median(bends)), 0.68) / 6**0.5 if len(bends) else 0
    return max(float(measured), float(density.rounding(np.median(heights))))


def _is_cut(
    logdensity_fn: LogDensityFn, density: Density, probes: np.ndarray, heights: np.ndarray
) -> bool:
    """Whether points that seem outside the support have a fair density in float64."""
    is_outside = ~np.isfinite(density.values(probes))
    if density.dtype != np.float32 or is_outside.mean() <= _MAX_CUT:
        return False
    layout = density.layout
    wide = Layout(layout.treedef, layout.shapes, (np.dtype(float),) * len(layout.shapes))
    try:
        with jax.enable_x64(True):
            values = trace_density(logdensity_fn, wide).values(probes[is_outside])
    except Exception:  # code written for float32 may fail in any way, and the run must not be lost
        return False
    return bool(np.sum(values > np.quantile(heights, 0.01)) > _MAX_CUT * len(probes))
