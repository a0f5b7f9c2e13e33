"""The thresholds that decide what the warm-up does, each with its reason.

They affect speed and what is found, and never the exactness of the frozen sampler.
Those that many steps share come first, and then each step's own, in the order of a warm-up.
A triple for `Budget.afford` is the cost of one thing in evaluations, and the fewest and the most.
"""

# Work. Seconds are nominal (see `cost`), and each figure is for one unit of `num_warmup`.
BUDGET_SECONDS = 0.03  # the whole warm-up; most need a tenth of it
BUDGET_EVALUATIONS = (300, 6000)  # the least lets a costly density tune 8 chains of long paths
ALLOWANCE_SECONDS = 0.001  # one precaution, which an ordinary model should hardly notice
ALLOWANCE_EVALUATIONS = (2, 200)
SEARCH_SHARE = 0.4  # of the budget, so that what is found can still be fitted
TUNING_SHARE = 0.25  # of what the run would cost as it stands; better mixing seldom saves more
MIN_TRIAL_GAIN = 1.15  # a short trial's efficiency is no surer than this

# Mass, as shares of the whole.
NEGLIGIBLE = 1e-4  # the most that one round may drop, in all: below any run's Monte Carlo error
LIGHT = 1e-3  # a region below this needs no good fit
MATTERS = 0.01  # new mass of this size keeps the search going, and is warned of if it is missed
FRINGE_SHARE = 0.05  # chains from its neighbours reach whatever a region below this holds
MAX_HIT_ONCE = 0.05  # by Good and Turing's rule, about as much again may be unseen

# Differences in log density.
MAX_DIP = 0.5  # chains cross a valley this shallow unaided
MIN_PROMINENCE = 0.7  # a mode's peak is twice as dense as its highest pass
SURPRISE = 2.0  # above what the regions predict; skew alone seldom gives as much
FAR_EXCESS = 6.0  # the same; skew alone leaves next to no mass so far above
COPY_VALLEY = 2.0  # folding cuts a mode in two, which pays only where the cut holds little mass
NEAR_SYMMETRY = 6.0  # copies further apart than this differ too much to share regions
LABEL_VALLEY = 5.0  # chains that switch one block at a time still cross this many times in a run
MAX_UNDERWEIGHT = 3.0  # the most by which the reference copy may understate a heavy peak's share
WELL_DEPTH = 11.0  # a well this far below the best peak holds negligible mass
NEAR_PEAK = 9.0  # a squared slope, for each width: within three widths of a Gaussian's top

# Blocks and angles.
ANGLE_WIDTH = 1.5  # the most; along a shallow angle, probes find no bend and say far more
MAX_WELLS = 32  # of one block; every step compares a position with each
UNUSED_WELL_SHARE = 0.005  # a well that no trial used must still be proposed
WELL_GAP = 3.0  # widths, between the wells of one coordinate

# Local moves.
TARGET_REJECTION = 0.15  # below the optimum for a Gaussian, to leave room for stiff corners
DISCONTINUITY_LENIENCY = 0.2  # no step size avoids a jump in log Π, so aim as a random walk would
MAX_DIVERGENT_SHARE = 0.002  # the share of trajectories that may diverge before steps are halved
MAX_LEAPFROG_STEPS = 128  # a posterior that needs more needs other coordinates
TRAJECTORY = 3.0  # in a region's own units, lengths uniform up to here leave a Gaussian draw fresh

# The work in one draw.
LONG_RUN_SECONDS = 4.0  # nominal; a longer run makes each draw cheaper
CHEAP_DRAW_ESS = 0.15  # which still leaves each default chain enough for a sound R-hat
KEPT_DRAW_ESS = 0.1  # with a target, draws that are worth less than this are always thinned
FRESH_DRAW_ESS = 1.5  # that the steps of a draw are worth, unless the regions fit closely
CLOSE_OVERLAP = 0.97  # as for an ordinary regression, which has no corners to linger in

# Levels, in the schedule of windows.
PIECE_LEVEL = 2  # a piece starts from draws of its mode, so it needs no short windows to get there
# At which a series is offered drivers: soon, since its chains may only sink down its neck; and
# again, since the first fit may have been made far from the mass.
SERIES_LEVELS = (2, 5)
POOL_LEVEL = 4  # by which a Gaussian fits any mode that it can

