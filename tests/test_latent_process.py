import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from polyagamma import random_polyagamma

import gamcmc_jax as gam
from notebooks import latent_process as lp
from notebooks.latent_process import jumps
from notebooks.latent_process.model import JITTER
from notebooks.latent_process.polya_gamma import draw_polya_gamma
from tests.invariance import Z_LIMIT

pytestmark = pytest.mark.usefixtures("float64")
KEY = jax.random.key(0)


@pytest.mark.parametrize(("b", "c"), [(0.3, 0), (1, 0.005), (1, 2), (2.7, -5), (12.5, 1), (60, 15)])
def test_polya_gamma_draws_agree_with_the_polyagamma_package(b, c):
    count, rng = 20_000, np.random.default_rng(0)
    ours = jax.jit(draw_polya_gamma)(KEY, np.full(count, float(b)), np.full(count, float(c)))
    # Its default turns to approximations at some shapes, so we name a method that does not.
    method = "devroye" if b == int(b) else "gamma"
    theirs = random_polyagamma(b, c, size=count, method=method, random_state=rng)
    assert scipy.stats.ks_2samp(ours, theirs).pvalue > 1e-4
    assert scipy.stats.ks_2samp(1.1 * ours, theirs).pvalue < 1e-4


@pytest.mark.parametrize("count", [12, 150])
def test_the_density_is_that_of_the_dense_model(count):
    times, counts, _ = lp.simulate(0, count)
    model, rng, gaps = lp.make_model(times, counts), np.random.default_rng(0), []
    for tau, h, r in [(1, 0.25, 2), (0.3, 0.03, 0.5), (4, 3, 1.2)]:
        kernel = np.exp(-((times[:, None] - times) ** 2) / (2 * h)) + JITTER * np.eye(count)
        latent = scipy.stats.multivariate_normal(cov=tau * kernel)
        z, hyper = latent.rvs(random_state=rng), np.log([tau, h, r])
        dense = latent.logpdf(z) + scipy.stats.nbinom.logpmf(counts, r, 1 / (1 + np.exp(-z))).sum()
        dense += scipy.stats.invgamma.logpdf([tau, h], 2).sum() + scipy.stats.halfnorm.logpdf(r)
        gaps.append(jax.jit(model.logdensity)({"hyper": hyper, "z": z}) - dense - hyper.sum())
    assert np.ptp(gaps) < 1e-3


def prior_drift(step):
    """Each chain has its own data, drawn from the prior, so it starts at a posterior draw."""
    chains, count, rng = 1200, 30, np.random.default_rng(0)
    times = np.linspace(0, 1, count)
    tau, h = 1 / rng.gamma(2, size=(2, chains))
    r = abs(rng.normal(size=chains))
    kernels = np.exp(-((times[:, None] - times) ** 2) / (2 * h[:, None, None]))
    factors = np.linalg.cholesky(tau[:, None, None] * (kernels + JITTER * np.eye(count)))
    z = (factors @ rng.normal(size=(chains, count, 1)))[..., 0]
    counts = rng.negative_binomial(r[:, None], 1 / (1 + np.exp(-z))).astype(float)
    shared, before = lp.make_model(times, np.ones(count)), {"hyper": np.log([tau, h, r]).T, "z": z}

    def change(given):
        key, counts, position = given
        model = shared._replace(
            counts=counts, rough_log_mean=jnp.full(count, jnp.log(counts.mean() + 0.1))
        )

        def statistics(x):
            scalars = [
                x["z"].mean(),
                jnp.log(jnp.sum(jnp.diff(x["z"], 4) ** 2)),
                model.logdensity(x),
            ]
            return jnp.concatenate([x["hyper"], x["hyper"] ** 2, jnp.stack(scalars)])

        after, _ = jax.lax.scan(
            lambda x, k: (step(k, model, x), None), position, jax.random.split(key, 6)
        )
        return statistics(after) - statistics(position)

    changes = np.asarray(jax.lax.map(change, (jax.random.split(KEY, chains), counts, before)))
    assert np.mean(abs(changes[:, 1]) > 1e-6) > 0.25
    return np.max(abs(changes.mean(axis=0)) / changes.std(axis=0) * np.sqrt(chains))


@pytest.mark.thorough
def test_a_gibbs_sweep_is_invariant_and_the_papers_likelihood_is_not(monkeypatch):
    def sweep(key, model, position):
        algorithm = lp.gibbs(model, 0.4)
        return algorithm.step(key, algorithm.init(position))[0].position

    def as_printed(self, z, r):
        return jnp.sum(r * z - (r + self.counts) * jax.nn.softplus(z))

    assert prior_drift(sweep) < Z_LIMIT
    monkeypatch.setattr(lp.Model, "loglikelihood", as_printed)
    assert prior_drift(sweep) > Z_LIMIT


def test_a_jump_is_invariant_and_a_twin_without_the_smooth_jacobian_is_not(monkeypatch):
    samples = np.random.default_rng(1).normal(-0.5, 0.5, (20, 3))
    graph = gam.build_graph(samples, lambda x: -jnp.sum((x + 0.5) ** 2) * 2)

    def jump(key, model, position):
        return jumps.jump(key, model, position, graph)[0]

    assert prior_drift(jump) < Z_LIMIT
    monkeypatch.setattr(jumps.Frame, "log_jacobian", lambda self, _: 6 * jnp.log(self.deviation))
    assert prior_drift(jump) > Z_LIMIT


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        lp.make_model([0, 1], [1, 1])
