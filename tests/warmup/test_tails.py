import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gamcmc_jax as gam
from gamcmc_jax._warmup import race as racing
from gamcmc_jax._warmup.tails import follow_tails
from tests.invariance import normal_logdensity
from tests.sampling.checks import assert_mean
from tests.warmup.contexts import finished_race, noise, setting, share_where

WEIGHT, WIDTH, SIZE = 0.04, 40.0, 10
SHARE_OUT = WEIGHT * 2 * stats.norm.sf(10 / WIDTH)


def with_tail(x):
    """The first coordinate is sometimes as free as the mean of an empty component."""
    tail = normal_logdensity(x[:1] / WIDTH) + np.log(WEIGHT / WIDTH)
    first = jnp.logaddexp(normal_logdensity(x[:1]) + np.log1p(-WEIGHT), tail)
    return first + normal_logdensity(x[1:])


def with_far_wells(x):
    """Most wells of the first coordinate lie far beyond the one that is given."""
    return -((x[0] / 15) ** 2) / 2 + 30 * jnp.cos(x[0] / 3) + normal_logdensity(x[1:])


def without_tails(monkeypatch):
    monkeypatch.setattr(racing, "PROPOSERS", [p for p in racing.PROPOSERS if p is not follow_tails])


def test_a_tail_that_local_moves_seldom_enter_has_its_mass():
    result = gam.sample(jax.random.key(0), with_tail, np.zeros((1, SIZE)), target_ess=2000)
    assert not result.warnings
    for sign in (1, -1):
        assert_mean(sign * result.draws[..., 0] > 10, SHARE_OUT / 2, 0.004)


@pytest.mark.parametrize("is_sought", [True, False])
def test_only_a_race_that_seeks_tails_has_a_region_there(monkeypatch, is_sought):
    if not is_sought:
        without_tails(monkeypatch)
    race = finished_race(*setting(with_tail, np.zeros((1, SIZE)), 1000))
    assert any(own.gaussian.scales[0] > WIDTH / 4 for own in race.candidates) == is_sought


@pytest.mark.parametrize("is_sought", [True, False])
def test_only_a_race_that_seeks_tails_finds_every_well_of_a_row(monkeypatch, is_sought):
    if not is_sought:
        without_tails(monkeypatch)
    race = finished_race(*setting(with_far_wells, np.zeros((1, 3 * SIZE)), 1000))
    turns = np.arange(-3, 4)
    weights = stats.norm.pdf(6 * np.pi * turns, 0, 15)
    found = [share_where(race, lambda x, k=k: np.round(x[:, 0] / 6 / np.pi) == k) for k in turns]
    assert np.allclose(found, weights / weights.sum(), rtol=0.3, atol=0.001) == is_sought


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: jnp.sum(x - jnp.exp(x)),
        lambda x: jnp.sum(x - jnp.exp(2 * x) / 2),
        lambda x: -3 * jnp.sum(jnp.log1p(x**2 / 5)),
    ],
    ids=["exponential scales", "half-normal scales", "heavy-tailed"],
)
def test_a_tail_that_chains_soon_leave_gets_no_region(logdensity):
    race = finished_race(*setting(logdensity, noise(8, 4), 1000))
    assert not race.count_turns(follow_tails)