# Fits.
HOPELESS_OVERLAP = 0.15  # a lone region that fits worse than this gets no jumps
GOOD_MISFIT = 0.3  # the sd of log Π − log q, at which four fifths of jumps are accepted
GOOD_OVERLAP = 0.9  # a region that fits this well is not cut
POOR_OVERLAP = 0.75  # and one that fits worse than this slows jumps enough to start cutting
MAX_SPLIT_SIZE = 64  # beyond this dimension, pieces need more draws than they are worth
PLATEAU = 0.8  # a window that leaves this share of the Fisher divergence has stopped paying
MIN_WINDOW_ESS = 40  # fewer effective draws can't show that chains have settled
MAX_ROUNDING_ERROR = 0.1  # standard deviations; more would distort a region's mass
GOOD_ESS = 0.35  # for each step; costlier moves are not tried beyond this
MANY_REGIONS = 8  # fewer are quick to fit one by one
MAX_DENSE_SIZE = 400  # beyond this dimension, dense shapes are a last resort
CRAMPED_MISFIT = 1.5  # a shape that uses all its rank and still fits this badly needs more
DENSE_PENALTY = 1.3  # in many dimensions a dense shape slows every step, so it must fit better
LOW_RANK_ROUNDS = 8  # of fitting scales and directions by turns; each goes on from the last fit
DRAWS_PER_EFFECTIVE = 3  # assumed in a window, to judge whether draws contradict a fit
MASS_SLACK = 3.0  # in log mass, between a bound and the noisy estimate that it comes from

# The budget.
MIN_WARMUP = 20  # less can't fit even a Gaussian
ROUNDS_OF_STARTS = 8  # so that a larger search does not starve the rest

# Starting from an earlier run.
REFIT_CARE = 0.15  # of each precaution; the earlier run took them in full, on nearly this density
CHANGE_PROBES = 128  # draws, which give the spread of the change to within about a tenth
PROVEN_SHIFT = 0.25  # of the mass; if more moves between regions, the jumps are tried again
PROVEN_GROWTH = 1.5  # of step sizes: beyond their noise, and short of an undone halving
RECLIMBED_SAMPLES = (8, 256)  # most lead to the earlier peaks; the rest may still be surprises
KEPT_SAMPLES = 256  # of the earlier run's own, so that a series of refits does not pile them up

# Choosing a map.
MAP_STARTS = 16  # of each kind; a map climbs only from the best few
MAP_CLIMBS = 4  # a map needs one good peak, and the search finds the rest
MAP_CLIMB_STEPS = 40  # the map changes after each climb, so none need finish
MAP_CLIMB_ROUNDS = (2, 6)  # the least and the most; they end when the peak stays where it was
MAP_SETTLED = 4.0  # conditional sds, along the coordinate that moved furthest; chains do the rest
SCATTERED_POINTS = 64  # around a peak, which stand in for draws
MAP_CHAINS = (8, 32)  # more of a cheap density cost no more time
MAP_WINDOWS = (10, 14, 20, 20, 20, 20, 20, 20)  # steps; short, since each ends in a new map
SERIES_STIFFNESS = 4.0  # a series in the right basis has about half of this
GOOD_STIFFNESS = 2.5  # good maps leave about 2, so none would repay its compiling
FAILED_STIFFNESS = 8.0  # a map of sites that leaves this much is fitted again, from draws alone
MAP_DRIFT = 0.8  # sds; chance seldom moves a mean this far from one window to the next
CARRIED_DRAWS = 384  # each costs a gradient in the new coordinates
MIN_MAP_GAIN = 1.2  # fitted drivers must save this much, since they hold only near the mass
# As written, a centred hierarchy has no maximum, and searching down its neck costs this much more.
CENTRED_MAP_GAIN = 1 / 1.4
OVERHEAD_SECONDS = 2e-5  # for each evaluation, which hides a map's cost on a cheap density
DRIVER_EVALUATIONS = 20_000  # twice what fitting drivers takes; a shorter run can't repay that
DRIVER_SECONDS = 1.0  # nominal; the same for the host's work in that fit
MAX_MAP_HARM = 3.0  # times the stiffness, that a map for one mode may cost another
MAX_EARLIER_HARM = 1.4  # the same for its own mode's earlier draws; a sound map gives under 1.1
MIN_FUNNEL_GAIN = 0.05  # of log density; a map that gains less than this is all but linear

# A map from the model's sites.
MIN_SCALED_SIZE = 3  # a product of two numbers is a ridge, and no hierarchy
MAX_COUPLED_SITE = 64  # a larger site's factorisation would cost more than most densities
MAX_SITE_CONDITION = 20.0  # of a site's scaled curvature; below it, a diagonal serves
SITE_PROBES = 128  # gradients for each site, over which other rows' effects average out
SITE_PROBE_STEP = 0.3  # in z: well clear of rounding, and well within the mass

# Compressing heavy tails. A spread is half of the gap between a coordinate's quartiles.
MAX_COMPRESSED_SIZE = 256  # the test takes four evaluations for each coordinate
QUARTILE_DRAWS = 512
HEAVY_TAIL_DRAWS = 64  # from which a tail is weighed, since other coordinates may hide it from one
HEAVY_TAIL_REACH = (30.0, 200.0)  # spreads, between which the tail's power is measured
HEAVY_TAIL_POWERS = (1.25, 3.5)  # Cauchy's is 2. At 1 it is improper, and at 4 chains cope
MAX_COMPRESSED_SPREAD = 2.5  # in conditional widths; a coordinate on its own has about 0.7
COMPRESSION_SCALE = 1.5  # spreads, within which the map is all but linear

