"""The paper's negative-binomial latent Gaussian process. This is example code, and needs float64.

    z ~ N(0, τ (K + jitter × I)),   K_ij = exp(−(t_i − t_j)² / 2h),   t in [0, 1]
    p(y_i | z_i, r) = Γ(y_i + r) / (Γ(r) y_i!) × exp(r z_i) / (1 + exp(z_i))^(r + y_i)
    τ, h ~ InverseGamma(2, 1),   r ~ HalfNormal(1)

A position is {"hyper": log (τ, h, r), "z": z}.
"""

from .acceptance import gibbs_samples, jump_acceptance, segment_length
from .gibbs import burn_in, gibbs
from .jumps import gibbs_with_jumps, hyper_graph
from .model import Model, make_model, mean_curve, simulate
from .reference import nuts_draws

__all__ = [
    "Model",
    "burn_in",
    "gibbs",
    "gibbs_samples",
    "gibbs_with_jumps",
    "hyper_graph",
    "jump_acceptance",
    "make_model",
    "mean_curve",
    "nuts_draws",
    "segment_length",
    "simulate",
]
