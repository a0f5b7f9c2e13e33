import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.mixtures.targets import Mixture
from gamcmc_jax._base import thresholds
from gamcmc_jax._diagnostics.checks import warm_up_doubts
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes.climb import climb
from gamcmc_jax._modes.search import search
from gamcmc_jax._modes.seeds import Seed
from gamcmc_jax._regions.masses import Mass
from gamcmc_jax._warmup import race as racing
from gamcmc_jax._warmup.admit import admit_seeds
from gamcmc_jax._warmup.freeze import freeze
from gamcmc_jax._warmup.plan import Plan
from gamcmc_jax._warmup.pool import pooled
from gamcmc_jax._warmup.prune import prune
from gamcmc_jax._warmup.recover import recover_modes
from gamcmc_jax._warmup.refit import refit
from gamcmc_jax._warmup.sample import sample_window
from gamcmc_jax._warmup.split import split_regions, without_harmful_cuts
from gamcmc_jax._warmup.state import Candidate, Kind, Race, log_shares, log_total
from gamcmc_jax._warmup.surprises import _is_reached
from gamcmc_jax._warmup.warm_up import race_again, tune
from tests.invariance import normal_logdensity
from tests.warmup.contexts import PLAN, finished_race, noise, setting, share_where

SIZE = 41  # of a funnel: a log scale, and then effects


def race_of(*arguments, **options):
    return finished_race(*setting(*arguments, **options))


def test_optima_with_no_mass_cost_little_and_are_dropped():
    def cost(weights):
        target = Mixture(10, weights=weights)
        context, sources = setting(target.logdensity, target.centres)
        assert len(finished_race(context, sources).candidates) == 2
        return context.evaluator.counts["race"]

    assert cost((0.7, 0.3, *[1e-12] * 30)) < 1.5 * cost((0.7, 0.3))


@pytest.mark.parametrize("num_warmup", [20, 100])
def test_the_budget_bounds_a_race_that_would_go_on(num_warmup):
    def ring(x):
        return -((jnp.linalg.norm(x) - 5) ** 2) / 2e-6

    context, sources = setting(ring, noise(20, 30), num_warmup)
    finished_race(context, sources)
    # A window that has begun is finished.
    assert context.evaluator.total < 2.5 * context.budget.total


def test_a_mode_that_its_score_understates_is_raced_and_kept():
    turn, widths = np.linalg.qr(noise(10, 10))[0], np.geomspace(0.002, 2, 10)

    def logdensity(x):
        thin = normal_logdensity((x - 20) @ turn / widths) - np.log(widths).sum()
        return jnp.logaddexp(normal_logdensity(x), thin)

    race = race_of(logdensity, np.array([[0.0], [20.0]]) * np.ones(10))
    assert np.ptp([seed.score for seed in race.found.seeds]) > 20
    assert share_where(race, lambda x: x[:, 0] > 10) == pytest.approx(0.5, abs=0.05)


def test_two_candidates_in_one_mode_become_one():
    context, sources = setting(lambda x: normal_logdensity(x / np.arange(1, 6)), noise(5, 5))
    [only] = finished_race(context, sources).candidates
    moved = dataclasses.replace(only.gaussian, mean=only.gaussian.mean + 0.3)
    assert len(prune(context, [only, dataclasses.replace(only, gaussian=moved)])) == 1


def test_a_collapsed_fit_does_not_overrule_mass_that_was_shown():
    target = Mixture(6, weights=(0.7, 0.3))
    context, sources = setting(target.logdensity, target.centres)
    heavy, light = finished_race(context, sources).candidates
    scales = light.gaussian.scales * np.where(np.arange(6) == 0, 1e-6, 1)
    flat = dataclasses.replace(light.gaussian, scales=scales)
    collapsed = dataclasses.replace(light, gaussian=flat, starts=flat.mean[None], step_size=0.01)
    [(sampled, _)] = sample_window(context, Fold(), [heavy, collapsed], [1], num_steps=12)
    assert sampled.mass.estimate < light.mass.estimate - 3
    assert sampled.least_mass == light.least_mass < light.mass.estimate < sampled.mass.upper


