"""Measure the curvature where a run stalls, without relying on the method's estimate of it.

H may be blind to a thin valley, a plateau or a saddle, so a stall proves nothing. A survey
*probes* a short way along one direction after another, each conjugate to those before. The
changes in the gradient then amount to a Cholesky factor of the true Hessian, which gives
Newton's step and what it would gain. It takes only gradients, so it suits any objective.

A probe that shows no clear curvature is lengthened, if need be all the way back to the start
of the run, and one that leaves the quadratic region is shortened. Either may find lower ground.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn.common.numerics import divide, dot, irregular, max_norm, set_row
from jqn.solver.box import Box
from jqn.solver.line import Line
from jqn.solver.point import Point

# Up to this many unknowns, every one is probed. Up to the second figure too, once a run has had
# SPENT_PER_UNKNOWN evaluations for each: it is then a hard one, and the probes add little.
ALWAYS_COMPLETE, MOST_COMPLETE = 12, 64
SPENT_PER_UNKNOWN = 6
# A partial survey takes one probe in all unknowns, one along the flattest, and then conjugate
# gradient steps. With very many unknowns each costs too much memory, and only the first is made.
PARTIAL_PROBES, MOST_PARTIAL = 5, 2**15
# The slope must change by this many times its size before the change is more than its rounding.
CLEAR_TURN = 16
# Between one length of a probe and the next.
GROWTH = 32
# Enough to come back from a thousand widths out on a plateau, by halving.
MOST_TRIALS = 14

# Indices before the first direction. A spot check tests an inherited H, and the outward probe a
# suspicion that f has no minimum.
SPOT_CHECK, OUTWARD = -2, -1


class Survey(NamedTuple):
    """The directions measured so far, and the probe under way."""

    steps: Array  # conjugate rows s, with sᵀy = 1
    changes: Array  # their rows y
    curved: Array  # which rows this survey has filled; to clear the rest would copy them all
    probes: Array  # how many directions to probe
    probe: Array  # the index of the current one
    short: Array  # the longest length that was too short; 0 for none
    long: Array  # the shortest that was too long; 0 for none
    limit: Array  # the longest to try
    promising: Array  # whether a shorter one fell, or curved downward
    doubt: Array  # the slopes, over one probe's length, along which the curvature was in doubt

    @property
    def is_complete(self) -> Array:
        """Whether it spans all unknowns."""
        return self.probes == self.steps.shape[1]

    def overlaps(self, rows: Array, v: Array) -> Array:
        """`rows @ v`, for the steps or the changes."""
        return jnp.where(self.curved, dot(rows, v), 0)

    def newton(self, grad: Array) -> tuple[Array, Array]:
        """Newton's step within the measured directions, and the fall in f that it promises."""
        shares = self.overlaps(self.steps, grad)
        return -dot(shares, self.steps), dot(shares, shares) / 2


class Reading(NamedTuple):
    """What one probe showed. If none of the first four holds, it is tried at another length."""

    lower: Array  # ground, to which the run should move
    curved: Array  # upward, so that the probe is a fair secant pair
    flat: Array
    rough: Array  # f has a slope here that no probe could follow: a kink, a wall, a wrong gradient
    quadratic: Array  # whether the change in f agrees with the slopes, roughly
    exact: Array  # and closely


def blank_survey(x: Array, nfev: Array) -> Survey:
    """The survey for a run that has had `nfev` evaluations."""
    n = x.size
    most = n if n <= MOST_COMPLETE else PARTIAL_PROBES if n <= MOST_PARTIAL else 1
    count = jnp.int32(most)
    if ALWAYS_COMPLETE < n <= MOST_COMPLETE:
        count = jnp.where(nfev >= SPENT_PER_UNKNOWN * n, count, PARTIAL_PROBES)
    rows, zero = jnp.zeros((most, n), x.dtype), jnp.zeros((), x.dtype)
    curved, no = jnp.zeros(most, bool), jnp.array(False)
    return Survey(rows, rows, curved, count, jnp.int32(0), zero, zero, zero, no, zero)


