"""Where to start the search for the maximum, and where to start again.

With sparse data several estimates run to 0 or 1, and the likelihood has a peak for each way in which they
can. Such a fit is searched again, from points on which some of those estimates are drawn back. Moves
between strata can give several peaks without that sign, as can hidden classes, so those fits always are.
"""

from dataclasses import replace

import numpy as np

from pymark.arrays import Floats
from pymark.engine.threads import one_blas_thread
from pymark.estimation.laplace import Marginal, Penalised
from pymark.estimation.laplace_search import FIRST_SD, MixedOptimum, find_marginal_maximum
from pymark.estimation.likelihood import Likelihood
from pymark.estimation.optimizer import Optimum, Point, Search, axes_of
from pymark.estimation.predictors import Predictors
from pymark.estimation.runaway import with_runaway_judged

_SATURATED = 8.0  # a linear predictor's distance from its start, beyond which a real is as good as 0 or 1
_NEARLY_SATURATED = 6.0
_DRAWN_BACK = 3.0
SAME_PEAK = 1e-3  # in ln L
_RESTART_TOLERANCE = 1e-4
_MOST_FRUITLESS = 30
_FEASIBLE_ATTEMPTS = 200
_RESCUES = 5  # fresh starts for a search that ended on a slope or a saddle
_RESTART_WORK = 2e9  # lanes x entries: a few seconds
_CALL_WORK = 3e5  # what an iteration costs beyond the kernel, in the same unit
_HESSIAN_WORK = 6e9  # what the Hessian of a Laplace likelihood may take


def find_maximum(likelihood: Likelihood, initial: Floats | None, iterations: int) -> Optimum:
    """Search from our own start, and from the betas `initial` as well: alone, they could sit on a plateau.

    With shared random effects, the spread of those in `initial` is where their SD starts.
    """
    with np.errstate(all="ignore"), one_blas_thread():
        if likelihood.model.blocks:
            return _mixed_maximum(likelihood, initial, iterations)
        predictors, search = Predictors(likelihood.model), Search(likelihood, iterations)
        best, interior, lower_peaks = _highest(search, likelihood, predictors, initial)
        optimum, rng = search.polish(best, interior), np.random.default_rng(1)
        for _ in range(_RESCUES):
            if not optimum.problem or search.iterations_left <= 0:
                break
            other = search.polish(_afresh(search, predictors, interior.theta, rng), interior)
            # A sound peak that is lower than a point already seen is not the maximum.
            optimum = other if other.value < optimum.value + SAME_PEAK * (not other.problem) else optimum
        return with_runaway_judged(likelihood, replace(optimum, lower_peaks=lower_peaks))


def random_maximum(likelihood: Likelihood, rng: np.random.Generator, iterations: int) -> Optimum:
    """The peak that one random start leads to."""
    with np.errstate(all="ignore"), one_blas_thread():
        predictors, search = Predictors(likelihood.model), Search(likelihood, iterations)
        start = _scattered(search, predictors, predictors.start, rng)
        if blocks := likelihood.model.blocks:
            return _integrated(likelihood, start, rng.uniform(0.1, 2, len(blocks)), iterations)
        interior = search.settle(start)
        return search.polish(search.release(interior), interior)


def _highest(
    search: Search, likelihood: Likelihood, predictors: Predictors, initial: Floats | None
) -> tuple[Point, Point, int]:
    """The best point, one near it that is off every boundary, and the number of lower peaks."""
    other = Search(search.objective, search.iterations_left)
    interior = search.settle(_levelled(search, predictors, feasible_start(likelihood, predictors)))
    best = search.release(interior)
    if initial is not None:
        theta = predictors.theta_with(predictors.effects_of_betas(initial))
        best = min(best, _climb(other, theta), key=lambda point: point.value)
    best, lower_peaks = _restart(search, likelihood, predictors, best, interior)
    return _off_false_boundaries(search, predictors, best), interior, lower_peaks


def _mixed_maximum(likelihood: Likelihood, initial: Floats | None, iterations: int) -> Optimum:
    """Which peak is highest, and which estimates are on a boundary, can change with the SDs of shared effects.

    So the peaks are sought with the SDs held at a guess, then at their estimates, and then at 0.
    """
    model, predictors = likelihood.model, Predictors(likelihood.model)
    layout = Marginal(likelihood, model.blocks, predictors.start)

    def peak_at(sds: Floats) -> tuple[Floats, Point, int]:
        scales = layout.scales(sds)
        search = Search(Penalised(likelihood, model.effects, scales), iterations)
        best, interior, lower_peaks = _highest(search, likelihood, predictors, initial)
        return scales * best.theta, interior._replace(theta=scales * interior.theta), lower_peaks

    sds = np.full(len(model.blocks), FIRST_SD)
    if initial is not None:
        given = np.array([np.sqrt(np.mean(initial[term.betas] ** 2)) for term in model.design.shared_effects])
        sds = np.where(given > 0, given, sds)
    theta, interior, lower_peaks = peak_at(sds)
    best = _integrated(likelihood, theta, sds, iterations)
    saturated = (np.abs(predictors.matrix @ (best.theta - predictors.start)) > _SATURATED).any()
    others = [best.sds] * bool(saturated or lower_peaks) + [0 * sds] * (likelihood.work < _CALL_WORK)
    for sds in others:
        theta = peak_at(sds)[0]
        if (
            Marginal(likelihood, model.blocks, theta).value(np.r_[theta[layout.fixed], sds])
            < best.value - SAME_PEAK / 10
        ):
            other = _integrated(likelihood, theta, sds, iterations)
            best = other if other.value < best.value else best
    return replace(best, interior=interior, lower_peaks=lower_peaks)