# A map from drivers.
SMALL_SHARE = 0.06  # of the largest leaf; one no larger is a driver without a test
SMALL_LEAF = (4, 12)  # coordinates: the sizes at which a leaf is always and at most that small
MAX_DRIVERS = 20  # each adds terms to every other coordinate
TESTED_DRIVERS = 4  # the most that each of the two tests may add
DRIVER_PROBES = 16  # random steps, whose spread gives each test its standard error
MIN_SCALE_EFFECT = 1.0  # the change in the sum of log precisions, for one sd of a driver
MIN_CENTRE_EFFECT = 2.0  # in a driver's conditional sds, when all others move by one of theirs
MIN_COUPLING = 0.05  # a coordinate's squared partial correlations, summed over its leaf
BASIS_SIZES = range(4, 2049)  # of a coupled leaf; a basis costs the square of this at each step
PROBE_PAIRS = 3  # for each setting of the drivers; the same for all, so that their noise cancels
MAX_SCALE_DRIVERS = 4  # on which the precisions may depend, since few settings fit them
MIN_DRIVER_EFFECT = 0.03  # on a log precision, over the range of the settings; less is noise
SETTING_REACH = (1.3, 10.0)  # in the draws' sds; chains that have yet to spread need the most
LOG_RANGE = 0.4  # the sd of log precision that the settings aim for
DEEP_SETTINGS = (3.0, 4.5, 6.0)  # sds of the other settings, to pin the map far down a neck
MAP_TESTS = 64  # points at which two maps are compared
MAX_REFIT_LOSS = 3.0  # of log density; a fit that is this much worse than the last is not taken

# The funnels of a small density.
MAX_FUNNEL_SIZE = 64  # each draw costs two gradients for each coordinate
MAX_NECK_SIZE = 256  # the same, where a neck has been seen and no other map serves
FUNNEL_POINTS = 32  # draws, of which some lie toward any neck
FUNNEL_AGREEMENT = 0.9  # of those draws, at which a scale must act the same way
# On a log precision, for one sd of a scale. Even a group with strong data narrows far down a neck.
MIN_FUNNEL_EFFECT = 0.02
MIN_FUNNEL_TOTAL = 0.5  # of those effects; each group of a plain funnel adds about 1.5
MAX_FUNNEL_EFFECT = 3.0  # at one draw; more comes from a kink or a valley
FUNNEL_COUPLING = 0.15  # a partial correlation; a centre that ignores less is still within a width

# Climbs.
CLIMB_STEPS = 100  # most climbs level off in half as many; the race finishes the rest
CLIMB_MEMORY = 8  # steps; L-BFGS gains little from more
STEPS_PER_SCALING = 50  # by then a climb has left the ground whose widths it measured
MAX_BACKTRACKS = 12  # each quarters the step, so these span seven powers of ten
MAX_STALLS = 3  # in a row; one may come from a stale curvature alone
CLIMB_TOLERANCE = 1e-3  # of log density; a smaller gain moves no weight
CLIMB_CHECKPOINTS = (0, 2, 4, 8, 16, 32, 64)  # steps; the ground changes fastest early on
CALLS_PER_STEP = 3  # on average, so that one point's backtracking can't hold up the rest
MIN_CLIMB_CALLS = 8  # even when late, so that no seed is a bare start
UNBOUNDED_FALL = 0.5  # in log density, over a few rounding errors; no smooth peak falls as fast
NOISE_POINTS = 32  # on a line of a few hundred rounding errors; noise may show at only a few
NOISE_DEPTH = 2.0  # in log density; smaller noise lifts no point far above the mass
NOISE_SHARE = 0.25  # of the range; the flanks of a very narrow peak are noisy too, but far less so

# Screening starts.
FIRST_SCREENING = 1 / 8  # of an allowance, since every small model pays it
SCREEN_ALLOWANCES = (1, 3)  # with several modes, and with a small basin among them
MIN_SCREENED_SIZE = 3  # in fewer dimensions, the usual starts and scans find narrow modes
MAX_SCREENED_SIZE = 32  # for the first; in more dimensions, hardly a start is in a narrow mode
LEAST_SCREENED_SPREAD = 0.4  # of the starts'; modes lie nearer the middle than the starts do
HEIGHT_BANDS = (4, 16)  # within each, one mode's steepness varies little with height
BAND_STARTS = 512  # of which one may be climbed from, at about the cost of screening them all
STEEP = 1.3  # times the band's ninth decile; few starts in one Gaussian mode are steeper

