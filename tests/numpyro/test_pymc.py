"""The manual's recipe for a PyMC model, against a grid."""

import importlib.util
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

from tests.sampling.checks import assert_mean


@pytest.mark.skipif(not importlib.util.find_spec("pymc"), reason="PyMC is not installed")
def test_the_recipe_gives_the_posterior_and_the_evidence(request, tmp_path):
    page = (request.config.rootpath / "docs" / "blackjax.md").read_text()
    (recipe,) = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    ending = (
        "assert not result.warnings\n"
        "np.savez(sys.argv[1], evidence=result.log_evidence(), **posterior)"
    )
    # In a process of its own, because PyMC changes JAX's settings.
    command = [sys.executable, "-c", f"import sys\n{recipe}{ending}", tmp_path / "found.npz"]
    subprocess.run(command, check=True, cwd=request.config.rootpath)
    found = np.load(tmp_path / "found.npz")

    step = 0.005
    x, noise = np.meshgrid(np.arange(-4, 4, step), np.arange(step, 3, step))
    joint = stats.norm.logpdf(x, 0.5, 2) + stats.lognorm.logpdf(noise, 0.3, scale=np.exp(-1))
    joint += sum(stats.norm.logpdf(y, x**2, noise) for y in (3.8, 4.3, 4.1))
    masses = special.softmax(joint)
    assert_mean(found["x"] > 0, masses[x > 0].sum(), 0.005)
    assert_mean(found["noise"], np.sum(masses * noise), 0.002)
    evidence, error = found["evidence"]
    assert abs(evidence - special.logsumexp(joint, b=step**2)) < 4.6 * error < 0.05