def _integrated(likelihood: Likelihood, theta: Floats, sds: Floats, iterations: int) -> MixedOptimum:
    blocks, spare = likelihood.model.blocks, _HESSIAN_WORK / (likelihood.work + _CALL_WORK)
    return find_marginal_maximum(likelihood, blocks, theta, sds=sds, iterations=iterations, spare_gradients=spare)


def _off_false_boundaries(search: Search, predictors: Predictors, best: Point) -> Point:
    """A step can overshoot an estimate near 0 or 1, to where the slope back is too slight to be seen."""
    effects = predictors.matrix @ (best.theta - predictors.start)
    saturated = np.flatnonzero(np.abs(effects) > _SATURATED)
    if not len(saturated) or not np.isfinite(best.value):
        return best
    nearer = effects.copy()
    nearer[saturated] = np.sign(effects[saturated]) * _NEARLY_SATURATED
    theta = predictors.start + predictors.theta_with(nearer)
    outwards = (
        search.objective.value_and_gradient(theta)[1] @ predictors.inverse[:, saturated] * np.sign(effects[saturated])
    )
    if not (outwards > 0).any():
        return best
    found = search.release(Point(theta, np.inf, best.gradient, axes_of(search.objective.information(theta), 1.0)))
    return found if found.value < best.value - SAME_PEAK / 100 else best


def _scattered(search: Search, predictors: Predictors, around: Floats, rng: np.random.Generator) -> Floats:
    start = predictors.start
    effects = 0.5 * predictors.matrix @ (around - start) + rng.normal(0, 2, len(predictors.matrix))
    step = predictors.theta_with(effects)
    for _ in range(8):  # some data types give no likelihood far from the start
        if np.isfinite(search.objective.value_and_gradient(start + step)[0]):
            break
        step /= 2
    return start + step


def _afresh(search: Search, predictors: Predictors, around: Floats, rng: np.random.Generator) -> Point:
    return search.release(search.settle(_scattered(search, predictors, around, rng)), _RESTART_TOLERANCE)


def feasible_start(likelihood: Likelihood, predictors: Predictors) -> Floats:
    """Our own start, unless fixed values or a link without bounds give some history no probability there."""
    rng, theta, levels = np.random.default_rng(2), predictors.start, predictors.levels
    for _ in range(_FEASIBLE_ATTEMPTS):
        if np.isfinite(likelihood.neg2loglik(likelihood.model.transform @ theta)):
            return theta
        theta = predictors.start + levels @ rng.normal(0, rng.choice([0.2, 2]), levels.shape[1])
    return predictors.start


def _levelled(search: Search, predictors: Predictors, start: Floats) -> Floats:
    """Each parameter's overall level roughly right, so that the scores say something about curvature."""
    levels = predictors.levels
    if levels.shape[1] >= len(start):
        return start
    axes = levels @ axes_of(levels.T @ search.objective.information(start) @ levels, 1.0)
    return search.descend(start, axes, 1.0, start, ridge=1 / len(start)).theta


def _climb(search: Search, theta: Floats) -> Point:
    return search.descend(theta, axes_of(search.objective.information(theta), 1.0), _RESTART_TOLERANCE)


def _restart(
    search: Search, likelihood: Likelihood, predictors: Predictors, best: Point, interior: Point
) -> tuple[Point, int]:
    """The highest peak found, and the number of lower ones. The same data always give the same restarts."""
    rng, start, peaks, fruitless = np.random.default_rng(0), predictors.start, [best.value], 0
    restarts = Search(
        search.objective, min(int(_RESTART_WORK / (likelihood.work + _CALL_WORK)), search.iterations_left * 2)
    )
    design = likelihood.model.design
    least = 3 if design.remainders and likelihood.work < _CALL_WORK else 0
    least = 8 if any(cells.parameter.by == "mixture" for cells in design.cells.values()) else least
    family = next(iter(design.cells.values())).data.family
    least = 8 if (family.states or family.has_events) and likelihood.work < _CALL_WORK else least
    while restarts.iterations_left > 0 and np.isfinite(best.value):
        effects = predictors.matrix @ (best.theta - start)
        saturated = np.abs(effects) > _SATURATED
        boundaries = np.linalg.matrix_rank(predictors.matrix[saturated]) if saturated.any() else 0
        if fruitless >= np.clip((boundaries - 2) * (2 if len(peaks) == 1 else 6), least, _MOST_FRUITLESS):
            break
        if fruitless % 2 or not boundaries:
            found = _afresh(restarts, predictors, interior.theta, rng)
        else:  # from the best so far, which keeps what is already right in other parts of the model
            reals = np.unique(predictors.real[saturated])
            chosen = np.isin(predictors.real, reals[rng.random(len(reals)) < rng.uniform(0.2, 1)])
            effects[chosen] = np.clip(effects[chosen], -_DRAWN_BACK, _DRAWN_BACK) + rng.normal(0, 1.5, chosen.sum())
            found = _climb(restarts, start + predictors.theta_with(effects))
        fruitless = 0 if found.value < best.value - SAME_PEAK else fruitless + 1
        if np.isfinite(found.value) and min(abs(found.value - peak) for peak in peaks) > SAME_PEAK:
            peaks.append(found.value)
        if found.value < best.value - SAME_PEAK / 100:
            best = found
    return best, len(peaks) - 1
