"""Models of a set that are one model written in two ways, such as ~time and ~flow + time."""

from collections.abc import Mapping

import numpy as np

from pymark.estimation.nesting import Embedding
from pymark.estimation.starts import SAME_PEAK
from pymark.results.fit import Fit
from pymark.results.named import NamedFit

_SAME_TO_ROUNDING = 1e-5  # in -2 log L


def find_equal_models(fits: Mapping[str, Fit]) -> dict[str, str]:
    """For each model that equals another, the name of the one that stands for both.

    That one has the lower AICc if their parameters are counted differently, and otherwise the plainer formulas.
    """
    names = list(fits)
    neg2logliks = np.array([fit.neg2loglik for fit in fits.values()])
    stands_for: list[int] = []
    same_as = {}
    for number in sorted(range(len(names)), key=lambda number: _preference(fits[names[number]])):
        close = np.abs(neg2logliks[stands_for] - neg2logliks[number]) < 2 * SAME_PEAK
        candidates = (names[stands_for[position]] for position in np.flatnonzero(close))
        if twin := next((name for name in candidates if _are_equal(fits[name], fits[names[number]])), None):
            same_as[names[number]] = twin
        else:
            stands_for.append(number)
    return {name: same_as[name] for name in names if name in same_as}


def _preference(fit: Fit) -> tuple[float, int, int]:
    terms = sum(formula.count("+") + 2 * formula.count("*") for formula in fit.model.formulas.values())
    return fit.npar, len(fit.redundant_columns), terms


def _are_equal(one: Fit, other: Fit) -> bool:
    if len(one.model.beta_names) != len(other.model.beta_names):
        return False
    if not isinstance(one, NamedFit):
        forwards = Embedding(one.model._compiled, other.model._compiled)
        if forwards.comparable:
            return forwards.is_nested() and Embedding(other.model._compiled, one.model._compiled).is_nested()
    # Other parameters, as in Pradel's types, leave no designs to compare. Two different models then share
    # a maximum only if a boundary holds both of them there.
    return (
        abs(one.neg2loglik - other.neg2loglik) < _SAME_TO_ROUNDING
        and one.structural_rank == other.structural_rank
        and not (one.diagnostics.boundary or other.diagnostics.boundary)
    )


def equal_models_remark(name: str, twin: str) -> str:
    return f"{name} is the same model as {twin}, which has the weight of both."
