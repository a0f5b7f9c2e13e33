"""The invariance test: start from exact draws, apply a kernel, and see that nothing has drifted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gamcmc_jax as gam

NUM_CHAINS = 20_000
# Some 2,000 statistics are tested across the suite, so a correct suite passes 99 times in 100.
Z_LIMIT = 4.6


def normal_logdensity(x):
    return -jnp.sum(x**2) / 2


class TwoModes:
    """Two Gaussians of unequal weight and width."""

    def __init__(self, size, gap=4.0, widths=(1.0, 0.7)):
        self.size, self.weights, self.widths = size, np.array([0.7, 0.3]), np.array(widths)
        self.centres = np.outer([-0.5, 0.5], np.full(size, gap / np.sqrt(size)))

    def terms(self, x):
        squares = jnp.sum((x - self.centres) ** 2, axis=-1) / self.widths**2
        return np.log(self.weights) - self.size * np.log(self.widths) - squares / 2

    def logdensity(self, x):
        return jax.nn.logsumexp(self.terms(x))

    def membership(self, x):
        return jax.nn.softmax(self.terms(x))[0]

    def exact(self, count, seed=0):
        rng = np.random.default_rng(seed)
        mode = rng.choice(2, count, p=self.weights)
        return self.centres[mode] + self.widths[mode, None] * rng.normal(size=(count, self.size))

    def poor_samples(self, count=24, spread=0.6):
        """Too narrow, off centre, and mostly in the light mode."""
        rng = np.random.default_rng(1)
        noise = spread * rng.normal(size=(count, self.size)) + 0.3 / np.sqrt(self.size)
        return self.centres[(np.arange(count) % 4 > 0).astype(int)] + noise


class Drift(NamedTuple):
    worst_z: float
    share_moved: float


def measure_drift(target, before, after):
    """Chains are independent, so each statistic's mean change has a known standard error."""

    def statistics(x):
        few = x[:3]
        scalars = [jnp.mean(x**2), x[0] * x[-1], target.membership(x), target.logdensity(x)]
        return jnp.concatenate([few, few**2, jnp.stack(scalars)])

    evaluate = jax.jit(jax.vmap(statistics))
    old, new = (np.asarray(evaluate(x), float) for x in (before, after))
    cuts = np.quantile(old[:, -1], [0.02, 0.1, 0.3, 0.5, 0.7, 0.9])
    changes = np.hstack([new - old, 1.0 * (new[:, -1:] < cuts) - (old[:, -1:] < cuts)])
    errors = changes.std(axis=0) / np.sqrt(len(changes))
    z = np.abs(changes.mean(axis=0)) / np.maximum(errors, 1e-12)
    return Drift(float(z.max()), float(np.mean(np.any(np.asarray(before) != after, axis=1))))


def kernel_drift(target, init, step, num_steps=30, num_chains=NUM_CHAINS):
    """Drift under `step(key, state)`, with every chain tossing its own coins."""

    def chain(key, position):
        keys = jax.random.split(key, num_steps + 1)
        state = init(position, keys[0])
        return jax.lax.scan(lambda s, k: (step(k, s)[0], None), state, keys[1:])[0].position

    before = jnp.asarray(target.exact(num_chains))
    after = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), num_chains), before)
    return measure_drift(target, before, after)


def jump_drift(target, graph, relaxation, **options):
    return kernel_drift(
        target,
        lambda position, key: gam.init(position, target.logdensity),
        lambda key, state: gam.graph_jump_step(key, state, target.logdensity, graph, relaxation),
        **options,
    )


def assert_invariant(drift):
    assert drift.share_moved > 0.25, drift
    assert drift.worst_z < Z_LIMIT, drift


def assert_biased(drift):
    assert drift.worst_z > Z_LIMIT, drift
