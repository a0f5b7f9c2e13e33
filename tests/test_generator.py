"""The generator's answers are those of its densities, and the verdict tells right from wrong."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro.distributions import constraints
from scipy import special

from benchmarks.problems import generated
from benchmarks.problems.generated.plain import PlainDensity
from benchmarks.problems.problem import Problem
from benchmarks.runner import verdict
from tests.marks import thorough

COUNT = 20_000


def local_factor(centre, draws, count=25):
    """The Cholesky factor of the spread of a centre's nearest draws, in that spread's metric."""
    offsets = draws - centre
    factor = np.diag(np.subtract(*np.quantile(draws, [0.75, 0.25], axis=0)))
    for _ in range(3):  # the quartiles span several modes, each of which may be far narrower
        distances = np.linalg.norm(offsets @ np.linalg.inv(factor).T, axis=1)
        nearest = offsets[np.argsort(distances)[:count]]
        spread = nearest.T @ nearest / count
        factor = np.linalg.cholesky(spread + 0.1 * np.diag(np.diag(spread)))
    return factor


def kernel_density(rng, draws, num_kernels=150, freedom=2):
    """Points from heavy-tailed kernels at some draws, and the log density of such points."""
    size, centres = draws.shape[1], draws[:num_kernels]
    factors = np.stack([local_factor(centre, draws) for centre in centres])
    owners = rng.integers(num_kernels, size=COUNT)
    steps = rng.normal(size=(COUNT, size)) / np.sqrt(rng.chisquare(freedom, (COUNT, 1)) / freedom)
    half = (freedom + size) / 2
    constant = special.gammaln(half) - special.gammaln(freedom / 2)

    def logdensity(points):
        total = 0
        for centre, inverse in zip(centres, np.linalg.inv(factors), strict=True):
            whitened = (points - centre) @ inverse.T
            squares = np.einsum("ni,ni->n", whitened, whitened)
            total += (1 + squares / freedom) ** -half * np.linalg.det(inverse)
        return np.log(total / num_kernels) + constant - size * np.log(freedom * np.pi) / 2

    return centres[owners] + np.einsum("nij,nj->ni", factors[owners], steps), logdensity


def check_against_its_density(rng, posterior):
    """The shares are those of the draws, and the draws are from the density over its evidence.

    For that density p, any density q and any h, the mean of h q / (p + q) under p is that of
    h p / (p + q) under q. Both are bounded, so their errors are known however poor q is.
    """
    whole, answer = posterior.whole, posterior.answer()
    example = {site: x[0] for site, x in posterior.draws.items()}
    plain = PlainDensity(rng, whole.model, example, whole.supports)
    plain.is_vector = True
    drawn = plain.positions(whole.draw(rng, COUNT + 4000))
    proposed, log_q = kernel_density(rng, drawn[COUNT:])
    points = np.stack([drawn[:COUNT], proposed])
    log_p = np.array(jax.jit(jax.vmap(jax.vmap(plain.logdensity)))(points))
    sites = plain.sites(points)
    for site, support in whole.supports.items():
        if support is constraints.circular:  # the posterior is over one turn
            log_p[np.abs(sites[site]) > np.pi] = -np.inf
    log_p[1, np.isnan(log_p[1])] = -np.inf  # the kernels reach where exponentials overflow
    log_ratios = log_p - answer.log_evidence.value - [log_q(side) for side in points]
    weights = special.expit([-log_ratios[0], log_ratios[1]])
    assert weights.mean() > 0.1

    quantities = posterior.quantities(sites)
    for name, truth in answer.means.items():
        assert abs(verdict.score(quantities[name][0].mean(), truth, COUNT)) < 4.5, name
    for name, values in (quantities | {"evidence": 1}).items():
        terms = weights * values
        error = np.sqrt(terms.var(axis=1).sum() / COUNT)
        assert abs(terms[0].mean() - terms[1].mean()) < 4.5 * error, name


@pytest.mark.parametrize("variant", [0, *thorough(*range(1, 10))])
@pytest.mark.parametrize("kind", generated.KINDS, ids=lambda kind: kind.__name__)
def test_a_parts_answers_are_integrals_of_its_density(kind, variant, float64):
    rng = np.random.default_rng(variant)
    size = 6 if kind.__name__ == "labels" and variant % 2 else 3
    check_against_its_density(rng, generated.with_shares(rng, kind(rng, size)))


def test_joined_parts_and_a_prediction_keep_exact_answers(float64):
    rng = np.random.default_rng(0)
    parts = {"one": generated.scalars.edges(rng, 1), "two": generated.tied.products(rng, 2)}
    whole = generated.with_prediction(rng, generated.joined(parts))
    check_against_its_density(rng, generated.with_shares(rng, whole))


@pytest.mark.parametrize("fault", ["evidence", "share", "density"])
def test_that_check_notices_a_fault(fault, float64):
    rng = np.random.default_rng(0)
    part = generated.scalars.corners(rng, 2)
    membership, weight = part.shares["corner"]

    def tilted():
        numpyro.factor("tilt", 0.1 * jax.numpy.tanh(part.model()[0]))

    faults = {
        "evidence": {"log_evidence": 0.05},
        "share": {"shares": {"corner": (membership, weight + 0.02)}},
        "density": {"model": tilted},
    }
    with pytest.raises(AssertionError):
        check_against_its_density(rng, generated.with_shares(rng, part._replace(**faults[fault])))


def judged(posterior, sites, **notes):
    problem, answer = Problem(None, posterior.quantities), posterior.answer()
    chains = {site: x.reshape(8, -1, *x.shape[1:]) for site, x in sites.items()}
    right = {"warnings": [], "log_evidence": answer.log_evidence.value, "claimed_error": 0.01}
    return verdict.judge(problem, answer, chains, None, right | notes)["verdict"]


@pytest.mark.parametrize("seed", [*range(4), *thorough(*range(4, 60))])
def test_exact_draws_are_right_and_draws_that_lack_a_tenth_of_the_mass_are_wrong(seed):
    rng = np.random.default_rng(seed)
    posterior = generated.compose(rng, is_plain=False)
    sites = posterior.whole.draw(rng, 2400)
    assert judged(posterior, sites) == verdict.RIGHT
    values, _ = min(posterior.shares.values(), key=lambda pair: abs(pair[1] - 0.1))
    kept = np.flatnonzero(values(sites) < 0.5)[:1000]
    assert judged(posterior, {site: x[kept] for site, x in sites.items()}) == verdict.SILENT


def test_a_warning_excuses_only_what_it_is_about():
    rng = np.random.default_rng(0)
    posterior = generated.with_shares(rng, generated.scalars.edges(rng, 2))
    exact = posterior.whole.draw(rng, 2000)
    stuck = {"x": np.repeat(exact["x"][:8], 250, axis=0)}
    too_high = posterior.whole.log_evidence + 0.1
    assert judged(posterior, exact, warnings=["!"]) == verdict.NEEDLESS
    assert judged(posterior, exact, evidence_warnings=["!"]) == verdict.NEEDLESS
    assert judged(posterior, exact, log_evidence=too_high) == verdict.SILENT
    assert judged(posterior, exact, log_evidence=np.nan) == verdict.SILENT
    assert (
        judged(posterior, exact, log_evidence=too_high, evidence_warnings=["!"]) == verdict.WARNED
    )
    assert judged(posterior, stuck, evidence_warnings=["!"]) == verdict.SILENT
    assert judged(posterior, stuck, warnings=["!"]) == verdict.WARNED


def test_a_seed_always_gives_the_same_posterior():
    first, again, other = (generated.build(seed).answer() for seed in (2, 2, 3))
    assert first == again != other