def test_a_light_mode_whose_climbs_all_run_down_its_neck_is_found_from_its_samples():
    def logdensity(x):
        modes = jnp.logaddexp(normal_logdensity(x[:1]), normal_logdensity(x[:1] - 12) - np.log(19))
        return (
            modes + normal_logdensity(x[1:2]) + normal_logdensity(x[2:] / jnp.exp(x[1])) - 2 * x[1]
        )

    samples = noise(60, 4) + np.outer(np.arange(60) < 5, [12, 0, 0, 0])
    race = finished_race(*(context := setting(logdensity, samples[5:], 1000)))
    neck = dataclasses.replace(race.found.seeds[0], is_neck=True, is_peak=False)
    found = dataclasses.replace(race.found, seeds=[*race.found.seeds, neck])
    heavy = [own for own in race.uncut or race.candidates if own.gaussian.mean[0] < 6]
    race = recover_modes(context[0], Race(found, samples, tuple(heavy)))
    added = race.candidates[len(heavy) :]
    assert any(own.gaussian.mean[0] > 6 for own in added)


def test_correlated_peaks_in_many_dimensions_are_weighed_by_their_first_window():
    target = Mixture(100, weights=(0.7, 0.3))
    context, sources = setting(target.logdensity, target.centres)
    race = racing.run_race(context, Race(search(context, sources), sources.samples), rough_level=1)
    assert sorted(np.exp(log_shares(race.candidates))) == pytest.approx([0.3, 0.7], abs=0.05)


def test_a_fresh_start_races_a_known_seed_that_was_wrongly_dropped():
    target = Mixture(12, weights=(0.7, 0.3))
    context, sources = setting(target.logdensity, target.centres)
    race = finished_race(context, sources)
    heavy, light = race.candidates
    again = race_again(context, race.having([heavy]), light.gaussian.mean[None])
    assert np.exp(log_shares(again.candidates)) == pytest.approx([0.7, 0.3], abs=0.05)


def test_probes_find_a_needle_that_no_sample_leads_to(monkeypatch):
    def needle(x):
        peak = normal_logdensity((x - 1.4) / 0.1) + 4 * np.log(10)
        return jnp.logaddexp(normal_logdensity(x), peak)

    def share():
        race = race_of(needle, -np.abs(noise(5, 4)), 1000)
        return share_where(race, lambda x: np.abs(x - 1.4).max(axis=1) < 0.5), log_total(
            race.candidates
        )

    np.testing.assert_allclose(share(), [0.5, np.log(2 * (2 * np.pi) ** 2)], atol=0.05)
    monkeypatch.setattr(racing, "PROPOSERS", (admit_seeds,))
    assert share()[0] < 0.4


def test_a_peak_that_the_race_has_lost_is_raced_again():
    target = Mixture(3, weights=(0.997, 0.003))
    context, sources = setting(target.logdensity, target.centres)
    race = finished_race(context, sources)
    assert recover_modes(context, race).candidates == race.candidates
    heavy = max(race.candidates, key=lambda candidate: candidate.mass.estimate)
    restored = racing.run_race(context, race.having([heavy]))
    assert np.exp(log_shares(restored.candidates)) == pytest.approx([0.997, 0.003], abs=0.001)


def test_a_staircase_keeps_a_long_step():
    race = race_of(lambda x: normal_logdensity(x / 2) - jnp.floor(3 * jnp.abs(x[0])), noise(1, 2))
    assert min(candidate.step_size for candidate in race.candidates) > 0.2


def funnel(x, log_scale_prior):
    effects = normal_logdensity(x[1:] / jnp.exp(x[0])) - (SIZE - 1) * x[0]
    return log_scale_prior(x[0]) + effects