def next_index(survey: Survey, held: Array | None) -> Array:
    """The first probe from `probe` on that is worth making; `probes` if none is."""
    if held is None or held.size > MOST_COMPLETE:
        return survey.probe
    places = lax.iota(jnp.int32, held.size)
    free = jnp.min(jnp.where(~held & (places >= survey.probe), places, held.size))
    return jnp.where((survey.probe >= 0) & survey.is_complete, free, survey.probe)


def plan_probe(
    survey: Survey,
    point: Point,
    origin: Array,
    lengths: Array,
    level: Array,
    held: Array | None,
    box: Box | None,
) -> tuple[Array, Array]:
    """The move of the current probe, within `lengths`, and the most to lengthen it by.

    A slope of at most `level` over that move counts as none.
    """
    x, grad = point.x, point.grad
    seed = _seed(survey, grad, lengths, held)
    direction = seed - dot(survey.overlaps(survey.changes, seed), survey.steps)
    direction = divide(direction, max_norm(direction / lengths))

    # A plateau has no slope to follow. The way off it leads back to the start, or else to 0.
    strayed = jnp.abs(origin - x) > jnp.maximum(jnp.abs(x), 1) / 64
    home = jnp.where(strayed, origin - x, jnp.where(jnp.abs(x) > 1, -x, 1))
    slope = dot(grad, direction)
    backward = jnp.where(jnp.abs(slope) <= level, dot(home, seed) < 0, slope > 0)
    direction = jnp.where(backward, -direction, direction)
    if box is not None:
        ahead, behind = (
            jnp.min(jnp.where(seed == 0, jnp.inf, box.distances(x, way)))
            for way in (direction, -direction)
        )
        direction = jnp.where((ahead < 1) & (behind > ahead), -direction, direction)
    limit = divide(jnp.ones_like(slope), max_norm(jnp.where(seed == 0, 0, direction / home)))
    return jnp.where(survey.probe == OUTWARD, x, direction), limit


def _seed(survey: Survey, grad: Array, lengths: Array, held: Array | None) -> Array:
    """The direction to probe, before it is made conjugate to the others."""
    places = lax.iota(jnp.int32, grad.size)
    everywhere = lengths * irregular(grad) * jnp.where(grad > 0, -1, 1).astype(grad.dtype)
    seed, first = (places == survey.probe).astype(grad.dtype), survey.probe < 0
    if grad.size > ALWAYS_COMPLETE:
        # The first probe of a partial survey gives a rough diagonal of the Hessian.
        s, y = (jnp.where(survey.curved[0], jnp.abs(v[0]), 0) for v in survey[:2])
        energies = s * y if held is None else jnp.where(held, jnp.inf, s * y)
        flattest = (places == lax.argmin(energies, 0, jnp.int32)).astype(grad.dtype)
        residual = grad - dot(survey.overlaps(survey.steps, grad), survey.changes)
        partial = jnp.where(survey.probe == 1, flattest, residual * divide(s, y))
        seed = jnp.where(survey.is_complete, seed, partial)
        first |= ~survey.is_complete & (survey.probe == 0)
    seed = (
        everywhere if len(survey.steps) < min(grad.size, 2) else jnp.where(first, everywhere, seed)
    )
    return seed if held is None else jnp.where(held, 0, seed)


