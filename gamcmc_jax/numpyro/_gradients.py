"""Finding the sites and the rows of data that make a model's gradient NaN."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np

from gamcmc_jax.numpyro._large_shapes import with_stable_density
from gamcmc_jax.numpyro._replay import Call
from gamcmc_jax.numpyro._sites import Sites, log_terms, mask_of, unmasked

_LISTED = 8  # rows


def explain_nan_gradient(call: Call, position: Sites) -> str:
    """Return a sentence for each site whose term has a NaN gradient at `position`."""

    def gradients(at: Sites) -> Sites:
        def total(name: str, at: Sites) -> jax.Array:
            return jnp.sum(log_terms(call.trace_at(at)[name]))

        names = [name for name, site in call.trace_at(at).items() if site["type"] == "sample"]
        return {name: jax.grad(functools.partial(total, name))(at) for name in names}

    sentences = []
    with contextlib.suppress(Exception):  # a model may lack either mode of differentiation
        for name, gradient in jax.jit(gradients)(position).items():
            if any(np.isnan(leaf).any() for leaf in gradient.values()):
                sentences.append(f"It comes from the site {name!r}.")
                sentences[-1] = _explain_site(call, position, name) or sentences[-1]
    return " ".join(sentences)


def _explain_site(call: Call, position: Sites, name: str) -> str | None:
    """Return a sentence on the rows, found in forward mode: in reverse, a NaN spreads to all."""

    def terms(at: Sites) -> tuple[jax.Array, tuple]:
        site = call.trace_at(at)[name]
        mask = mask_of(site["fn"])
        own = with_stable_density(unmasked(site["fn"])).log_prob(site["value"])
        return own, (True if mask is None else mask, site["is_observed"])

    ones = jax.tree.map(np.ones_like, position)
    values, slopes, (mask, is_observed) = jax.jit(
        lambda at: jax.jvp(terms, (at,), (ones,), has_aux=True)
    )(position)
    is_bad, mask = np.broadcast_arrays(~(np.isfinite(values) & np.isfinite(slopes)), mask)
    if not is_bad.any():
        return None
    is_hidden = not np.any(is_bad & mask)
    rows = np.argwhere(is_bad if is_hidden else is_bad & mask).tolist()
    listed = ", ".join(str(row[0] if len(row) == 1 else tuple(row)) for row in rows[:_LISTED])
    if len(rows) > _LISTED:
        listed += f" and {len(rows) - _LISTED:,} more"
    place = f"{'observed' if is_observed else 'latent'} site {name!r}"
    if is_bad.ndim:
        place += f", in rows {listed}"
    if is_hidden:
        return (
            f"It comes from the {place}, where a mask hides invalid numbers. Replace those with "
            "any valid ones, and keep the mask."
        )
    return (
        f"It comes from the {place}, where the density has no derivative, as at a mean or an "
        "exposure of exactly zero. Leave those rows out, or add a tiny number to that zero."
    )