def test_chains_that_start_deep_in_a_neck_are_given_up_for_its_body():
    def prior(v):  # a body, and an almost empty neck
        return jnp.logaddexp(normal_logdensity(v / 0.3), v - jnp.exp(v) - 12)

    samples = noise(16, SIZE) * np.repeat([1, np.exp(-6)], 8)[:, None]
    samples[:, 0] = np.repeat([0, -6], 8)
    context, sources = setting(lambda x: funnel(x, prior), samples, 1000)
    race = finished_race(context, sources)
    assert min(candidate.gaussian.mean[0] for candidate in race.candidates) > -2


def test_a_curved_mode_is_cut_and_a_straight_one_is_not(monkeypatch):
    # Surprises along the curve may use up the budget before any cut has its turn.
    monkeypatch.setattr(racing, "PROPOSERS", (admit_seeds, split_regions))

    def kinds(bend):
        race = race_of(
            lambda x: normal_logdensity(jnp.stack([x[0], 8 * (x[1] - bend * x[0] ** 2)])),
            noise(9, 2),
        )
        return {candidate.kind for candidate in race.candidates}

    assert (kinds(0), kinds(1)) == ({Kind.PEAK}, {Kind.PIECE})


def test_cuts_that_fit_worse_are_undone_and_not_tried_again(monkeypatch):
    monkeypatch.setattr(racing, "PROPOSERS", (admit_seeds,))
    context, sources = setting(
        lambda x: normal_logdensity(jnp.stack([x[0], 8 * (x[1] - x[0] ** 2)])), noise(9, 2)
    )
    race = finished_race(context, sources)
    cut = split_regions(context, race)

    def judged(overlap):
        mass = Mass(0.0, 0.0, 0.0, overlap)
        return without_harmful_cuts(
            cut.having([dataclasses.replace(own, mass=mass) for own in cut.candidates])
        )

    assert {own.kind for own in judged(0.9).candidates} == {Kind.PIECE}
    undone = judged(0.0)
    assert undone.candidates == race.candidates and not undone.uncut
    assert split_regions(context, undone) is undone


@pytest.mark.parametrize(("stiffness", "is_shortened"), [(0.0, False), (30.0, True)])
def test_steps_are_shortened_only_if_they_diverge(stiffness, is_shortened):
    stiffness = np.array([stiffness])

    def logdensity(x):
        return normal_logdensity(x) - jnp.sum(stiffness * jnp.maximum(x[0] - 2, 0) ** 4)

    context, sources = setting(logdensity, noise(5, 2), 1000)
    race = finished_race(context, sources)
    sampler, *_ = tune(context, race, PLAN)
    assert (sampler.regions[0].step_size < race.candidates[0].step_size) == is_shortened


@pytest.mark.parametrize(("depth", "is_pooled"), [(1.0, True), (8.0, False)])
def test_one_region_takes_over_only_where_chains_cross_between_peaks_unaided(
    monkeypatch, depth, is_pooled
):
    turn, depth = np.linalg.qr(noise(6, 6))[0], np.array([depth])

    def logdensity(x):
        return normal_logdensity(x / 2) + jnp.sum(depth * jnp.cos(3 * x @ turn))

    context, sources = setting(logdensity, 2 * noise(40, 6), 10)
    race = finished_race(context, sources)
    context = setting(logdensity, race.samples, 1000)[0]
    hopeless = [dataclasses.replace(c, mass=c.mass._replace(overlap=0.0)) for c in race.candidates]
    # So short a race may have admitted no more than these.
    monkeypatch.setattr(thresholds, "MANY_REGIONS", thresholds.ALWAYS_RACED)
    whole = pooled(context, race.having(hopeless))
    assert (whole is not None) == is_pooled
    if is_pooled:
        _, report = freeze(context, whole, whole.candidates, 1, PLAN)
        assert f"{len(hopeless)} have no region of their own" in str(warm_up_doubts(report))
    else:
        assert pooled(context, race) is None and len(race.candidates) >= thresholds.MANY_REGIONS