def read_probe(
    survey: Survey, line: Line, old: Point, new: Point, noise: Array, slack: Array
) -> tuple[Reading, Survey, Line]:
    """What the probe to `new` shows, the survey after it, and its line with the next length to try.

    A change in f within `noise` is rounding for sure, and one within `slack` may be.
    """
    s, y, change = new.x - old.x, new.grad - old.grad, new.value - old.value
    start, turn = dot(old.grad, s), dot(s, y)
    finite = jnp.isfinite(change) & jnp.isfinite(turn)
    # A third lets a quartic pass, and stops an exponential wall.
    misfit = jnp.abs(change - start - turn / 2)
    quadratic, exact = misfit <= jnp.abs(turn) / 3 + slack, misfit <= turn / 8 + noise
    rose = change > slack
    # A fall that no slope accounts for must be beyond doubt.
    explained = -change <= GROWTH * (jnp.abs(start) + jnp.abs(turn))
    fell = finite & (-change > jnp.where(explained, noise, slack))
    # A slope that holds is followed well past the limit: the unknown may be tiny by chance.
    steep = turn < -start / 2
    reach = survey.limit * jnp.where(steep & (start < 0), GROWTH**2, 1).astype(turn.dtype)
    may_grow = (survey.long == 0) & (line.step < reach)

    # So close to something that stops every probe, a fall leads nowhere.
    cornered = fell & (line.step < GROWTH**-2)
    lower = fell & ~cornered & ~(may_grow & steep)
    # Past a dip, only a true parabola tells how deep that is.
    overshot = survey.promising & ~fell & ((change > noise) | (start + turn > noise))
    clear = rose | (turn >= CLEAR_TURN * jnp.abs(start))
    curved = finite & ~fell & (turn > 0) & jnp.where(overshot, exact, quadratic & clear)
    too_long = ~finite | rose | overshot
    short = jnp.where(too_long, survey.short, line.step)
    long = jnp.where(too_long, line.step, survey.long)
    spent = cornered | (line.trials >= MOST_TRIALS) | ((long == 0) & ~may_grow)
    spent &= ~lower & ~curved
    sloped = (jnp.abs(line.slope0) > noise) | (jnp.abs(line.slope0) * long > slack / 2)
    rough = spent & (long > 0) & sloped

    # No curvature along s, yet a change in the gradient across it: a saddle, as of a·b at 0.
    level, across = (turn == 0) & (start == 0) & (change == 0), max_norm(y)
    dead, saddle = level & (across == 0), level & (across > 0) & (line.trials == 0)
    direction = line.direction - jnp.where(saddle, divide(y, across) * max_norm(s) / 4, 0)
    stop = jnp.where(line.step < survey.limit, survey.limit, reach)
    longer = jnp.where(dead, stop, jnp.minimum(GROWTH * line.step, stop))
    step = jnp.where(long == 0, longer, jnp.where(short > 0, (short + long) / 2, long / GROWTH))
    line = line._replace(direction=direction, step=step, trials=line.trials + 1)
    reading = Reading(lower, curved, spent & ~rough, rough, quadratic, exact)
    promising = survey.promising | fell | (~too_long & (turn < -CLEAR_TURN * jnp.abs(start)))
    return reading, survey._replace(short=short, long=long, promising=promising), line


def take_down(
    survey: Survey, line: Line, old: Point, new: Point, reading: Reading, held: Array | None
) -> Survey:
    """`survey` at its next probe, with the last one as a row if that was curved."""
    s, y, curved = new.x - old.x, new.grad - old.grad, reading.curved & (survey.probe >= 0)
    # The probe itself shows how far it was from conjugate. Taking that out squares the error,
    # which is what resolves a valley of condition 10⁸ in float32.
    overlaps, whole = survey.overlaps(survey.steps, y), dot(s, y)
    s, y = s - dot(overlaps, survey.steps), y - dot(overlaps, survey.changes)
    energy = dot(s, y)
    keep = curved & (energy > 1e-3 * whole)
    # A straight probe climbs the side of a bent valley, and so overrates the curvature along it.
    doubtful = curved & (~reading.exact | (energy < whole / 2))
    doubt = jnp.where(doubtful, jnp.abs(dot(old.grad, s)) / line.step, 0)
    scale = lax.rsqrt(jnp.where(keep, energy, 1))
    index = jnp.maximum(survey.probe, 0)
    survey = survey._replace(
        steps=set_row(survey.steps, index, scale * s, keep),
        changes=set_row(survey.changes, index, scale * y, keep),
        curved=set_row(survey.curved, index, keep, keep),
        probe=jnp.maximum(survey.probe + 1, 0),
        doubt=survey.doubt + doubt,
    )
    return survey._replace(probe=next_index(survey, held))
