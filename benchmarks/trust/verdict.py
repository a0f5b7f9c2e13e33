"""Running one problem with default settings, and judging the draws against its answer."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import SVI, Trace_ELBO
from numpyro.optim import Adam

import gamcmc_jax as gam
from benchmarks.trust.problem import with_spreads

Z_LIMIT = 4.0


class Verdict(NamedTuple):
    scores: dict[str, float]  # each quantity's error, in standard errors
    least_ess: float
    warnings: list[str]

    @property
    def worst(self):
        return max(self.scores, key=lambda name: abs(self.scores[name]))

    @property
    def label(self):
        is_right = abs(self.scores[self.worst]) < Z_LIMIT
        if self.warnings:
            return "needless warning" if is_right else "wrong and warned"
        return "right and quiet" if is_right else "SILENT ERROR"


def run(problem, seed):
    """The result of the call that a user would make."""
    key, target = jax.random.key(seed), problem.target
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gam.SamplingWarning)  # the result lists them
        if problem.starts is not None:
            return gam.sample(key, target, problem.starts(np.random.default_rng(seed)))
        if problem.guide is None:
            return gam.numpyro.sample(key, target)
        guide = problem.guide(target)
        fit = SVI(target, guide, Adam(0.01), Trace_ELBO()).run(key, 3000, progress_bar=False)
        return gam.numpyro.sample(key, target, guide=guide, params=fit)


def judge(problem, answers, result):
    sites = jax.tree.map(lambda leaf: np.asarray(leaf, float), result.draws)
    means = {name: answer.mean for name, answer in answers.items()}
    scores, sizes = {}, []
    for name, values in with_spreads(problem.quantities(sites), means).items():
        # An event that never happened gets the error that the run would claim at best.
        size = effective_sample_size(values) if values.std() else values.size
        error = np.hypot(np.sqrt(answers[name].variance / size), answers[name].error)
        scores[name] = (values.mean() - answers[name].mean) / error
        sizes.append(size)
    return Verdict(scores, min(sizes), result.warnings)
