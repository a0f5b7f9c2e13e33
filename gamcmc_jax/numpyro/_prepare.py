"""From a model and constrained draws to a log density and unconstrained samples, and back."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.initialization import init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from gamcmc_jax._base.checks import warn
from gamcmc_jax._base.layout import check_batch

Sites = dict[str, Any]

_BATCH = 1024  # draws that replay the model at once


class Posterior(NamedTuple):
    """A NumPyro model's posterior, in unconstrained space.

    Attributes:
        logdensity_fn: the log density of one unconstrained position, Jacobians included.
        approx_samples: the draws, unconstrained, with one leading sample axis.
        constrain: maps positions with any leading axes, such as [chain, draw], to the model's
            own sites, deterministic ones included.
    """

    logdensity_fn: Callable[[Sites], Array]
    approx_samples: Sites
    constrain: Callable[[Sites], Sites]


def prepare(
    model: Callable[..., Any],
    draws: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    /,
    *model_args: Any,
    **model_kwargs: Any,
) -> Posterior:
    """Turn a model, its data and constrained draws into what the samplers take.

    Args:
        model: a NumPyro model with continuous latent sites.
        draws: a dict from site names to constrained draws, as `guide.sample_posterior`,
            `Predictive(guide)` and `mcmc.get_samples` return; or a list of such dicts, which
            are pooled. Any leading axes count as draws. Entries that are not latent sites are
            ignored. Draws on or past the edge of a support are left out, with a warning.
        model_args, model_kwargs: the data, passed to the model.
    """
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model, but is of type {type(model).__name__}.")

    def seeded(*args: Any, **kwargs: Any) -> Any:
        # A seed handler changes as it runs, so each call gets its own.
        return handlers.seed(model, 0)(*args, **kwargs)

    shapes = _latent_shapes(seeded, model_args, model_kwargs)
    constrained = _pool(draws, shapes)

    def unconstrain(sites: Sites) -> Sites:
        return unconstrain_fn(seeded, model_args, model_kwargs, sites)

    samples = jax.device_get(_map_rows(unconstrain, constrained))
    is_inside = np.all(
        [np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in samples.values()], axis=0
    )
    _report_outside(samples, is_inside)

    position_shapes = {name: leaf.shape[1:] for name, leaf in samples.items()}

    def logdensity_fn(position: Sites) -> Array:
        return -potential_energy(seeded, model_args, model_kwargs, position)

    def constrain_one(position: Sites) -> Sites:
        return constrain_fn(seeded, model_args, model_kwargs, position, return_deterministic=True)

    def constrain(positions: Sites) -> Sites:
        batch = _batch_shape("positions", positions, position_shapes)
        rows = _as_rows(positions, position_shapes, batch)
        sites = _map_rows(constrain_one, rows)
        return {name: leaf.reshape(batch + leaf.shape[1:]) for name, leaf in sites.items()}

    kept = {name: leaf[is_inside] for name, leaf in samples.items()}
    return Posterior(logdensity_fn, jax.device_put(kept), constrain)


def _latent_shapes(model: Any, args: tuple, kwargs: dict) -> dict[str, tuple[int, ...]]:
    """Each latent site's constrained shape, found without running the model."""

    def latent_values() -> Sites:
        # Improper priors can't be sampled, but can be initialised.
        trace = handlers.trace(handlers.substitute(model, substitute_fn=init_to_uniform))
        values = {}
        for name, site in trace.get_trace(*args, **kwargs).items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"model subsamples the plate {name!r}, but an exact sampler needs all of "
                    "the data. Remove its subsample_size."
                )
            if site["type"] != "sample" or site["is_observed"]:
                continue
            if site["fn"].support.is_discrete:
                raise ValueError(
                    f"model has the discrete latent site {name!r}, but jumps need continuous "
                    "parameters. Sum it out, for example with dist.MixtureSameFamily."
                )
            values[name] = site["value"]
        return values

    shapes = {name: value.shape for name, value in jax.eval_shape(latent_values).items()}
    if not shapes:
        raise ValueError("model has no latent site with these arguments: nothing to sample.")
    return shapes


def _pool(draws: Any, shapes: dict[str, tuple[int, ...]]) -> Sites:
    """The latent sites of one or several sets of draws, along one axis."""
    is_single = isinstance(draws, Mapping)
    parts = [draws] if is_single else draws
    if not (isinstance(parts, Sequence) and parts and all(isinstance(p, Mapping) for p in parts)):
        raise TypeError(
            "draws must be a dict from site names to arrays, or a non-empty list of such dicts. "
            "Pass what guide.sample_posterior or mcmc.get_samples returns, before the data."
        )
    rows = []
    for index, part in enumerate(parts):
        name = "draws" if is_single else f"draws[{index}]"
        arrays = {site: np.asarray(part[site]) for site in shapes if site in part}
        rows.append(_as_rows(arrays, shapes, _batch_shape(name, arrays, shapes)))
    pooled = {site: np.concatenate([part[site] for part in rows]) for site in shapes}
    return check_batch("draws", pooled, "draw")


def _batch_shape(name: str, sites: Any, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The leading axes that all sites share."""
    batches = {}
    for site, shape in shapes.items():
        if site not in sites:
            raise ValueError(
                f"{name} has no entry for the latent site {site!r}. It needs all of {list(shapes)}."
            )
        found = np.shape(sites[site])
        leading = len(found) - len(shape)
        if leading < 0 or found[leading:] != shape:
            raise ValueError(
                f"{name}[{site!r}] has shape {found}, but that site has shape {shape}. "
                "Use the same model and data that made them, with draws along the leading axes."
            )
        batches[site] = found[:leading]
    if len(set(batches.values())) > 1:
        raise ValueError(
            f"The sites of {name} have different leading axes: {batches}. "
            "Every site needs the same number of draws."
        )
    return next(iter(batches.values()))


def _as_rows(sites: Sites, shapes: dict[str, tuple[int, ...]], batch: tuple[int, ...]) -> Sites:
    return {name: sites[name].reshape(math.prod(batch), *shape) for name, shape in shapes.items()}


def _map_rows(function: Callable[[Sites], Sites], rows: Sites) -> Sites:
    batch_size = min(_BATCH, len(jax.tree.leaves(rows)[0]))
    return jax.jit(lambda rows: jax.lax.map(function, rows, batch_size=batch_size))(rows)


def _report_outside(samples: Sites, is_inside: np.ndarray) -> None:
    if is_inside.all():
        return
    sites = [name for name, leaf in samples.items() if not np.isfinite(leaf).all()]
    cause = (
        f"{np.sum(~is_inside)} of {len(is_inside)} draws lie on or outside the edge of the "
        f"support of {sites}"
    )
    remedy = "Check that draws holds constrained values of this model."
    if not is_inside.any():
        raise ValueError(f"{cause}. {remedy}")
    warn(f"{cause}, and were left out. {remedy}")