# Widths.
FINEST_RESOLUTION = 2.5e-19  # so that float32 holds the square of any width
WIDTH_ROUNDS = 16  # enough to cross all the scales that a float holds
AXIS_PROBE_SECONDS = 1e-4  # for one probe along every axis; gradients serve beyond this
WIDTH_PROBES = 3  # random steps; fewer would often cancel along some coordinate
WIDTH_REACH = 0.3  # of a width, so that a step in all coordinates at once stays near
WIDTH_TOLERANCE = 0.7  # of a log width; the race corrects a factor of two at once
FIRST_WIDTH = 0.03  # a guess must start low, or it may stop at the spacing between modes
TYPICAL_POINTS = (3, 15)  # a median needs three, and cheap densities afford more

# Paths between points.
# Uneven, so that they can't all land on a lattice of modes; the middle first, as most paths fail.
PATH_PROBES = (0.471, 0.236, 0.737, 0.113, 0.881, 0.611, 0.347, 0.041, 0.957)
WITNESSES = 384  # draws; few, so that a rare visit to a mode does not vouch for it
WITNESS_PATHS = 3  # draws from which a way to each point is sought, since the nearest may fail
RIDGE_HALVINGS = 4  # 16 chords follow a ridge round half a turn
RIDGE_STEPS = 8  # of a climb from a chord, which starts beside the ridge
RIDGE_DROP = 1.0  # in log density; peaks that differ by more lie on no level ridge
TOUCHING = 0.3  # widths; no valley fits in so short a gap
RIDGE_SHORTENING = 0.9  # a climb that leaves a chord longer than this went to one of its ends
STRAIGHT_LINKS = 3  # rounds of straight paths, before the costlier test for a ridge
RIDGE_LINKS = 2  # rounds of that test; a point that it fails by chance would pass for a new mode

# Seeds.
MEMBER_RANKS = (0.999, 0.5, 0.02)  # by log density; the lowest starts cross the most ground
MAX_STARTS = 64  # kept for one candidate; it never has more chains
FAR_WIDTHS = 5.0  # a point this far from its seed may stand on other ground
CORNER_PROBES = 8  # each in two shapes and two directions, so that some point inward
CORNER_ROUNDS = 10  # each goes four times as far, a million times in all
EXAMINED_PATHS = (400, 4, 16)  # each group's widths cost about this many evaluations
NECK_MARGINS = 4  # volume margins; a map narrows no real mode as much as this
BODY_MARGIN = 10  # and 1 for each dimension: how far a body's score may understate its mass

# The search.
MAX_ROUND = 2048  # starts; linking their ends takes the square of this
MAX_IDLE = 5  # generations of recombination that find nothing, before it stops
STARTS_PER_PEAK = 4  # an equal peak is then missed about once in fifty
SMALL_BASIN = 0.1  # of the largest; where none is smaller, the modes differ little in width
WIDENING = 1.5  # so that the next starts reach past the peaks that lay outside
POOL_SIZE = 512  # points, which give the spread of later starts to within a few percent
AROUND = (1, 4, 16)  # times the samples' spread; nothing says how far off other modes lie
FIRST_STARTS = (16, 256)  # the first round only shows whether more are needed
CLIMBED_SAMPLES = (32, 1024)  # the rest are still looked at, as possible surprises
FEW_HIT_ONCE = MAX_HIT_ONCE / 5  # the search aims well below what it would be warned of
SCOUT_PARTS = 16  # one scout gets at most one part in this many of the budget
NEW_BEST = 1  # in log mass; a smaller gain is the same peak, and has the same structure
PEAKS_PER_IDLE = 5  # the more peaks there are, the longer a hidden one is sought
IDLE_PER_RIVAL = 3  # generations that each rival basin gets
OUTSIDE_STARTS = 3  # standard deviations, beyond which starts seldom fall

# Recombination and the scout.
ELITE = 32  # peaks that breed by rank, so that one heavy peak is not every parent
MIN_BASIN = 16  # peaks; fewer can't breed among themselves
MAX_CLUSTERED = 2048  # peaks; clustering takes the square of this
OFFSPRING = (12, 128, 4096)  # each is only evaluated
CLIMBED_OFFSPRING = (600, 8, 96)  # each is climbed from
SAME_COORDINATE = 0.3  # in widths; peaks that share a part of a model agree in it more closely
MUTATION = 0.2  # of the starts' spread, so that a fresh coordinate is no exact repeat
AVERAGED_PEAKS = (4, 8, 16, 64)  # nothing says how many ripples lie on one hill
SCOUT_STAGES = 30  # enough for temperatures to double from next to nothing
SCOUT_KEPT_SHARE = 0.5  # the effective share of particles after each reweighting, as is usual
SCOUT_PARTICLES = (32, 1024)  # fewer would collapse to one mode at once
SWEEPS_IN_A_CALL = 3  # on an accelerator; each more doubles the points that a call evaluates
SCOUT_SWEEPS = (2, 12)  # at each stage; beyond these, more particles do more good

