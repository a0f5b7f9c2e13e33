"""NumPyro models and their approximate draws, in the form that the samplers take."""

from gamcmc_jax.numpyro._prepare import Posterior, prepare

__all__ = ["Posterior", "prepare"]
