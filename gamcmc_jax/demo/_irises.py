"""The data, the model and its variational fits."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import StickBreakingTransform
from numpyro.infer import SVI, Predictive, Trace_ELBO
from sklearn.datasets import load_iris


def petal_lengths() -> np.ndarray:
    """In centimetres, from Fisher (1936) as scikit-learn ships it."""
    return load_iris().data[:, 2]


def model(lengths: Array, components: int) -> None:
    """Nothing tells the components apart, so every labelling of them is equally probable."""
    weights = numpyro.sample("weights", dist.Dirichlet(np.full(components, 5.0)))
    with numpyro.plate("component", components):
        means = numpyro.sample("means", dist.Normal(4.0, 2.0))
        scales = numpyro.sample("scales", dist.LogNormal(-1.0, 0.5))
    mixture = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, scales))
    numpyro.sample("lengths", mixture, obs=lengths)


def variational_draws(
    rng_key: Array, lengths: np.ndarray, components: int, fits: int, draws: int
) -> dict[str, Array]:
    """[fits, draws] from mean-field fits, each started with its means at random flowers."""

    def fit(key: Array) -> dict[str, Array]:
        start_key, fit_key, draw_key = jax.random.split(key, 3)
        start = jax.random.choice(start_key, lengths, (components,))

        def guide(lengths: Array, components: int) -> None:
            rows = [start, jnp.full(components, -0.5), jnp.zeros(components)]
            centres = numpyro.param("centres", jnp.stack(rows))
            spreads = jnp.exp(numpyro.param("spreads", jnp.full((3, components), -2.0)))
            sticks = dist.Normal(centres[2, 1:], spreads[2, 1:]).to_event(1)
            numpyro.sample(
                "weights", dist.TransformedDistribution(sticks, StickBreakingTransform())
            )
            with numpyro.plate("component", components):
                numpyro.sample("means", dist.Normal(centres[0], spreads[0]))
                numpyro.sample("scales", dist.LogNormal(centres[1], spreads[1]))

        svi = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO())
        params = svi.run(fit_key, 800, lengths, components, progress_bar=False).params
        return Predictive(guide, params=params, num_samples=draws)(draw_key, lengths, components)

    return jax.jit(jax.vmap(fit))(jax.random.split(rng_key, fits))