# Symmetries and periods.
MIN_FLIPPED = 3  # coordinates; the signs of one or two are as quick to fit and read as modes
MIN_FLIP_SHIFT = 1.0  # widths; a flip that moves the peak less leads to no other
FEW_AXES = 256  # as quick to try one by one
SLOPE_GROUPS = 8  # so that coordinates which act together seldom sit at zero together
TRIED_GUESSES = 3  # the closest, for each length of axis; the rest are seldom symmetries
MIN_PARTED = 0.5  # of neighbouring swaps; a near symmetry with fewer valleys is one broad mode
TEST_POINTS = 3  # a chance equality at one point does not recur at all of these
# A wide prior shows only far out.
PROOF_TURNS = tuple(sign * 10.0**power for power in range(13) for sign in (1, -1))
PART_TURN = 0.371  # no simple fraction, so that no harmonic repeats there
CUT_PLACE = 0.45  # in a gap between peaks: off the middle, where a further peak would be
MAX_REPEATS = 256  # peaks that are climbed to one by one
MAX_GUESSES = 256  # sets of leaves, for each length of axis; each costs an evaluation
PACKED_LENGTHS = range(3, 17)  # components in one flat vector; two are as quick to fit as modes
MAX_PACKED_SIZE = 256  # a longer flat vector is seldom a mixture
MAX_SHARED = 3  # coordinates before and after packed components, such as a common scale

# Blocks and their wells.
MIN_BLOCK_PEAKS = 24  # fewer can't show which coordinates switch together
MIN_COPIES = 33  # fewer are as quick to fit one by one, and each then has its own shape
MAX_STRAY_WELLS = 2  # of one block, with mass but no peak; more show that it only follows
FREE_SWITCHES = 0.7  # the least share of blocks that must reach a peak with mass alone
# Between wells, as shares of the widest gap. Wells may shift with other coordinates, or be uneven.
LEAST_GAPS = (0.2, 0.0)
AGREEMENT = 0.9  # the share of peaks in which two coordinates of a block are in the same well
INDEPENDENCE_PEAKS = 16  # of all kinds, at which a block's wells are weighed
MAX_DEPENDENCE = 1.0  # in a well's log weight; label jumps still pass between peaks so alike
SHAPE_PROBES = 5  # steps, whose median is not swayed by one that lands far up a slope
MAX_BEND_GAP = 1.2  # of second differences; one coordinate that is far wider in a well gives 1
MAX_SCAN = 1024  # points along one coordinate; ample for the most wells
SLOPE_DEPTH = 10.0  # in log density: how far below its peak a start may lie

# Whether a fold loses mass.
MIN_LABEL_GAIN = 0.1  # of log density, for a change of label to count as uphill
MAX_ASCENTS = 12  # each may switch many blocks at once, so few are needed
MAX_WALK_STAGES = 24  # from a peak's label to the reference; more blocks switch in groups
WALK_STAGE_STEPS = 6  # of the climb after each, which starts near a peak
MAX_WALKS = 8  # the heaviest peaks; each walk costs several climbs
MAX_CLIMBED_COPIES = 512  # when a layer is dropped; the race has no room for many more
MAX_FAMILY_SPREAD = 0.4  # in log mass; a peak and its neighbours then hold 94% of their family
LOSS_STARTS = (2000, 8, 32)  # each climbs again after every change of label

# Admission to the race.
ALWAYS_RACED = 6  # a score ranks, but never convicts the runners-up alone
ADMITTED = (600, ALWAYS_RACED, 128)  # at once; the cost is of the first windows
ADMITTED_BODIES = (8000, 2, 16)  # chains take far longer to settle from these
TESTED_NECKS = 8  # that show which coordinates are scales
TESTED_NECK_AXES = 32  # of each, the furthest from the mass
NECK_FALL = 30.0  # of log Π over a whole step, beside half of it; a Gaussian's is 4
RECOVERED_SAMPLES = (100, 32, 1024)  # each that is a surprise costs a few paths
LAPLACE_DRAWS = 16  # for lower bounds on a peak's mass; a poor Gaussian shows in nearly all
MIN_LAPLACE_GAIN = 2.0  # in that bound; a diagonal Gaussian that loses less is soon refitted
MAX_REGIONS = 1024  # every step compares a position with each
SHARE_DRAWS = 32  # give a region's share of its own draws well enough to see it change
MIN_LOG_WEIGHT = -60  # so that even the lightest region keeps the ground around its centre