@pytest.mark.parametrize(("own_share", "bound"), [(0.9, 0.001), (1.0, 1.0)])
def test_a_loose_bound_is_doubted_only_where_no_other_region_borders(own_share, bound):
    target = Mixture(4, weights=(0.999, 0.001))
    context, sources = setting(target.logdensity, target.centres)
    race = finished_race(context, sources)
    heavy, light = sorted(race.candidates, key=lambda candidate: -candidate.mass.estimate)
    light = dataclasses.replace(light, mass=light.mass._replace(upper=50.0), own_share=own_share)
    _, report = freeze(context, race, [heavy, light], 1, Plan(16, 1000, None, None))
    assert report.mode_bounds[report.modes[1]] == pytest.approx(bound, rel=0.2)


def test_a_costly_density_gets_cheaper_draws():
    def cost(rows):
        data = np.zeros(rows, np.float32)
        target = lambda x: normal_logdensity(x) + jnp.mean(jax.nn.softplus(data * x[0]))  # noqa: E731
        context, sources = setting(target, noise(2, 3), 100)
        return tune(context, finished_race(context, sources), PLAN)[0].moves.cost

    assert cost(20_000) < 0.7 * cost(1)


@pytest.mark.parametrize(
    ("estimate", "upper", "age", "is_steady"),
    [(-12, -10, 4, True), (-12, -1, 4, False), (-12, -1, 8, True), (-60, -10, 4, False)],
)
def test_a_loose_bound_earns_a_few_more_windows(estimate, upper, age, is_steady):
    target = Mixture(10, weights=[0.7, 0.3])
    context, sources = setting(target.logdensity, target.centres)
    heavy, light = finished_race(context, sources).candidates
    total = heavy.mass.estimate
    mass = light.mass._replace(estimate=total + estimate, upper=total + upper)
    light = dataclasses.replace(light, mass=mass, age=age, log_share_bound=upper)
    gradients = context.evaluator.values_and_gradients(light.draws.points)[1]
    assert refit(context, light, gradients, [heavy, light]).is_steady == is_steady


def test_a_piece_that_has_no_mass_yet_does_not_hide_a_loose_bound():
    target = Mixture(10, weights=[0.7, 0.3])
    context, sources = setting(target.logdensity, target.centres)
    heavy, light = finished_race(context, sources).candidates
    total = heavy.mass.estimate
    mass = light.mass._replace(estimate=total - 8, upper=total - 4)
    light = dataclasses.replace(light, mass=mass, age=4, log_share_bound=np.log(5e-4))
    piece = Candidate(Kind.PIECE, heavy.gaussian, heavy.starts, heavy.step_size)
    gradients = context.evaluator.values_and_gradients(light.draws.points)[1]
    assert not refit(context, light, gradients, [heavy, light, piece]).is_steady


@pytest.mark.parametrize(("slack", "is_steady"), [(0.2, True), (40, False)])
def test_a_region_is_light_only_beside_mass_that_has_been_shown(slack, is_steady):
    target = Mixture(10, weights=[0.7, 0.3])
    context, sources = setting(target.logdensity, target.centres)
    rival, own = finished_race(context, sources).candidates
    mass = rival.mass._replace(estimate=20.0, lower=20.0 - slack)
    too_wide = dataclasses.replace(own.gaussian, scales=3 * own.gaussian.scales)
    own = dataclasses.replace(own, gaussian=too_wide, age=3, own_share=0.95)
    gradients = context.evaluator.values_and_gradients(own.draws.points)[1]
    rivals = [dataclasses.replace(rival, mass=mass), own]
    assert refit(context, own, gradients, rivals).is_steady == is_steady


