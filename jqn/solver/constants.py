"""The constants of the solver, each with the inequality that it enters.

All but DIVERGENCE are free of units: each compares two values of one kind.
`rounding.py` has those that follow from the dtype. The suites are those of docs/benchmarks.md.
"""

# The first step moves an unknown by at most FIRST_STEP·max(|x₀|, ½·the largest |x₀|), unless x₀ = 0
# or a finite box shows the scale. At 1 it would take a lone unknown exactly to 0. With one size for
# all, the small unknowns overtake the large ones, and DFP solves 48 of NIST's 54 runs, not 53.
FIRST_STEP = 0.4

# A search ends after MAX_TRIALS: enough halvings to cross the 52 bits of a float64.
MAX_TRIALS = 60

# A descent stalls after PATIENCE steps on which f did not visibly fall. Slopes can lead on for
# that long where f holds a large constant, as in 10⁶ plus Rosenbrock's function in float32.
PATIENCE = 20

# With no tolerance and no `hess_inv0`, a descent is also checked after every CHECK_EVERY·(n + 10)
# steps, which adds at most 5%. A method whose H is far too small crawls without ever stalling, and
# the measured curvature mends that. L-BFGS needs it on unscaled classifiers.
CHECK_EVERY = 20

# A step is measured against max(|x|, TYPICAL_FRACTION·the largest |x| so far), so that an unknown
# whose limit is 0 can converge.
TYPICAL_FRACTION = 1e-2

# A computed f is off by up to NOISE_ULPS·ε·|f|: a sum of many terms loses several last places.
NOISE_ULPS = 8

# f has fallen only if by over VISIBLE times its error, since two errors enter a difference.
VISIBLE = 4

# A predicted decrease of at most IMMATERIAL·|f| may be left. For a χ² of up to 500 that is a third
# of a standard error. Rounding the centre of the success suite's spectral line leaves 6e-5·|f| in
# float32, and residuals that cancel leave about 1e-2·|f|.
IMMATERIAL = 2e-4
# Where the error of f exceeds NOISY·|f|, one check is not trusted, and a second must agree.
NOISY = 10 * IMMATERIAL

# f counts as 0 if |f| ≤ VANISHED·floor, the floor being what rounding x adds to it: residuals
# within two last places. That needs |f₀| ≤ VANISHED·floor or |f₀| ≥ RESOLVED·floor. In
# between, the whole problem spans a few last places of x, as with a time stamp in float32.
VANISHED, RESOLVED = 4, 1e3

# f counts as unbounded if it is negative where max|x| > DIVERGENCE·(1 + ‖x₀‖₁).
DIVERGENCE = 1e15

# After TAIL_STEPS steps down an exponential tail, each with f < TAIL_DEPTH·f₀, f has no minimum if
# f(2x) and f(1.5x) are no higher. For larger f, a squared hinge loss would pass for such a tail. If
# rounding swallows the gradient after fewer steps, it takes 0 < f(2x) < TAIL_DEPTH·f(x) too.
TAIL_STEPS, TAIL_DEPTH = 4, 1e-4

# A check measures every direction if n ≤ MOST_COMPLETE, which takes n products and 2n² numbers.
# Otherwise it takes one for each EVALUATIONS_PER_DIRECTION of the run so far, from
# FEWEST_DIRECTIONS to MOST_COMPLETE of them. So it adds about a sixth to a run.
MOST_COMPLETE, FEWEST_DIRECTIONS, EVALUATIONS_PER_DIRECTION = 64, 4, 6

# A check tries every way to hold or release up to MOST_DEGENERATE degenerate constraints, which
# takes 2⁵ measurements. Any more are held and released in that many groups.
MOST_DEGENERATE = 5

# A probe tries at most PROBE_TRIALS steps, which finds a plateau's edge to 1/500 of the way.
PROBE_TRIALS = 10
