"""Posteriors of many kinds, each with an answer that owes nothing to the sampler."""

from benchmarks.trust import geometry, hierarchies, nonlinear, regressions, series

PROBLEMS = {
    name: build
    for family in (nonlinear, series, regressions, hierarchies, geometry)
    for name, build in family.PROBLEMS.items()
}