# Windows.
# Steps; short while fits change fast, and then the last again and again.
WINDOWS = (12, 16, 24, 36, 54, 80, 120, 180)
MIN_CHAINS = 4  # for each candidate, so that some can be held out of a fit
FREE_WINDOWS = 2  # enough for a body's chains to fall into a mode that it borders on
MASS_DRAWS = 8192  # for the bridges of all candidates together
APART = 0.99  # a candidate's share of its own draws, above which no rival claims its mass
COLLAPSE_MARGIN = 6.0  # of log mass; a lower bound from a poor fit may be this far short
UNSEEN_LOG_WIDTH = 5.0  # in each dimension, that chains which still drift may not have seen
MAX_CHAINS = 64  # of all candidates; more would only shorten their windows
BRIDGE_DRAWS = (128, 1024)  # for one candidate: errors in log mass of about 0.1 to 0.03
FIRST_LEAPFROG_STEPS = 8  # doubled at each window; long paths are wasted on a poor fit
MAX_ADAPTING = 20  # steps whose draws are dropped; a step size settles in about as many
MAX_TRACKED = 128  # coordinates; the slowest of them decides the length
MAX_STEP_SIZE = 1.5  # leapfrog steps on a Gaussian are unstable from 2
LENGTH_QUANTILE = 0.8  # of the mass, that a shared length of trajectory must suit
WALL_RATE = 0.005  # of trajectories; if more meet a wall, gradients alone can't fit the region
DIVERGENCE_PENALTY = 3  # rejections, so that step sizes fall faster than divergences recur
LENGTH_AT_LIMIT = 0.85  # of the longest tried; a best length above this may lie beyond it
LENGTH_GROWTH = (1.4, 1.1)  # there, and elsewhere, so that the next window tries longer ones

# When a fit is steady.
MIN_WINDOWS = 3  # one to reach the mass, one to fit it, and one to test the fit
MAX_WINDOWS_IN_DOUBT = 8  # the whole schedule; a bound still loose is warned of
RECENT_WINDOWS = 3  # that a mass must pass to count as rising; one alone may have dipped
RESET_CHANGE = 3  # misfits; a fit that changes more outdates its step size and length
LOOSE_BOUND = 4  # in log mass for each dimension; such a bound says nothing yet
SMALL_CHANGE = 0.8  # of a good misfit; jumps would hardly notice it
STILL_CHANGE = 0.35  # of the misfit that remains, which a refit would then cut by a few percent
POOR_DIVERGENCE = 2  # Fisher's; as large as that of a fit several times too narrow
FAST_PROGRESS = 3  # a misfit that falls by this factor in one window will fall further
BORDERED = 1 - 5 * MATTERS  # a region with less of its own draws is left by local moves too
AMPLE_DRAWS = 1.8  # for each dimension; with fewer, a dense shape is not yet determined

# Pruning, pooling and splitting.
RISES_TO_COME = 30  # a candidate that is still climbing toward its mass may have a long way to go
STALE_SHARE = 0.1  # a change in a candidate's share of its own draws that outdates its mass
NECK_LIGHTNESS = (2, LIGHT)  # the level and share at which a funnel's high, light chains are merged
PEAK_LIGHTNESS = (4, NEGLIGIBLE**3)  # the same for a peak, whose fit may have yet to widen
# The steps of each window, and how far a chain may then stand apart from the others.
POOL_WINDOWS = ((24, 12.0), (36, 6.0), (100, 3.0))
POOL_DRAWS = 16  # from each candidate, for the first Gaussian over them all
POOL_STEP_DIVISOR = 10  # that Gaussian is far wider than any peak
MAX_SPLIT_ROUNDS = 7  # each may double the regions, up to the most pieces
MIN_SPLIT_GAIN = 0.02  # in held-out log likelihood for each draw; less is within its noise
MAX_SPLIT_LOSS = 0.05  # of overlap, in one round; less is within its noise
EM_STEPS = 12  # a cut need not converge, since later rounds refit its halves
MAX_EM_DRAWS = 3000  # ample for two Gaussians in any dimension that is split
SPLIT_ESS = 1000  # cuts may cost about what a run of this size would without them
MIN_SPLIT_SHARE = 2 * NEGLIGIBLE  # the halves of a lighter region would be dropped
UNBORDERED = 0.98  # a region with this share of its own draws needs no refit after others' cuts
SPLIT_ALLOWANCES = 4  # that cuts may cost in any case
ENOUGH_OVERLAP = (GOOD_OVERLAP + POOR_OVERLAP) / 2  # to stop cutting: well past where it starts
SLOW_EFFICIENCY = GOOD_ESS / 6  # ESS for each gradient; above it, local moves need no help
MAX_DRAW_GAIN = 5  # in log likelihood, so that one far draw can't decide a cut

