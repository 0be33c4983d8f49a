"""Fits in which abundance has no finite estimate."""

from dataclasses import replace

import numpy as np

from pymark.estimation.likelihood import Likelihood
from pymark.estimation.optimizer import Optimum

_HARDLY_SEEN = 1e-5


def with_runaway_judged(likelihood: Likelihood, optimum: Optimum) -> Optimum:
    """Out there the likelihood is flat, but rounding can pass for curvature."""
    unseen, coefficients = likelihood.unseen, likelihood.model.theta_matrix @ optimum.theta
    if unseen is None or not np.isfinite(optimum.value) or unseen.least_chance(coefficients) > _HARDLY_SEEN:
        return optimum
    problem = "abundance has no finite estimate, because too few animals were recaptured or catches did not decline"
    return replace(optimum, problem=problem)
