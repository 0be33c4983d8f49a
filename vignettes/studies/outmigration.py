"""Age-0 production and outmigration (Dzul 2021, chapter 3), on simulated data."""

from functools import partial

import numpy as np

import pymark as pm
from pymark.assessment import Prior

from . import outmigration_simulator as truth
from .checks import ABUNDANCE, COEFFICIENT, PROBABILITY, covered, recovered
from .replicates import replicate

REPLICATES = {False: 10, True: 20}  # with uniform abundance and outmigration, and with those that the drivers set
COUNTS = ["catch", "recaptures", "marks", "other_marks"]
# pymark's own starting values are the true S, g and p, and near the true a and M. A fit must find them from elsewhere.
RATES_START, RESIDENCY_START = {"S": 0.75, "g": 0.15, "p": 0.2}, {"a": 0.6, "M": 18_000}
QUANTITIES = {
    "1. trap response": COEFFICIENT,
    "2. monthly outmigration": PROBABILITY._replace(start=0.05),
    **dict.fromkeys(["2. S, tributary", "2. S, mainstem"], PROBABILITY._replace(start=RATES_START["S"])),
    "2. g": PROBABILITY._replace(start=RATES_START["g"]),
    "2. τ": PROBABILITY._replace(start=truth.TAU),  # only its prior determines it, and that is centred on the truth
    "2. p, mainstem": PROBABILITY._replace(start=RATES_START["p"]),
    "3. β0": COEFFICIENT._replace(start=truth.logit(RESIDENCY_START["a"])),
    "3. β1, floods": COEFFICIENT,
    "3. M": ABUNDANCE._replace(start=RESIDENCY_START["M"]),
    **{f"5. {name}": COEFFICIENT for name in truth.DRIVERS},
}  # The others are held to 5%, as an abundance is.


def pooled(hauls):
    """Sites with the same effort and conditions can be summed, which leaves one N a year to estimate."""
    return hauls.groupby([name for name in hauls if name not in [*COUNTS, "site"]], as_index=False)[COUNTS].sum()


def closed_abundance(study):
    losses = {"tag_loss": truth.TAG_LOSS, "monthly_loss": truth.MONTHLY_LOSS["tributary"]}
    summer = pm.assessment.batch_mark_model(pooled(study.summer), "i~afternoon", sizes=study.sizes, **losses)
    fall = pm.assessment.batch_mark_model(pooled(study.fall), "i~turbid", **losses)
    return summer.fit(), fall.fit()


def integrated(study, summer, fall):
    no_return = pm.Spec("~cohort", fixed={"place": "mainstem", "value": 0})
    return pm.assessment.outmigration_model(
        study.histories,
        study.trips,
        summer,
        fall,
        {"S": "~place", "g": "~1", "m": no_return, "p": "~place"},
        tau=Prior("logitnormal", study.tau, truth.TAU_SD),
        m_prior=Prior("beta", 2, 2),
        tag_loss=truth.TAG_LOSS,
        monthly_loss=truth.MONTHLY_LOSS,
    ).fit(initial={f"{name}:(Intercept)": truth.logit(start) for name, start in RATES_START.items()})


def density_and_drivers(study, outmigration, fall):
    covariates = study.years[["year", "floods", *truth.DRIVERS]]
    residency = pm.assessment.residency_model(outmigration, covariates, "a~floods", fall=fall, max_M=30_000)
    residency = residency.fit(initial=RESIDENCY_START)
    return residency, pm.assessment.driver_model(residency, covariates, "~dry + catfish + predators").fit()


def compared(study, driven):
    """By name: a table of estimates, and the truth."""
    years, first = study.years.set_index("year"), study.trips["year"].min()
    summer, fall = closed_abundance(study)
    fit = integrated(study, summer, fall)

    def yearly(table, column):
        return table, years.loc[table["year"], column].to_numpy()

    def one(fit, name, **at):
        return fit.get_real(name, at).iloc[:1]

    in_fall = fall.derived["total"]
    surveyed = fit.get_real("N")["year"].isin(study.summer["year"])
    found = {
        "1. July N": yearly(summer.derived["total"], "N"),
        "1. September N": yearly(in_fall[in_fall["year"] >= first], "N_fall"),
        "1. September N, years without marks": yearly(in_fall[in_fall["year"] < first], "N_fall"),
        "1. i, per thousand": (1000 * one(fall, "i", turbid=0)[["estimate", "lcl", "ucl"]], 1000 * truth.CATCHABILITY),
        "1. trap response": (one(fall, "response"), truth.RESPONSE),
        "2. July N": yearly(fit.get_real("N")[surveyed], "N"),
        "2. July N, years without a survey": yearly(fit.get_real("N")[~surveyed], "N"),
        "2. monthly outmigration": yearly(fit.derived["monthly_outmigration"], "m"),
        "2. S, tributary": (one(fit, "S", place="tributary"), truth.S),
        "2. S, mainstem": (one(fit, "S", place="mainstem"), truth.S),
        "2. g": (one(fit, "g"), truth.G),
        "2. τ": (one(fit, "tau"), truth.TAU),
        "2. p, mainstem": (one(fit, "p", place="mainstem", month=7), truth.P),
    }
    if driven:
        residency, drivers = density_and_drivers(study, fit, fall)
        found |= {
            "3. β0": (residency.beta.loc[["a:(Intercept)"]], truth.BETA0),
            "3. β1, floods": (residency.beta.loc[["a:floods"]], truth.BETA1),
            "3. M": (one(residency, "M"), truth.CEILING),
            "4. reconstructed N": yearly(residency.get_real("N").query(f"year < {first}"), "N"),
            **{f"5. {name}": (drivers.beta.loc[[f"mean:{name}"]], slope) for name, slope in truth.DRIVERS.items()},
        }
    return found


def one_study(driven, rng, **size):
    """By name: the means of the truth and the estimates; and one true value with its confidence interval.

    The years of one fit share their errors, so only the interval of one of them, drawn at random, is counted.
    """
    results = {}
    for name, (table, true) in compared(truth.simulate(rng, driven, **size), driven).items():
        drawn = rng.choice(len(table))
        interval = table[["lcl", "ucl"]].iloc[drawn]
        results[name] = np.mean(true), table["estimate"].mean(), np.atleast_1d(true)[drawn], *interval
    return results


def judged(runs):
    """Steps 1 and 2 are in both scenarios, and are judged on all their replicates."""
    for name in runs[-1]:
        true, estimates, *drawn = np.vstack([run[name] for run in runs if name in run]).T
        quantity = QUANTITIES.get(name, ABUNDANCE)
        yield recovered(name, true, estimates, quantity)
        yield covered(name, *drawn, quantity)


def checks(options):
    yield from judged(
        [
            replicate(partial(one_study, driven), options.replicates or count, (2021, 9, int(driven)), options.n_jobs)
            for driven, count in REPLICATES.items()
        ]
    )