@pytest.mark.parametrize(
    ("size", "seed", "are_optima"), [(2, 0, False), (5, 0, False), (2, 3, True), (4, 1, True)]
)
def test_a_mode_whose_peak_is_in_a_corner_keeps_its_mass(size, seed, are_optima):
    target = Mixture(size, "bounded", weights=(8, 5, 3, 2, 1, 1), seed=seed)
    samples = target.approximate(24 if are_optima else 300, seed)
    if are_optima:
        samples = climb(setting(target.logdensity, samples)[0].evaluator, samples, 300).points
    race = race_of(target.logdensity, samples, 1000)
    modes = range(len(target.weights))
    shares = np.array([share_where(race, lambda x, k=k: target.membership(x)[:, k]) for k in modes])
    # A light mode gets only a rough fit, and needs no more than a fair share of the jumps.
    assert np.all(shares > target.weights / 3)
    assert np.abs(shares - target.weights).sum() / 2 < 0.1


@pytest.mark.thorough
@pytest.mark.parametrize(("ripple", "count"), [(0, 1), (3, 3)])
def test_the_pieces_of_a_ring_are_one_mode_unless_valleys_part_them(ripple, count):
    def ring(x):
        ripples = ripple * jnp.cos(3 * jnp.arctan2(x[1], x[0]) + 1)
        return ripples - 50 * (jnp.linalg.norm(x[:2]) - 5) ** 2 + normal_logdensity(x[2:])

    context, sources = setting(ring, 4 * noise(64, 12))
    race = finished_race(context, sources)
    assert len(race.candidates) > 2
    assert len(freeze(context, race, race.candidates, 1, PLAN)[1].hits) == count


def test_chains_with_a_hopeless_fit_in_many_dimensions_may_leave_their_region():
    context, _ = setting(normal_logdensity, noise(2, 100))
    centres, hopeless = np.outer([0, 3], np.ones(100)), Mass(0.0, 0.0, 0.0, 0.0)
    seeds = [Seed.at(point, normal_logdensity(point), np.ones(100)) for point in centres]
    candidates = [dataclasses.replace(Candidate.of(s, Fold()), mass=hopeless) for s in seeds]
    [(far, _)] = sample_window(context, Fold(), candidates, [1], 40)
    assert abs(far.draws.points.mean()) < 0.1  # its region ends at 1.5


@pytest.mark.parametrize(
    ("place", "width", "is_new"), [(0.5, 1, False), (0, 0.01, True), (9, 1, True)]
)
def test_a_peak_that_chains_already_reach_is_not_raced(place, width, is_new):
    def logdensity(x):
        return jnp.logaddexp(normal_logdensity(x), normal_logdensity(x - 9))

    context, _ = setting(logdensity, noise(2, 4))
    holder = Candidate.of(Seed.at(np.zeros(4), 0.0, np.ones(4)), Fold())
    seed = Seed.at(np.full(4, place), float(logdensity(np.full(4, place))), np.full(4, width))
    assert _is_reached(context, seed, [holder]) != is_new


def test_a_light_mode_that_was_hit_once_is_a_doubt_if_the_budget_is_spent():
    def logdensity(x):
        return jnp.logaddexp(normal_logdensity(x - 6), normal_logdensity(x + 6) + np.log(0.025))

    def with_hits(seed):
        return dataclasses.replace(seed, hits=1 if seed.point[0] < 0 else 100)

    context, sources = setting(logdensity, np.array([[6.0, 6], [-6, -6]]))
    race = finished_race(context, sources)
    seeds = list(map(with_hits, race.found.seeds))
    race = dataclasses.replace(
        race, found=dataclasses.replace(race.found, seeds=seeds, num_starts=99)
    )
    candidates = [dataclasses.replace(own, seed=None) for own in race.candidates]
    assert freeze(context, race, candidates, 2, PLAN)[1].search.is_complete
    context.evaluator.counts["race"] += context.budget.total
    assert not freeze(context, race, candidates, 2, PLAN)[1].search.is_complete
