"""Measure how far a device's links contradict each other, by leaving each out in turn (Quenouille's jackknife).

Where the model holds, the jackknife's variance of the fix is about the posterior's own. Where an anchor is misplaced,
or a wall is missing from the plan, the fix jumps as one link or another is left out, and the jackknife's is far larger.
The errors are taken as Gaussian here and the place as free, since heavy tails and priors would hide that.
"""

from aisleway.arrays import F32
from localizers.kernel import f32, kernel
from localizers.particles.state.cloud import X, Y, normalize
from localizers.particles.state.links import Links
from localizers.particles.state.workspace import PROBES, Workspace
from localizers.vector_math import dot

LOG_PRIOR, DISTANCE2 = 4, 3
"""The rows of `work.rows` that hold each probe's log prior, and its squared distance from the estimate."""


@kernel
def jackknife(links: Links, level_db: float, level_variance: float, work: Workspace) -> tuple[float, float]:
    """Return the jackknife's variance of the fix, and the posterior's mean squared distance from the estimate.

    `weigh_probes` must have left the links' residuals and variances. The row LOG_PRIOR is overwritten.
    """
    log_posterior, gradient, weight = work.rows[LOG_PRIOR], work.rows[0], work.rows[1, :PROBES]
    count, precision, level = len(links.source), 1 / level_variance, f32(level_db)
    gradient[:PROBES] = 0
    for k in range(count):
        residual, link_precision = work.probe_residuals[k], f32(1) / links.variance[k]
        for i in range(PROBES):
            log_posterior[i] -= f32(0.5) * link_precision * (residual[i] - level) * (residual[i] - level)
            gradient[i] += link_precision * (residual[i] - level)
        precision += link_precision
    x, y, sum_x, sum_y, squares = work.probes[X], work.probes[Y], 0.0, 0.0, 0.0
    for k in range(count):
        _weigh_without(
            work.probe_residuals[k], level, f32(1) / links.variance[k], precision, log_posterior, gradient, weight, work
        )
        fix_x, fix_y = dot(x, weight) - x[0], dot(y, weight) - y[0]
        sum_x, sum_y, squares = sum_x + fix_x, sum_y + fix_y, squares + fix_x**2 + fix_y**2
    _weigh_without(work.probe_residuals[0], level, f32(0), precision, log_posterior, gradient, weight, work)
    return (squares - (sum_x**2 + sum_y**2) / count) * (count - 1) / count, dot(work.rows[DISTANCE2], weight)


@kernel
def _weigh_without(
    residual: F32,
    level: f32,
    link_precision: f32,
    precision: float,
    log_posterior: F32,
    gradient: F32,
    weight: F32,
    work: Workspace,
) -> None:
    """Fill `weight` with the probes' posterior without the link that has this residual and `link_precision`.

    The device's level is integrated out.
    """
    log_weight, level_variance = work.rows[2, :PROBES], f32(1 / (precision - link_precision))
    for i in range(PROBES):
        error = residual[i] - level
        other_gradient = gradient[i] - link_precision * error
        log_weight[i] = log_posterior[i] + f32(0.5) * (
            link_precision * error * error + other_gradient * other_gradient * level_variance
        )
    normalize(log_weight, weight, work.spare)
