"""Hierarchies through `sample`. With normal data, their answers are one-dimensional integrals."""

import pathlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from scipy import special, stats

import gamcmc_jax as gam
from gamcmc_jax._maps.hierarchy import Hierarchy
from gamcmc_jax._warmup.warm_up import race_for
from tests.invariance import Z_LIMIT
from tests.sampling.checks import assert_mean, assert_same_run
from tests.seeds import fixed_rng
from tests.warmup.contexts import PLAN, setting

ERRORS = np.geomspace(0.15, 2, 40)
Y = fixed_rng(0).normal(1, np.hypot(0.1, ERRORS))
LOG_SCALES = np.linspace(-14, 2, 801)


def groups(y):
    mean, scale = sample("mean", dist.Normal(0, 3)), sample("scale", dist.HalfNormal())
    effects = sample("effects", dist.Normal(mean, scale).expand([len(y)]))
    sample("y", dist.Normal(effects, ERRORS), obs=y)


def log_masses(y, fixed, scaled):
    """Of each log scale, if y has the covariance `fixed` + scale² `scaled`."""
    scales = np.exp(LOG_SCALES)
    terms = [stats.multivariate_normal.logpdf(y, cov=fixed + s**2 * scaled) for s in scales]
    return terms + stats.halfnorm.logpdf(scales) + np.log(scales * np.diff(LOG_SCALES)[0])


def assert_exact(result, log_scales, masses):
    totals = np.cumsum(special.softmax(masses)) - special.softmax(masses) / 2
    for level in (0.02, 0.1, 0.5):
        assert_mean(log_scales < np.interp(level, totals, LOG_SCALES), level, 0.025)
    estimate, error = result.log_evidence()
    assert abs(estimate - special.logsumexp(masses)) < Z_LIMIT * error < 0.3


GROUP_MASSES = log_masses(Y, 9 + np.diag(ERRORS**2), np.eye(len(Y)))


@pytest.fixture(scope="module")
def fit():
    return gam.numpyro.sample(jax.random.key(0), groups, Y, target_ess=1000)


@pytest.fixture(scope="module")
def posterior(fit):
    return gam.numpyro.prepare(groups, fit.draws, Y)


def test_a_centred_hierarchy_is_sampled_down_its_neck(fit):
    assert_exact(fit, np.log(fit.draws["scale"]), GROUP_MASSES)
    assert "Rescaled `effects`" in str(fit)
    assert fit.num_evaluations["sampling"] < 100_000


def test_the_statistics_are_of_the_model_as_written(fit, posterior):
    wanted = jax.vmap(posterior.logdensity_fn)(posterior.approx_samples)
    np.testing.assert_allclose(
        np.median(np.abs(fit.stats["logdensity"].ravel() - wanted)), 0, atol=1e-3
    )
    kinetic = fit.stats["energy"] + fit.stats["logdensity"]
    assert kinetic.mean() == pytest.approx((len(Y) + 2) / 2, rel=0.05)


