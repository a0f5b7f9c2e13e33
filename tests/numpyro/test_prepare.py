import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta, AutoDiagonalNormal
from scipy import stats

import gamcmc_jax as gam

KEY = jax.random.key(0)
DATA = np.array([0.5, -1.0, 2.0])


def model(data, *, rate=1.0):
    scale = numpyro.sample("scale", dist.Exponential(rate))
    variance = numpyro.deterministic("variance", scale**2)
    numpyro.sample("data", dist.Normal(0, jnp.sqrt(variance)), obs=data)


def test_the_density_has_its_jacobian_and_ignores_stale_sites(dtype):
    draws = {"scale": np.array([0.5, 2.0]), "variance": np.array([9.0, 9.0])}
    logdensity_fn, samples, constrain = gam.numpyro.prepare(model, draws, DATA, rate=3.0)
    assert list(samples) == ["scale"]
    assert samples["scale"].dtype == dtype
    wanted = stats.expon.logpdf(2, scale=1 / 3) + stats.norm.logpdf(DATA, 0, 2).sum() + np.log(2)
    assert logdensity_fn({"scale": samples["scale"][1]}) == pytest.approx(wanted, rel=1e-5)
    np.testing.assert_allclose(constrain(samples)["variance"], [0.25, 4.0], rtol=1e-5)


def test_sites_that_change_shape_or_depend_on_others_come_back():
    def shapes():
        numpyro.sample("simplex", dist.Dirichlet(np.ones(3)))
        numpyro.sample("cholesky", dist.LKJCholesky(3))
        top = numpyro.sample("top", dist.LogNormal())
        with numpyro.plate("units", 2):
            numpyro.sample("below", dist.Uniform(0, top))

    draws = jax.jit(Predictive(shapes, num_samples=6))(KEY)
    posterior = gam.numpyro.prepare(shapes, draws)
    assert posterior.approx_samples["simplex"].shape == (6, 2)
    assert gam.build_graph(posterior.approx_samples, posterior.logdensity_fn).num_nodes == 6
    by_chain = jax.tree.map(lambda x: x.reshape(2, 3, *x.shape[1:]), posterior.approx_samples)
    for name, values in posterior.constrain(by_chain).items():
        assert values.shape[:2] == (2, 3)
        np.testing.assert_allclose(values.reshape(draws[name].shape), draws[name], atol=1e-4)


@pytest.mark.thorough
def test_guides_and_an_earlier_run_are_pooled():
    parts = []
    for guide in (AutoDiagonalNormal(model), AutoDelta(model)):
        svi = SVI(model, guide, numpyro.optim.Adam(0.1), Trace_ELBO())
        params = svi.run(KEY, 50, DATA, progress_bar=False).params
        parts.append(Predictive(guide, params=params, num_samples=5)(KEY, DATA))
    mcmc = MCMC(NUTS(model), num_warmup=20, num_samples=7, progress_bar=False)
    mcmc.run(KEY, DATA)
    parts.append(mcmc.get_samples(group_by_chain=True))
    samples = gam.numpyro.prepare(model, parts, DATA).approx_samples
    wanted = np.concatenate([np.ravel(part["scale"]) for part in parts])
    np.testing.assert_allclose(np.exp(samples["scale"]), wanted, rtol=1e-5)


def test_improper_priors_work():
    def flat():
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.positive, (), ()))
        numpyro.factor("pull", -x)

    posterior = gam.numpyro.prepare(flat, {"x": np.array([1.0, 2.0])})
    assert posterior.logdensity_fn({"x": jnp.array(0.0)}) == pytest.approx(-1)


def test_draws_on_the_edge_are_left_out_with_a_warning():
    with pytest.warns(gam.SamplingWarning, match=r"2 of 3 draws.*scale"):
        posterior = gam.numpyro.prepare(model, {"scale": np.array([0.0, 1.0, -1.0])}, DATA)
    assert posterior.approx_samples["scale"].shape == (1,)


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


def vector():
    numpyro.sample("v", dist.Normal(np.zeros(2)))
    numpyro.sample("w", dist.Normal())


@pytest.mark.parametrize(
    ("bad_model", "draws", "message"),
    [
        (vector, {"v": np.zeros((4, 2))}, "no entry for the latent site 'w'"),
        (vector, {"v": np.zeros((4, 3)), "w": np.zeros(4)}, r"'v'\] has shape \(4, 3\)"),
        (vector, {"v": np.zeros((4, 2)), "w": np.zeros(5)}, "different leading axes"),
        (vector, {"v": np.zeros((0, 2)), "w": np.zeros(0)}, "empty"),
        (vector, {"v": np.zeros((1, 2)), "w": np.full(1, np.nan)}, "not finite"),
        (vector, [], "draws must be a dict"),
        (vector, np.zeros((4, 3)), "draws must be a dict"),
        (lambda: numpyro.sample("k", dist.Poisson(1.0)), {"k": np.ones(2)}, "discrete.*'k'"),
        (subsampled, {"x": np.zeros((1, 2))}, "subsamples the plate 'rows'"),
        (lambda: None, {}, "no latent site"),
    ],
)
def test_bad_input_gets_a_clear_error(bad_model, draws, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gam.numpyro.prepare(bad_model, draws)
