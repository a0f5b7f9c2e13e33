"""Checks that need a process of their own, since devices are fixed when JAX starts."""

import functools
import re
import sys

import jax
import jaxlib._jax
import numpy as np
import pytest
from jax.sharding import NamedSharding

import gamcmc_jax as gam
from gamcmc_jax._chains import loop
from gamcmc_jax._chains.devices import BY_CHAIN, chain_mesh, to_host
from tests.invariance import TwoModes, assert_invariant, measure_drift
from tests.sampling.checks import assert_mean, assert_same_run
from tests.sampling.wells import NAME, SAMPLES, logdensity

EXCHANGE = re.compile("all-reduce|all-gather|all-to-all|collective-|reduce-scatter")


def check_sample(folder):
    calls, advance = [], loop.advance
    loop.advance = lambda *arguments: calls.append(arguments) or advance(*arguments)
    run = functools.partial(gam.sample, jax.random.key(0), logdensity, SAMPLES)
    result = run(400, devices=jax.devices())
    loop.advance = advance

    assert result.warnings == []
    assert_mean(result.draws[NAME] > 0, 0.25, 0.005)
    assert_mean((result.draws["w"] - 1) ** 2, 4, 0.1)
    assert len(np.unique(result.draws[NAME][:, -1])) == 64

    positions = calls[-1][2].position
    assert positions.addressable_shards[0].data.shape == (64 // jax.device_count(), 3)
    assert not EXCHANGE.search(advance.lower(*calls[-1]).compile().as_text())
    assert EXCHANGE.search(jax.jit(jax.numpy.sum).lower(positions).compile().as_text())

    path = f"{folder}/run.gam"
    run(155, devices=jax.devices(), checkpoint=path)
    to_host(positions)  # so that no process reads before the first has written
    assert_same_run(gam.resume(gam.load(path), logdensity, 245, devices=jax.devices()), result)
    with pytest.raises(ValueError, match="Use 32 chains"):
        run(num_chains=31, devices=jax.devices())
    if jax.process_count() > 1:
        with pytest.raises(ValueError, match="different results"):
            gam.resume(result, logdensity, 10 + jax.process_index(), devices=jax.devices())
    return result


def check_run_chains():
    import blackjax  # which starts JAX's backend

    target, key = TwoModes(2), jax.random.key(0)
    graph = gam.build_graph(target.poor_samples(), target.logdensity)
    baseline = blackjax.normal_random_walk(target.logdensity, 0.5)
    algorithm = gam.accelerate(baseline, target.logdensity, graph, gam.gaussian_relaxation())
    before = target.exact(10_000).astype(np.float32)
    draws, _ = gam.run_chains(key, algorithm, before, 30, devices=jax.devices())
    assert len(draws.sharding.device_set) == jax.device_count()
    assert_invariant(measure_drift(target, before, to_host(draws)[:, -1]))

    sharding = NamedSharding(chain_mesh(jax.devices()), BY_CHAIN)
    spread = jax.make_array_from_callback(before.shape, sharding, before.__getitem__)
    again, _ = gam.run_chains(key, algorithm, spread, 30)
    assert again.sharding == draws.sharding
    np.testing.assert_array_equal(to_host(again), to_host(draws))
    with pytest.raises(ValueError, match="shared equally"):
        gam.run_chains(key, algorithm, before[:7], 30, devices=jax.devices())


def join(port, process):
    # Gloo would otherwise listen on whatever address the host's name has.
    make = jaxlib._jax.make_gloo_tcp_collectives
    jaxlib._jax.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, process, cluster_detection_method="deactivate", coordinator_bind_address=address
    )


if __name__ == "__main__":
    folder, *cluster = sys.argv[1:]
    if cluster:
        join(*map(int, cluster))
    else:
        jax.config.update("jax_num_cpu_devices", 4)
    check_run_chains()
    np.save(f"{folder}/{jax.process_index()}.npy", check_sample(folder).draws["w"])
    print(jax.device_count(), "devices")
