"""NumPyro models in, constrained draws out."""

from gamcmc_jax.numpyro._kernel import GraphJump
from gamcmc_jax.numpyro._prepare import Posterior, prepare
from gamcmc_jax.numpyro._sample import resume, sample

__all__ = ["GraphJump", "Posterior", "prepare", "resume", "sample"]