# Surprises.
MAX_SURPRISE_TURNS = 4  # each follows new seeds; a rugged density would never run out
# Of the regions, for blocks of probes in turn. The near ones find needles, and the far ones basins.
PROBE_WIDENINGS = (1.6, 1.2, 8.0, 2.5, 1.2, 1.6, 30.0, 1.2, 1.6, 1.2)
NEAR_WIDENING = 3.0  # wider probes would hold up an adaptive solver
KEPT_PROBES = 64  # of each block; few more could be climbed from
PROBE_SECONDS = 4e-8  # for each number that the host draws and whitens
PROBES = (256, 2**18)  # in all; the host's own work bounds them for a cheap density
CLIMBED_SURPRISES = (1000, 4, 32)  # each may become a seed, and then a candidate
TESTED_SURPRISES = 32  # for each that is climbed from; most lie in a known mode's tail

# Slabs.
SLAB_REACHES = (5, -5, 8, -8, 13, -13, 21, -21, 55, -55)  # widths; nothing says where a mode ends
SLAB_WIDENING = 1.7  # of a width; less is within the error of measuring it
SLAB_PARENTS = (2000, 1, 32)  # the heaviest regions
SLAB_AXES = (200, 8, 64)  # any one along which a slab is wide leads into it
SLAB_DRAWS = (100, 64, 512)  # enough to tell a light slab from an empty one
SLAB_POINTS = 5  # at which its widths are measured again; some still border on the mode
MIN_SLAB_SHARE = MATTERS / 2  # of its mode; all such slabs together then hold too little to matter
MAX_SLAB_TURNS = 2  # a slab may lie around another
MAX_SLAB_REFITS = 3  # each lets its chains spread several times further
MIN_SLAB_GAIN = 0.3  # in held-out log likelihood; about that of doubling one width

# Tails along one coordinate.
TAIL_REACH = (3, 200)  # widths; local moves cover less, and few probes would land beyond
TAIL_PROBE_SHARE = 1 / 3  # of the widened probes; each is far likelier to land on mass
MIN_TAIL_SHARE = 0.004  # of the mass, on one side; a short run could not tell less from none
TAILS = (10_000, 2, 16)  # the heaviest, at each turn
TAIL_STEPS = 12  # for which chains from a tail are watched; good local moves leave it in two
TAIL_STAYERS = 1 / 4  # of their later draws; with more, a visit lasts some six steps or more
MAX_TAIL_TURNS = 3  # one tail may lead to another

# Regions into modes.
BORDER_DRAWS = 16384  # in all; each is compared with every region
NEIGHBOURS = 8  # regions to which a straight way is tried; further ones join through these
RIDGE_NEIGHBOURS = 4  # peaks of other modes; the two nearest may both lie on one side
BORDER_SHARE = 0.2  # a draw lies on the border of two regions that each claim this much of it
LONG_RISE = 4  # windows; a shorter run of rising masses may be chance
MAX_KEPT_PEAKS = 1024  # for the checks, which climb from those that no draw is near
MAX_KEPT_ENDS = 256  # of climbs, likewise
MAX_PADDED_SIZE = 32  # in more dimensions, padded regions would slow every step

# Trials of the moves.
TRIAL_STEPS = (20, 80)  # fewer show no autocorrelation, and more seldom change the choice
MIN_TRIAL_DRAWS = 320  # of all chains, for an ESS to within about a fifth
DIVERGENCE_COST = 200  # a trial with 1 divergence in 200 counts as half as efficient
JUDGED_COORDINATES = 100  # of very many, the slowest say as much as all
JUDGED_DRAWS = 100  # that a mode must expect, for its own ESS to mean anything
JUDGED_SWITCHES = 20  # that independent draws would make, likewise for its rate
BRIDGE_STEPS = (4, 8, 16, 32, 64, 128)  # tried in turn; each doubling must show that it pays
MAX_PART_JUMPS = 16  # in one step; they then cost about as much as a trajectory
LABEL_STEPS = 80  # enough for each block's wells to show their weights
RARE_LOCAL_RATE = 0.2  # where jumps do most of the mixing; tails still need local moves
MAX_HALVINGS = 2  # of the step size; each doubles the cost of a draw
EXACT_RATE = 0.98  # of label jumps; only an exact symmetry has as many accepted
HIGH_RATE = 0.5  # of jumps; above it they mix well alone
LOW_RATE = 0.05  # below it, even several in a step move too few chains
HIGH_ESS = 0.6  # for each step; above it, no other kind of jump could gain much
JUMPS_WITH_SHORT_PATH = 4  # independent jumps are cheap beside a long trajectory
SHORT_PATH = 8  # leapfrog steps, which then cost about as much as those jumps
BRIDGE_STEP_SHARE = 0.7  # of a local step, since a bridge passes between two shapes
BRIDGE_STEP_QUANTILE = 0.2  # so that its step suits all but this share of the mass
BEST_BRIDGE_ESS = 0.4  # for each step; no bridge is expected to mix better
CROSSING_ESS = 0.1  # from here on chains do cross, and longer bridges only cost more
CLEAR_FALL = 0.8  # a ratio of two short trials above this may be noise
DIVERGENCE_STEPS = (40, 120)  # more than a trial's, since chains find a corner rarely and then stay
OVERDRAFT = 1.5  # of the budget, for shorter steps: divergences bias, where slow mixing does not
SLOW_RACE_SECONDS = 1e-5  # for one row; a cheaper density's race leaves no time to compile in
# A shorter run repays a second program only if it crosses badly.
BRIDGE_SECONDS = 4 * LONG_RUN_SECONDS

