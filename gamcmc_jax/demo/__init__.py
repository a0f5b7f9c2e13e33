"""`python -m gamcmc_jax.demo`: normal mixtures on the petal lengths of Fisher's irises."""
