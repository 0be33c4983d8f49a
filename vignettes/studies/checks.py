"""A target, the value obtained, and the verdict.

A target counts as met only if the check could have failed. Each check is given `null`: one or more plainly wrong
answers, such as zero, no bias or the starting value. If one of them would pass too, a pass is uninformative and is
not counted. A miss is a miss either way.
"""

from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit
from scipy.stats import binom

# However precise a simulation is, an estimate may be this far from the truth.
_LINK_ALLOWANCE, _LARGEST_ALLOWANCE, _ABUNDANCE_ALLOWANCE = 0.1, 0.02, 0.05


@dataclass(frozen=True)
class Options:
    replicates: int | None = None  # None: each study's own number
    data: Path | None = None
    n_jobs: int = 1
    figures: Path | None = None  # the folder to save figures in


class Verdict(Enum):
    MET = "met"
    MISSED = "MISSED"
    NOT_REPRODUCED = "NOT REPRODUCED"  # a miss of a published figure that the manual discusses
    UNINFORMATIVE = "uninformative"
    WITHOUT_PYMARK = "not a test of pymark"
    REPORTED = "not judged"


class Check(NamedTuple):
    name: str
    target: str
    value: str
    tolerance: str
    verdict: Verdict
    reason: str = ""

    @property
    def met(self):
        """True, False, or None for a figure that counts as neither met nor missed."""
        return {Verdict.MET: True, Verdict.MISSED: False}.get(self.verdict)


class Quantity(NamedTuple):
    """What is estimated, which sets the allowance and the wrong answers of a check of recovery."""

    kind: str  # "probability", "coefficient", "positive" or "abundance"
    start: object = None  # the value from which the fit starts

    def allowed(self, truth):
        """0.1 either way on the link scale, but at most 0.02. For an abundance it is 5%."""
        steps = np.array([-1, 1])
        if self.kind == "abundance":
            return truth * (1 + _ABUNDANCE_ALLOWANCE * steps)
        if self.kind == "probability":
            ends = expit(logit(truth) + _LINK_ALLOWANCE * steps)
        elif self.kind == "positive":
            ends = truth * np.exp(_LINK_ALLOWANCE * steps)
        else:
            ends = truth + _LINK_ALLOWANCE * steps
        return np.clip(ends, truth - _LARGEST_ALLOWANCE, truth + _LARGEST_ALLOWANCE)

    def nulls(self, truth):
        wrong = {"probability": [0, 1], "coefficient": [0], "positive": [0], "abundance": [truth / 2, truth * 2]}
        return wrong[self.kind] if self.start is None else [*wrong[self.kind], self.start]


PROBABILITY, COEFFICIENT, ABUNDANCE = Quantity("probability", 0.5), Quantity("coefficient"), Quantity("abundance")
ABUNDANCE_ERRORS = -50, 100  # half and twice the truth, as biases in percent


def holds(name, claim, value, met):
    """A claim in words. It must be one that equal values would fail, such as a strict ordering."""
    return Check(name, claim, value, "", Verdict.MET if met else Verdict.MISSED)


def uninformative(check, reason):
    return check._replace(verdict=Verdict.UNINFORMATIVE, reason=reason) if check.met else check


def without_pymark(check):
    """A check of a vignette's own simulator or arithmetic."""
    return check if check.met is False else check._replace(verdict=Verdict.WITHOUT_PYMARK, reason="")


def disputed(check, reason):
    """A published figure that is known not to be reproduced. Its miss leaves the exit status 0."""
    return check._replace(verdict=Verdict.NOT_REPRODUCED, reason=reason) if check.met is False else check


def reported(name, published, value, reason):
    shown = [text if isinstance(text, str) else f"{text:.5g}" for text in (published, value)]
    return Check(name, *shown, "", Verdict.REPORTED, reason)


def between(name, lowest, highest, value, null=0):
    def passes(answer):
        return lowest - 1e-12 <= answer <= highest + 1e-12  # rounding must not put a null outside

    check = holds(name, f"{lowest:.5g} to {highest:.5g}", f"{value:.5g}", passes(value))
    for answer in np.atleast_1d(null):
        if passes(answer):
            return uninformative(check, f"{answer:.5g} would pass too")
    return check


def near(name, target, value, tolerance, null=0):
    check = between(name, target - tolerance, target + tolerance, value, null)
    return check._replace(target=f"{target:.5g}", tolerance=f"±{tolerance:.4g}")


def same_pattern(name, targets, values):
    """Effects that are too small to tell from 0 one by one: the slope of the values on the targets, through 0."""
    slope = np.dot(targets, values) / np.dot(targets, targets)
    return near(f"{name}: slope on the {len(targets)} targets", 1, slope, 0.5)


def estimated(name, truth, estimate, se, quantity=PROBABILITY):
    """The estimate is within 3 SE of the truth, or within the quantity's allowance if that is wider."""
    lowest, highest = quantity.allowed(truth)
    lowest, highest = np.minimum(lowest, truth - 3 * se), np.maximum(highest, truth + 3 * se)
    check = between(name, lowest, highest, estimate, quantity.nulls(truth))
    return check._replace(target=f"{truth:.5g}", tolerance=check.target)


def recovered(name, truth, estimates, quantity=PROBABILITY):
    """The mean of some replicates, with its Monte Carlo SE. The truth may differ between them."""
    errors, centre = np.asarray(estimates) - truth, float(np.mean(truth))
    return estimated(name, centre, centre + errors.mean(), errors.std(ddof=1) / np.sqrt(len(errors)), quantity)


def covered(name, truth, lower, upper, quantity=PROBABILITY):
    """At least 89 of 100 intervals cover. Another number of intervals is held to the same tail of the binomial."""
    lower, upper = np.asarray(lower), np.asarray(upper)
    least = int(binom.ppf(binom.cdf(88, 100, 0.95) + 1e-9, len(lower), 0.95))

    def hits(answer):
        return np.sum((lower <= np.asarray(answer)) & (np.asarray(answer) <= upper))

    check = holds(f"{name}, coverage", "95%", f"{hits(truth)} of {len(lower)}", hits(truth) >= least)
    check = check._replace(tolerance=f"from {least}")
    for answer in quantity.nulls(truth):
        if hits(answer) >= least:
            return uninformative(check, f"the intervals cover {np.mean(answer):.5g} too")
    return check
