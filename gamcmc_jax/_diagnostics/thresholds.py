"""The numbers that decide when a run stops and what it is warned of, each with its reason.

The share of the mass that `MATTERS` is the warm-up's too, and stands with its thresholds.
"""

# Mixing. A run with a target is never asked for more than that target asks.
MIN_ESS = 400  # below this, estimates of R-hat and of the ESS are themselves unreliable
MAX_RHAT = 1.05  # R-hat² is about 1 + 1/(ESS of half a chain), so 1.01 would flag short chains
SECONDARY_SHARE = 0.5  # of a target, for the tails and the log density, which mix more slowly

# The weights of modes and wells.
MAX_WEIGHT_ERROR = 0.02  # a standard error, unless a small target allows more
WEIGHT_ESS_SHARE = 0.25  # of the least ESS; enough to trust that standard error
MIN_ENTRIES = 20  # fewer visits can't show how long a visit lasts
AMPLE_ENTRIES = 100  # with these, the draws' weight for a mode overrules the warm-up's bound
BOUND_EXCESS = 2  # a bound within this factor of a mode's weight agrees with it
MIN_SWITCH_RATE = 0.01  # of the rate of independent draws; below it, chains are all but frozen

# Divergences.
MAX_DIVERGENT = 0.01  # steps vary in size, so a few at the largest leave no ground unreached
MIN_REPEATS = 10  # fewer divergences in a row may be chance
REPEAT_SHARE = 0.25  # of all divergences; as many in a row show a place where chains stick
MIN_SHIFT = 0.5  # standard deviations; divergent draws that stand out less point nowhere
NECK_SHARE = 0.1  # of the draws: far enough out to show a neck, and enough to measure its width
NECK_WIDTH = 0.7  # of the usual; a shared mean keeps the terms of a real neck nearly this wide
DIVERGENCE_DRAWS = 2048  # give those shifts and widths to within a few percent

# Mass that nothing pointed to.
MAX_UNFORESEEN = 0.15  # of the mass; a mode this heavy was found by luck, so there may be more
MAX_STRAYS = 0.002  # of the draws; local moves seldom cross a valley, so these understate the mass
STRAY_VALLEY = 3  # in log density; shallower dips occur within one mode

# The audit.
MAX_WEIGHED = 4  # peaks; each takes chains of its own, and one is enough for a warning
WEIGHING_WINDOWS = 5  # the most; a mass that is clear ends them sooner
SHORTFALL = 4.0  # how many times too few draws a peak must have; its mass is known only roughly
MIN_EXPECTED = 20  # draws, below which having none says nothing

# Rounding.
MAX_ROUNDING = 0.1  # in standard deviations or in log density; less hardly shifts an accept rate
ROUNDED_QUANTILE = 0.95  # of the draws; the furthest of a heavy tail always round coarsely
NOISE_STEP = 0.3  # standard deviations; over so short a step, gradients predict the change
NOISE_QUANTILE = 0.8  # of those predictions' errors; the worst are from curvature
MAX_CUT = 0.003  # of the draws; less mass lost to overflow or a clip is below Monte Carlo error
FAIR_QUANTILE = 0.01  # of the draws' log densities; a lower point has no mass to lose
CLIP_OFFSETS = (-4.0, -2.0, 0.0, 2.0, 4.0)  # logits; further in, the sigmoid's own bend shows
MAX_KINK = 0.2  # in second differences there: a power of 0.1 in the distance to the edge

# What each check may spend: its cost for each point, and the fewest and the most points.
FORESIGHT_CLIMBS = (100, 32, 1024)
STRAY_PROBES = (4, 1024, 4096)
ROUNDING_PROBES = (40, 128, 1024)
CLIP_PROBES = 4  # draws, for each coordinate that reaches its clip

# The evidence.
MIN_OVERLAP = 0.03  # with less, a handful of draws carry the bridge
MAX_EVIDENCE_ERROR = 0.1  # beyond this, the delta method understates it

# Stopping at a target.
ESS_PER_CHAIN = 125  # R-hat is about 1 + 1/this, once the chains agree
ESS_MARGIN = 1.02  # so that other estimates of the same ESS also reach the target
RHAT_SLACK = 1.25  # times the excess over 1 that agreeing chains have at the target
RHAT_BOUNDS = (1.01, 1.04)  # from the usual bound to just inside `MAX_RHAT`
RHAT_MARGIN = 0.0002  # so that other estimates of R-hat also keep the bound
AMPLE_NEED = 0.4  # with over twice the target, the largest of many R-hats is high by chance
AMPLE_RHAT = 1.02  # and then need only keep this bound
MIN_DRAWS = 100  # for each chain; fewer can't show its autocorrelation
GROWTH = (1.1, 2.0)  # between checks: less would check too often, and more would overshoot
WORST_ESS = 0.01  # for each draw; a run that does worse than this gives up
MAX_DRAWS = 10**7  # for each chain, so that its steps can be counted in 32 bits
HOPELESS_NEED = 4  # times the most draws allowed; no error in an ESS is that large
HOPELESS_AFTER = (0.2, 2000)  # a share of those draws and a count; earlier, a poor ESS is noise
MIN_VARIATION = 1e-5  # of its size; a site that varies less is constant but for rounding
SITE_BYTES = 2e8  # of deterministic sites that are computed only to judge their mixing

# A fresh start.
FRESH_START_SHARE = 0.25  # of `max_seconds`; later, a second warm-up and run would not fit


def far_distance(size: int) -> float:
    """Return the distance, in standard deviations, that is thrice any Gaussian draw's."""
    return 3 * (size**0.5 + 3)
