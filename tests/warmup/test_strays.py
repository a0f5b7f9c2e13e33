"""The check for draws that a valley parts from their region."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np

from gamcmc_jax._diagnostics.checks import _stray_share
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._regions.gaussian import Gaussian
from tests.warmup.contexts import noise, setting


def banana_and_well(x):
    banana = -(x[0] ** 2) / 8 - 2 * (x[1] - x[0] ** 2) ** 2
    return jnp.logaddexp(banana, -3 - jnp.sum((x + 10) ** 2))


def test_draws_in_another_mode_are_strays_and_those_in_a_bent_tail_are_not():
    context, _ = setting(banana_and_well, noise(4, 2))
    draws = np.repeat([[0.0, 0], [4, 16], [-10, -10]], [70, 20, 10], axis=0)
    region = SimpleNamespace(gaussian=Gaussian.diagonal(np.zeros(2), np.ones(2)))
    case = SimpleNamespace(
        context=context,
        evaluator=context.evaluator,
        draws=draws[None],
        info=SimpleNamespace(region=np.zeros(100, int), logdensity=context.evaluator.values(draws)),
        sampler=SimpleNamespace(regions=[region], fold=Fold()),
        report=SimpleNamespace(best_points=draws[:1]),
    )
    assert _stray_share(case, far=5.0) == 0.1
