"""With default settings, is each posterior right, warned of, or silently wrong?"""

import argparse
import collections

import jax

from benchmarks.trust import PROBLEMS
from benchmarks.trust.problem import answers
from benchmarks.trust.verdict import judge, run


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trust", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(PROBLEMS)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PROBLEMS):
        parser.error(f"no such posterior: {', '.join(sorted(unknown))}")

    tally = collections.Counter()
    print("posterior       seed  verdict         least ESS  worst error, in standard errors")
    for name in arguments.names or PROBLEMS:
        problem = PROBLEMS[name]()
        truth = answers(problem)
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            verdict = judge(problem, truth, run(problem, seed))
            tally[verdict.label] += 1
            worst = f"{verdict.scores[verdict.worst]:+.1f} for {verdict.worst}"
            print(f"{name:15} {seed:4}  {verdict.label:15} {verdict.least_ess:9.0f}  {worst}")
            for message in verdict.warnings:
                print(f"{'':22}{message.split('. ')[0]}")
            print(end="", flush=True)
        jax.clear_caches()  # each compiled program holds memory maps, and those are limited
    print("; ".join(f"{label}: {count}" for label, count in tally.most_common()))


if __name__ == "__main__":
    main()
