"""Posteriors that trip samplers up. Each must come out right, or with the warning that fits."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gamcmc_jax as gam
from benchmarks.mixtures.targets import Mixture
from gamcmc_jax._base.layout import Layout
from gamcmc_jax._diagnostics import checks
from gamcmc_jax._diagnostics.divergences import divergence_doubt
from gamcmc_jax._folds.fold import Fold
from tests.invariance import normal_logdensity
from tests.sampling.checks import assert_mean

KEY = jax.random.key(0)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def sample_with_warning(pattern, logdensity_fn, samples, *arguments, **options):
    with pytest.warns(gam.SamplingWarning) as caught:
        result = gam.sample(KEY, logdensity_fn, samples, *arguments, **options)
    assert [str(warning.message) for warning in caught] == result.warnings
    assert any(re.search(pattern, message) for message in result.warnings), result.warnings
    return result


def test_a_skewed_bounded_scalar_whose_density_is_nan_outside():
    result = gam.sample(KEY, lambda x: jnp.log(x) + 11 * jnp.log1p(-x), np.linspace(0.1, 0.5, 9))
    assert result.draws.shape == (64, 1000)
    assert 0 < result.draws.min() < result.draws.max() < 1
    assert result.stats["num_nonfinite"].sum() > 100
    assert_mean(result.draws, 1 / 7, 0.001)


def test_ground_with_a_nan_gradient_keeps_its_mass():
    def logdensity(x):  # the untaken branch poisons the gradient wherever x[0] < 0
        return normal_logdensity(x) + jnp.where(x[0] > 0, 0 * jnp.sqrt(x[0]), 0)

    assert np.isnan(jax.grad(logdensity)(-np.ones(2))).any()
    assert_mean(gam.sample(KEY, logdensity, noise(20, 2)).draws > 0, 0.5, 0.01)


def test_flat_boxes_with_no_gradient_at_all():
    def logdensity(x):
        small, large = jnp.all(abs(x) < 1), jnp.all(abs(x - 10) < 2)
        return jnp.where(small, 0.0, jnp.where(large, -np.log(8), -jnp.inf))

    result = gam.sample(KEY, logdensity, np.array([[0.5, 0.0], [9.0, 11.0]]))
    assert_mean(result.draws[..., 0] < 5, 2 / 3, 0.01)


def test_a_slab_under_a_spike_keeps_its_half():
    def logdensity(x):
        return jnp.logaddexp(normal_logdensity(x), normal_logdensity(10 * x) + 20 * np.log(10))

    samples = noise(100, 20) * np.repeat([0.07, 0.7], [90, 10])[:, None]
    draws = gam.sample(KEY, logdensity, samples).draws
    assert_mean(np.mean(draws**2, axis=-1) < 0.1, 0.5, 0.01)


@pytest.mark.parametrize("shift", [0.0, 0.7])
@pytest.mark.thorough
def test_a_thin_tilted_mode_inside_a_broad_one_keeps_its_half(shift):
    turn, widths = np.linalg.qr(noise(20, 20))[0], np.geomspace(0.001, 1, 20)
    centre = np.full(20, shift)

    def terms(x):
        thin = normal_logdensity(x @ turn / widths) - np.log(widths).sum()
        return jnp.stack([thin, normal_logdensity((x - centre) / 2) - 20 * np.log(2)])

    samples = np.vstack([noise(150, 20) * widths @ turn.T, centre + 2 * noise(150, 20)])
    draws = gam.sample(KEY, lambda x: jax.nn.logsumexp(terms(x)), samples).draws
    assert_mean(np.abs(draws @ turn[:, 0]) < 0.005, 0.501, 0.01)


def hierarchy(x):  # there are no data, so the scale keeps its exponential prior
    mean, log_scale, effects = x[0], x[1], x[2:]
    prior = normal_logdensity((mean - 3) / 5) + log_scale - jnp.exp(log_scale)
    return prior + normal_logdensity((effects - mean) / jnp.exp(log_scale)) - 8 * log_scale


def test_a_centred_hierarchy_whose_climbs_fall_down_its_neck():
    result = gam.sample(KEY, hierarchy, gam.find_modes(hierarchy, noise(50, 10)))
    assert_mean(result.draws[..., 1] < -2, 1 - np.exp(-np.exp(-2)), 0.01)


def test_a_staircase_keeps_its_tails_and_a_long_step():
    def logdensity(x):
        return -jnp.floor(jnp.abs(x[0])) + normal_logdensity(x[1])

    result = gam.sample(KEY, logdensity, noise(20, 2))
    assert_mean(np.abs(result.draws[..., 0]) > 6, np.exp(-6), 0.001)
    assert min(region.step_size for region in result._run.sampler.regions) > 0.2


def test_a_step_over_a_cliff_is_no_divergence():
    def logdensity(x):  # past the cliff there is only the far tail of another mode
        return jnp.where(x[0] > 0, normal_logdensity(x), normal_logdensity(x - np.array([200, 0])))

    result = gam.sample(KEY, logdensity, np.abs(noise(20, 2)), 200)
    assert not result.stats["is_divergent"].any()
    assert_mean(result.draws[..., 0], np.sqrt(2 / np.pi), 0.02)


def test_a_peak_between_the_known_ones_is_found():
    centres = np.column_stack([5.0 * np.arange(12), noise(12)])

    def logdensity(x):
        return jax.nn.logsumexp(-jnp.sum((x - centres) ** 2, axis=1) / 0.1)

    result = gam.sample(KEY, logdensity, np.delete(centres, 4, axis=0))
    assert_mean(abs(result.draws[..., 0] - 20) < 2, 1 / 12, 0.005)


def test_samples_far_from_the_mass_get_a_warning_unless_they_surround_it():
    def logdensity(x):
        return normal_logdensity(x - 100)

    assert_mean(sample_with_warning("far from every", logdensity, noise(9, 2)).draws, 100, 0.01)
    assert_mean(gam.sample(KEY, logdensity, 1000 * noise(9, 2)).draws, 100, 0.01)
    # Like draws from a prior, for a posterior that much data have pinned just outside their range.
    beside = np.array([[-900.0, -900], [0, 900], [-400, 0]])
    assert gam.sample(KEY, logdensity, beside, 100).warnings == []


@pytest.mark.thorough
def test_samples_far_up_a_bent_neck_vouch_for_its_mode():
    def logdensity(x):  # climbs end near x[0] = -9, where there is next to no mass
        effects = (x[1:] - jnp.minimum(x[0] + 4, 0) ** 2 / 4) / jnp.exp(x[0] / 4)
        return normal_logdensity(x[0]) + normal_logdensity(effects) - 39 * x[0] / 4

    result = gam.sample(KEY, logdensity, gam.find_modes(logdensity, noise(8, 40)), 3000)
    assert_mean(result.draws[..., 0], 0, 0.01)


def test_a_mode_beside_the_samples_is_found():
    def logdensity(x):
        return jnp.logaddexp(normal_logdensity(x), normal_logdensity(x - np.array([7.5, 0])))

    assert_mean(gam.sample(KEY, logdensity, noise(20, 2) / 2).draws[..., 0] > 3.75, 0.5, 0.01)


def test_modes_that_chains_never_cross_get_a_warning():
    # One mode is a ball and the other a thin shell, so no linear map carries one to the other.
    def logdensity(x):
        shell = -((jnp.linalg.norm(x - 10) - 8) ** 2) / 2e-6
        return jnp.logaddexp(normal_logdensity(x), shell - 25.3)

    on_shell = 10 + 8 * noise(1, 70) / np.linalg.norm(noise(1, 70))
    samples = np.vstack([np.zeros(70), on_shell])
    # Whether the shell's chains have settled by the end decides which doubt it is.
    pattern = "weights can't be trusted|a mode may be missing or misjudged"
    sample_with_warning(pattern, logdensity, samples, 50, num_warmup=100)


@pytest.mark.parametrize(
    ("weight", "entries", "bound", "is_doubtful"),
    [(0.3, 500, 0.4, False), (0.3, 2, 0.4, True), (0.0, 0, 0.4, True), (0.0, 0, 1e-3, False)],
)
def test_a_mode_with_few_entries_is_doubted_if_it_may_matter(weight, entries, bound, is_doubtful):
    columns = {"weight": [1 - weight, weight], "entries": [entries] * 2}
    columns |= {"ess": [1000] * 2, "mcse": [0.01] * 2}
    case = SimpleNamespace(
        modes={name: np.array(values) for name, values in columns.items()},
        report=SimpleNamespace(mode_bounds=np.array([1, bound])),
        info=SimpleNamespace(region=np.zeros((4, 500))),
        sampler=SimpleNamespace(fold=Fold()),
        target_ess=1000,
        least_ess=400,
    )
    doubt = checks._crossing(case)
    assert (doubt is not None and "weights can't be trusted" in doubt.message) == is_doubtful


@pytest.mark.thorough
def test_a_funnel_too_large_to_cut_up_and_left_as_written_gets_a_warning():
    def logdensity(x):
        return (
            normal_logdensity(x[0] / 3) + normal_logdensity(x[1:] / jnp.exp(x[0] / 2)) - 35 * x[0]
        )

    sample_with_warning("R-hat is", logdensity, noise(50, 71), 400, rescale=False)


def doubt_about(is_divergent, draws, is_rescaled=False):
    info = SimpleNamespace(is_divergent=is_divergent, num_steps=np.ones(is_divergent.shape))
    layout = Layout.of({"effects": np.zeros(2), "spread": 0.0})
    return divergence_doubt(info, draws, layout, is_rescaled)


def test_divergences_are_placed_and_their_remedy_fits_the_shape():
    plain = noise(8000, 3).reshape(8, 1000, 3)
    funnel = np.concatenate([plain[..., :2] * np.exp(plain[..., 2:]), plain[..., 2:]], axis=-1)
    is_low = plain[..., 2] < np.quantile(plain[..., 2], 0.05)
    message = doubt_about(is_low, funnel).message
    assert "(5.0%)" in message and "where spread is low. There ['effects'] narrow" in message
    for doubt in (doubt_about(is_low, plain), doubt_about(is_low, funnel, is_rescaled=True)):
        assert "spread is low" in doubt.message and "centred" not in doubt.message
    assert "No parameter stands out" in doubt_about(is_low[::-1], plain).message


@pytest.mark.parametrize(
    ("steps", "is_doubted"), [(np.s_[::200], False), (np.s_[::50], True), (np.s_[:5], True)]
)
def test_divergences_get_a_warning_if_they_are_many_or_in_a_row(steps, is_doubted):
    is_divergent = np.zeros((8, 1000), bool)
    is_divergent[:, steps] = True
    doubt = doubt_about(is_divergent, noise(8000, 3).reshape(8, 1000, 3))
    assert (doubt is not None and "diverged" in doubt.message) == is_doubted


def test_an_improper_posterior_gets_an_error_or_in_a_short_warm_up_a_warning():
    with pytest.raises(ValueError, match=r"along x\[1\].*improper"):
        gam.sample(KEY, lambda x: -(x[0] ** 2), noise(20, 2))
    sample_with_warning("proper", lambda x: -(x[0] ** 2), noise(20, 2), 100, num_warmup=50)


def test_a_short_run_gets_a_warning():
    target = Mixture(2)
    for num_draws in (1, 5):
        sample_with_warning("effective sample size", target.logdensity, target.centres, num_draws)


@pytest.mark.parametrize(("shift", "constant"), [(3e6, 0), (0, 1e7)])
def test_a_large_offset_is_right_in_float64_and_warned_of_in_float32(shift, constant, dtype):
    offsets = np.array([shift, constant])

    def logdensity(x):
        return normal_logdensity(x - offsets[:1]) - offsets[1:].sum()

    if dtype == "float32":
        sample_with_warning("use float64", logdensity, shift + noise(20, 2), 200)
    else:
        draws = gam.sample(KEY, logdensity, shift + noise(20, 2), 200).draws
        assert_mean((draws - shift) ** 2, 1, 0.02)


def test_a_likelihood_that_overflows_where_it_has_mass_gets_a_warning():
    x = np.linspace(-4, 4, 100)
    y = np.random.default_rng(0).random(100) < 1 / (1 + np.exp(-4 * x))

    def logdensity(slope):
        chances = jax.nn.sigmoid(slope * x)
        return jnp.sum(y * jnp.log(chances) + (1 - y) * jnp.log(1 - chances)) - slope**2 / 200

    sample_with_warning("overflows", logdensity, np.array([1.0, 2.0]), 200)


def test_large_terms_that_cancel_get_a_warning():
    counts = np.array([1e7, 2e7])

    def logdensity(x):
        return jnp.sum(counts * x - jnp.exp(x) - counts * (np.log(counts) - 1))

    sample_with_warning("large terms", logdensity, np.log(counts)[None], 200)


def test_a_coarse_float32_leaf_among_float64_ones_gets_a_warning(float64):
    def logdensity(x):
        return normal_logdensity(x["fine"]) + normal_logdensity((x["coarse"] - 1e4) / 2e-3)

    samples = {"fine": np.zeros(1), "coarse": np.full(1, 1e4, np.float32)}
    sample_with_warning("use float64", logdensity, samples, 200)
