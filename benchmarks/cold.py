"""A default run from a cold process, split into its parts, beside NumPyro's NUTS.

The target is the Gaussian mixture with p = 10. NUTS has 4 chains of 1,000 + 1,000 and no progress
bar, under each of its chain methods. Times include imports, and are medians over the rounds.
"""

import collections
import statistics
import time

from benchmarks.timing import in_new_process

ROUNDS = 3
CHAIN_METHODS = ("sequential", "vectorized", "parallel")


class Clock:
    """Wall time by stage, with JAX's tracing and compiling taken out of each."""

    def __init__(self):
        self.start = self.last = time.perf_counter()
        self.stages, self.spans, self.compilations = collections.Counter(), [], 0

    def listen(self, event, start, end, **_):
        if event.startswith("/jax/core/compile/"):
            self.spans.append((start, end))
            self.compilations += "backend_compile" in event

    def end_stage(self, name):
        compiling, reached = 0.0, 0.0
        for start, end in sorted(self.spans):  # traces nest
            compiling += max(0.0, end - max(start, reached))
            reached = max(reached, end)
        now = time.perf_counter()
        self.stages.update({name: now - self.last - compiling, "compilation": compiling})
        self.last, self.spans = now, []


def ours(seed):
    clock = Clock()
    import jax

    import gamcmc_jax as gam
    from benchmarks.targets import Mixture
    from gamcmc_jax._sampling import drawing, sample

    def ends_stage(name, function):
        return lambda *arguments: clock.end_stage(name) or function(*arguments)

    jax.monitoring.register_event_time_span_listener(clock.listen)
    sample.finish = ends_stage("warm-up", sample.finish)
    drawing._doubts = ends_stage("sampling", drawing._doubts)
    clock.end_stage("imports")

    def run(seed):
        target = Mixture(10, seed=seed)
        gam.sample(jax.random.key(seed), target.logdensity, target.approximate(300, seed))
        clock.end_stage("checks")

    run(seed)
    report = {**clock.stages, "total": clock.last - clock.start}
    start, clock.compilations = clock.last, 0
    run(seed + ROUNDS)
    return report | {"second call": clock.last - start, "its compilations": clock.compilations}


def nuts(seed, chain_method):
    start = time.perf_counter()
    import jax
    import numpyro
    from numpyro.infer import MCMC, NUTS

    from benchmarks.targets import Mixture

    if chain_method == "parallel":
        numpyro.set_host_device_count(4)
    target = Mixture(10, seed=seed)
    kernel = NUTS(potential_fn=lambda x: -target.logdensity(x))
    settings = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(kernel, chain_method=chain_method, progress_bar=False, **settings)
    mcmc.run(jax.random.key(seed), init_params=jax.numpy.asarray(target.approximate(4, seed)))
    jax.block_until_ready(mcmc.get_samples())
    return time.perf_counter() - start


def main():
    runs, peers = [], collections.defaultdict(list)
    for seed in range(ROUNDS):
        runs.append(in_new_process(ours, seed))
        for method in CHAIN_METHODS:
            peers[method].append(in_new_process(nuts, seed, method))
    for name in runs[0]:
        print(f"{name:17} {statistics.median(run[name] for run in runs):5.1f}")
    for method, times in peers.items():
        ratios = [run["total"] / peer for run, peer in zip(runs, times, strict=True)]
        print(
            f"NUTS, {method:11} {statistics.median(times):5.1f}  ours over that: "
            f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        )


if __name__ == "__main__":
    main()
