import jax
import pytest

import gamcmc_jax as gam
from tests.sampling.wells import SAMPLES, logdensity


@pytest.fixture(scope="session")
def result():
    return gam.sample(jax.random.key(0), logdensity, SAMPLES)


@pytest.fixture(scope="session")
def short():
    """The same run, stopped sooner."""
    return gam.sample(jax.random.key(0), logdensity, SAMPLES, 95)