def test_the_algorithm_and_the_graph_take_the_models_own_positions(fit, posterior):
    starts = jax.tree.map(lambda leaf: leaf[:: len(leaf) // 16][:16], posterior.approx_samples)
    draws, info = gam.run_chains(jax.random.key(1), fit.algorithm, starts, 300)
    assert_mean(draws["scale"], special.softmax(GROUP_MASSES) @ LOG_SCALES, 0.1)
    last = jax.vmap(posterior.logdensity_fn)(jax.tree.map(lambda leaf: leaf[:, -1], draws))
    assert np.median(np.abs(info.logdensity[:, -1] - last)) < 1e-2
    centres = fit.graph.layout.unflatten(fit.graph.nodes.probes().reshape(-1, len(Y) + 2))
    np.testing.assert_allclose(centres["effects"].mean(), fit.draws["effects"].mean(), atol=0.1)


def test_a_mapped_run_is_saved_and_resumed(fit, tmp_path):
    fit.save(tmp_path / "run.gam")
    loaded = gam.load(tmp_path / "run.gam")
    assert_same_run(loaded, fit)
    assert (str(loaded), loaded.log_evidence()) == (str(fit), fit.log_evidence())
    longer = gam.numpyro.resume(loaded, groups, Y, num_draws=20)
    assert_same_run(longer, gam.numpyro.resume(fit, groups, Y, num_draws=20))
    chex.assert_trees_all_equal(jax.tree.map(lambda x: x[:, :-20], longer.draws), fit.draws)
    with pytest.raises(ValueError, match="different density"):
        gam.numpyro.resume(loaded, groups, Y + 0.1, num_draws=20)


def test_a_released_file_with_a_map_opens_and_resumes():
    old = gam.load(pathlib.Path(__file__).parents[1] / "sampling/formats/version_3_mapped.gam")
    assert "Rescaled `effects`" in str(old)
    longer = gam.numpyro.resume(old, groups, Y, num_draws=300)
    np.testing.assert_array_equal(longer.draws["scale"][:, :-300], old.draws["scale"])
    assert_exact(longer, np.log(longer.draws["scale"]), GROUP_MASSES)


def plain_groups(x):
    mean, log_scale, effects = x[0], x[1], x[2:]
    scale, normal = jnp.exp(log_scale), jax.scipy.stats.norm.logpdf
    prior = normal(mean, 0, 3) + normal(scale) + np.log(2) + log_scale
    return prior + jnp.sum(normal(effects, mean, scale) + normal(Y, effects, ERRORS))


PLAIN_STARTS = np.append([1, -1], Y) + 0.3 * np.random.default_rng(1).normal(size=(16, len(Y) + 2))


@pytest.mark.parametrize(("is_flat", "size"), [(True, 9), (False, 9), (True, 70)])
def test_a_funnel_of_two_effects_gets_a_map(is_flat, size):
    def logdensity(x):
        log_scale, effects, rest = (x[0], x[1:3], x[3:]) if is_flat else x
        prior = log_scale - jnp.exp(2 * log_scale) / 2 - 2 * log_scale
        return prior - (jnp.sum(effects**2) * (jnp.exp(-2 * log_scale) + 1) + jnp.sum(rest**2)) / 2

    starts = 0.5 * np.random.default_rng(0).normal(size=(16, size))
    starts = starts if is_flat else (starts[:, 0], starts[:, 1:3], starts[:, 3:])
    context, sources = setting(logdensity, starts, 1000)
    hierarchy = Hierarchy(logdensity, context.evaluator.layout)
    drivers = race_for(context, sources, PLAN, hierarchy)[0].evaluator.density.coordinates.drivers
    assert 0 in drivers.axes and drivers.is_child[1:3].all()


def test_a_plain_density_has_its_drivers_found(tmp_path):
    result = gam.sample(jax.random.key(0), plain_groups, PLAIN_STARTS, target_ess=1000)
    assert_exact(result, result.draws[..., 1], GROUP_MASSES)
    result.save(tmp_path / "run.gam")
    loaded = gam.load(tmp_path / "run.gam")
    np.testing.assert_array_equal(np.load(tmp_path / "run.gam")["run/draws"], result.draws)
    assert_same_run(gam.resume(loaded, plain_groups, 10), gam.resume(result, plain_groups, 10))


def test_a_random_walk_is_sampled_in_its_eigenbasis():
    def walk():
        level = sample("level", dist.GaussianRandomWalk(sample("scale", dist.HalfNormal()), len(Y)))
        sample("y", dist.Normal(sample("mean", dist.Normal(0, 3)) + level, ERRORS), obs=Y)

    result = gam.numpyro.sample(jax.random.key(0), walk, target_ess=1000)
    steps = np.arange(1, len(Y) + 1)
    masses = log_masses(Y, 9 + np.diag(ERRORS**2), np.minimum.outer(steps, steps))
    assert_exact(result, np.log(result.draws["scale"]), masses)
    assert "Rescaled `level`" in str(result)


@pytest.mark.thorough
@pytest.mark.xfail(raises=gam.SamplingWarning, reason="with so weak a signal, it may get no map")
def test_an_autoregression_in_a_scan_is_sampled_down_its_neck():
    def model():
        scale, memory = sample("scale", dist.HalfNormal()), sample("memory", dist.Uniform())

        def advance(last, _):
            return (sample("level", dist.Normal(memory * last, scale)),) * 2

        levels = scan(advance, 0.0, None, length=len(Y))[1]
        sample("y", dist.Normal(sample("mean", dist.Normal(0, 3)) + levels, ERRORS), obs=Y)

    result = gam.numpyro.sample(jax.random.key(0), model, target_ess=1000)
    lags, memories = np.subtract.outer(*[np.arange(len(Y))] * 2), np.arange(0.025, 1, 0.05)
    roots = [np.tril(memory ** np.abs(lags)) for memory in memories]
    masses = [log_masses(Y, 9 + np.diag(ERRORS**2), root @ root.T) for root in roots]
    assert_exact(result, np.log(result.draws["scale"]), special.logsumexp(masses, 0, 0.05))
    assert "Rescaled `level`" in str(result)


def test_rescaled_sites_keep_their_relabellings():
    def model():
        centres = sample("centres", dist.Normal(0, 4).expand([2]))
        effects = sample(
            "effects", dist.Normal(0, sample("scale", dist.HalfNormal())).expand([2, 12])
        )
        halves = dist.Categorical(np.full(2, 0.5))
        sample("y", dist.MixtureSameFamily(halves, dist.Normal(centres + effects.T)), obs=y)

    y = np.random.default_rng(0).normal(np.array([-4, -4, 4, 4])[:, None], 1, (4, 12))
    result = gam.numpyro.sample(jax.random.key(0), model, target_ess=1000)
    assert "2 relabellings" in str(result) and "Rescaled `effects`" in str(result)
    assert_mean(result.draws["centres"][..., 0] < 0, 0.5, 0.025)
    sorted_draws = result.relabelled()
    np.testing.assert_allclose(np.abs(sorted_draws["centres"].mean(axis=(0, 1))), 4, atol=0.6)
    np.testing.assert_allclose(
        *(np.sort(own["effects"], axis=2) for own in (sorted_draws, result.draws)), atol=1e-4
    )


@pytest.mark.filterwarnings("ignore::gamcmc_jax.SamplingWarning")
def test_rescaling_can_be_turned_off():
    result = gam.sample(
        jax.random.key(0), plain_groups, PLAIN_STARTS, 10, num_warmup=100, rescale=False
    )
    assert "map" not in result.num_evaluations and "Rescaled" not in str(result)
    with pytest.raises(TypeError, match="rescale must be True or False"):
        gam.sample(jax.random.key(0), plain_groups, PLAIN_STARTS, rescale="no")


@pytest.mark.thorough
def test_the_numpyro_kernel_and_the_warm_up_use_the_map():
    mean = special.softmax(GROUP_MASSES) @ LOG_SCALES
    mcmc = MCMC(gam.numpyro.GraphJump(groups), num_warmup=0, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), Y)
    assert_mean(np.log(mcmc.get_samples(True)["scale"]), mean, 0.1)
    algorithm, starts = gam.warm_up(jax.random.key(0), plain_groups, PLAIN_STARTS, num_chains=16)
    assert_mean(gam.run_chains(jax.random.key(1), algorithm, starts, 500)[0][..., 1], mean, 0.1)