# Steps on the host, before any compiled loop. Seconds are nominal, and are what the host adds.
HOST_SECONDS = 3.0  # about what the loop takes to compile, so no run loses more than that
LEAST_HOST_DRAWS = (1000, 100)  # of a usual run, and of the shortest that has a target
HOST_ROUND_SECONDS = 1.5e-4  # for one evaluation of all chains, with the NumPy work around it
HOST_NUMBER_SECONDS = 1e-8  # for each coordinate of each chain, in each region
HOST_PRODUCT_TERMS = 100  # of a matrix product, which take as long as one such coordinate
HOST_DENSITY_SHARE = 0.15  # of the density's own time, as the loop's batches may suit it better

# The plan of the run.
MAX_DRAW_COST = 100  # gradients; thinning for mode weights stops here
MAX_THINNING = 10  # with a target, where thinning is only to save memory
MAX_DRAW_SHARE = 0.1  # of `max_seconds`, for one draw of every chain
LEAST_DRAW_COST = 3  # evaluations: a jump and the shortest trajectory
COSTLY_ROW_SECONDS = 2e-4  # above this, even a few chains hide a call's overhead
CHEAP_ROW_SECONDS = 2e-6  # below this, a group needs twice as many
TRIAL_CHAINS = (8, 64)  # fewer can't judge mixing between modes
THINNED_ESS = GOOD_ESS * 1.5  # of mode membership for each draw, that thinning aims at
MAX_THINNED_SECONDS = 10 * LONG_RUN_SECONDS  # nominal; beyond it a warning serves better
MIN_CHAIN_ESS = 100  # cheaper draws must leave each chain this much


def volume_margin(size: int) -> float:
    """Give the gap in log volume beyond which regions differ, even if they share a centre."""
    return 2 + size / 4


def small_change(size: int) -> float:
    """Give the variance of the change in log density up to which an earlier run's regions serve.

    A share f more data gives about f for each dimension, and a fresh set of data about 2.
    """
    return 1 + size / 2


def ranking_margin(size: int) -> float:
    """Give how far a score may understate a log mass, since it ignores correlations and tails."""
    return 5 + size / 2


def most_probes(size: int) -> int:
    """Give the most draws for a check to probe, since it holds many copies of each in memory."""
    return max(128, 2**21 // size)


def hopeless_margin(size: int) -> float:
    """Give how far below the best a score must be to be not worth even a few steps."""
    return 50 + 5 * size


def slab_depth(size: int) -> float:
    """Give how far below a peak a slab may lie, if it is twenty times as wide in every way."""
    return 10 + 3 * size


def climb_cost(size: int) -> int:
    """Give the evaluations for one climb, with its share of what follows."""
    return 300 + 4 * size


def funnel_dip(size: int) -> float:
    """Give the dip to allow along a funnel, whose rough widths bend the path a little."""
    return 2 + size / 20


def peak_reach(size: int) -> float:
    """Give how far above a finished climb another may end and still share its peak."""
    return 1 + size / 10


def first_step_size(size: int) -> float:
    """Give a leapfrog step that suits a Gaussian in its own units, with room for a poor fit."""
    return 0.7 * size**-0.25


def dense_chains(size: int, num_steps: int) -> int:
    """Give the chains whose window has some three draws for each dimension, within reason."""
    return min(size // 16, 3 * size // num_steps)


def piece_steps(size: int, num_chains: int) -> int:
    """Give the steps of a piece's one window, which must adapt and then yield draws for a cut."""
    return 20 + max(20, min(300 + 40 * size, 400 * num_chains // 4) // num_chains)


def adaptation_gain(number: int, is_adapting: bool) -> float:
    """Give the Robbins-Monro gain of a log step size, larger while the draws are still dropped."""
    return 0.3 * (1 + number) ** -0.6 * (1.5 if is_adapting else 1)


def most_pieces(size: int) -> int:
    """Give the most regions that cuts may leave. Each costs more in more dimensions."""
    return 64 if size > 12 else 128


def least_piece(size: int) -> int:
    """Give the fewest draws that a dense Gaussian can be fitted to."""
    return 10 + 3 * size


def hit_distance(size: int) -> float:
    """Give the distance, in standard deviations, within which a climb counts for a region."""
    return 2 * (size**0.5 + 3)
