"""The period of a planet of K2-24: a posterior with dozens of peaks, and an exact answer.

Pass a CSV file of time in days, radial velocity and its error in m/s, with one header row. The
data are from Petigura et al. (2016), as distributed with RadVel.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import gamcmc_jax as gam
from benchmarks.report import evidence_line
from benchmarks.timing import seconds

BANDS = np.array([2, 12, 17, 28, 100])  # days


def period(unbounded):
    return 2 * 50 ** jax.nn.sigmoid(unbounded)


def make_logdensity(times, velocities, errors):
    """One circular orbit, with a log-uniform period, N(0, 10²) amplitudes and log-normal jitter."""

    def logdensity(x):
        unbounded, amplitudes, log_jitter = x[0], x[1:4], x[4]
        phases = 2 * np.pi * times / period(unbounded)
        fitted = amplitudes[0] * jnp.cos(phases) + amplitudes[1] * jnp.sin(phases) + amplitudes[2]
        variances = errors**2 + jnp.exp(2 * log_jitter)
        misfit = jnp.sum((velocities - fitted) ** 2 / variances + jnp.log(variances))
        prior = jax.nn.log_sigmoid(unbounded) + jax.nn.log_sigmoid(-unbounded)
        return prior - (misfit + amplitudes @ amplitudes / 100 + (log_jitter - 1) ** 2) / 2

    return logdensity


def exact_answers(times, velocities, errors):
    """The bands' masses, and the log of the density's integral.

    The amplitudes integrate out in closed form; period and jitter go on a grid.
    """
    periods = np.geomspace(2, 100, 20_000)
    phases = 2 * np.pi * times / periods[:, None]
    design = np.stack([np.cos(phases), np.sin(phases), np.ones_like(phases)], axis=1)
    heights, (log_jitters, spacing) = [], np.linspace(-2, 4, 61, retstep=True)
    for log_jitter in log_jitters:
        variances = errors**2 + np.exp(2 * log_jitter)
        precision = design / variances @ design.mT + np.eye(3) / 100
        pull = design @ (velocities / variances)
        explained = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=1)
        rest = np.sum(velocities**2 / variances + np.log(variances)) + (log_jitter - 1) ** 2
        heights.append((explained - np.linalg.slogdet(precision)[1] - rest) / 2)
    masses = np.exp(heights - np.max(heights)).sum(axis=0)
    log_integral = np.max(heights) + np.log(masses.mean() * spacing * (2 * np.pi) ** 1.5)
    return np.histogram(periods, BANDS, weights=masses / masses.sum())[0], log_integral


def estimate(logdensity, seed):
    rng = np.random.default_rng(seed)
    prior = [rng.logistic(size=200), rng.normal(0, 10, (200, 3)), rng.normal(1, 1, 200)]
    starts = gam.find_modes(logdensity, np.column_stack(prior))
    result = gam.sample(jax.random.key(seed), logdensity, starts)
    periods = period(result.draws[..., 0])
    return np.histogram(periods, BANDS)[0] / periods.size, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    times, velocities, errors = np.loadtxt(parser.parse_args().path, delimiter=",", skiprows=1).T
    data = times - times.mean(), velocities, errors
    (exact, log_integral), logdensity = exact_answers(*data), make_logdensity(*data)
    print("exact masses:", exact.round(4))
    evidences = []
    for seed in range(20):
        elapsed, (masses, result) = seconds(lambda seed=seed: estimate(logdensity, seed))
        evidences.append(result.log_evidence())
        print(
            f"seed {seed}: worst error {np.abs(masses - exact).max():.4f}, in {elapsed:.0f} s, "
            f"with {len(result.warnings)} warnings",
            flush=True,
        )
    print("log evidence:", evidence_line(evidences, log_integral))


if __name__ == "__main__":
    main()
