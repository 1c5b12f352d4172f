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
# A run's first search ends after FUTILE_TRIALS, if it is shrinking and f does not visibly change.
FUTILE_TRIALS = 8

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

# Rounding explains why no search finds a predicted decrease, if that is below HIDDEN·(the error of
# f). Past that, a kink, a jump or a wrong gradient is to blame.
HIDDEN = 32

# f counts as 0 if |f| ≤ VISIBLE·floor, the floor being what rounding x adds to it: residuals
# within two last places. That needs |f₀| ≤ VISIBLE·floor or |f₀| ≥ RESOLVED·floor. In
# between, the whole problem spans a few last places of x, as with a time stamp in float32.
RESOLVED = 1e3

# f counts as unbounded if it is negative where max|x| > DIVERGENCE·(1 + ‖x₀‖₁).
DIVERGENCE = 1e15

# A check measures every direction if n ≤ MOST_COMPLETE, which takes n products and 2n² numbers.
# Otherwise it takes at most that many products. The first SCALING_PRODUCTS give a preconditioner.
MOST_COMPLETE, SCALING_PRODUCTS = 64, 3

# Lanczos's process ends once ‖r‖ ≤ LANCZOS_RESIDUAL, where the start has entries of about 1. It
# misses a direction of curvature ≤ 0 only if the start has less than that along it.
LANCZOS_RESIDUAL = 1e-3

# The table of differences has NOISE_POINTS values, as Moré and Wild (2011) advise.
NOISE_POINTS = 7

# A trip aside has at most TRIALS lengths, which finds the edge of a plateau to 1/1000 of the way.
# From each it descends for at most RELAXATIONS steps. The first length is 1/GROWTH of a size, or ½
# outward and inward. GROWTH and its powers are also the check's margin for "much larger than".
TRIALS, RELAXATIONS, GROWTH = 10, 8, 8

# If n > MANY_UNKNOWNS a check saves memory, about 15 vectors: its trips keep to straight lines, and
# it compiles the objective twice, so that the curvature's vectors are freed before them.
MANY_UNKNOWNS = 4096

# f has settled if |f(2x) − f(1.5x)| ≤ SETTLED·|f(1.5x) − f(x)|, beyond its error.
SETTLED = 1e-4

# f rises as a tail does if rise/slope > SMOOTH·|x|. For exp(−x) that holds until x = 200, and a
# descent stalls before 100. For a hinge loss it fails within a hundredth of the edge.
SMOOTH = 1 / 200
