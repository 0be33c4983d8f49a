"""The error from pooling daily detections into time steps (Van Vleet 2019)

Coho salmon survive, move and are detected every day, but a multistate model sees only bins of 8, 15 or 24 days.
The targets are medians of 1,000 studies of 5,000 fish. By default they are compared with fits to the expected data,
which have no Monte Carlo error. With --replicates, the thesis's whole experiment is simulated as well.
"""

import numpy as np
import pandas as pd
from scipy.special import logit

import pymark as pm
from studies.checks import disputed, holds, near, uninformative
from studies.time_steps_expected import expected_histories

SEASON = 120
BINS = [8, 15, 24]
SIZES = [500, 2000, 5000]
# (winter S, winter psi) upstream: the errors in logit S and in logit psi, for each bin
ERRORS = {
    (0.3, 0.3): {"S": (0.05, 0.07, 0.12), "psi": (-0.06, -0.14, -0.23)},
    (0.4, 0.2): {"S": (0.03, 0.06, 0.09), "psi": (-0.11, -0.21, -0.32)},
    (0.5, 0.1): {"S": (0.04, 0.06, 0.10), "psi": (-0.16, -0.27, -0.38)},
}
# The errors in S at 8 days are 0.05 or less, so only the narrower tolerance tells them from none.
SIMULATED_TOLERANCE, EXPECTED_TOLERANCE = 0.05, 0.025
# The targets come from simulation. This one is -0.23, where 4 million simulated fish give -0.257 (SE 0.005).
NOISY_TARGET = 0.3, 0.3, "psi", 24


def seasonal_rates(S, psi):
    return {
        "survival": {"A": [S, 0.6], "B": [0.3, 0.6]},
        "moves": {("A", "B"): [psi, 0.5], ("B", "ocean"): [0.2, 0.5]},
        "detection": {"A": [0.2, 0.3], "B": [0.2, 0.5]},
    }


def simulate(fish, S, psi, bin_days, seed):
    released = {"A": fish * 4 // 5, "B": fish // 5}
    data = pm.simulate_daily(released, days=[SEASON, SEASON], **seasonal_rates(S, psi), bin_days=bin_days, seed=seed)
    return data.assign(ch=data["ch"].str[:-1])  # the thesis drops the last bin


def fit(data, bin_days):
    proc = pm.process_data(data, model="Multistrata")
    ddl = pm.make_design_data(proc, {name: {"pim_type": "time"} for name in ("S", "p", "Psi")})
    for table in ddl.values():
        table["season"] = np.where(table["Time"] < SEASON // bin_days, "winter", "spring")
    ddl["Psi"].loc[ddl["Psi"]["stratum"] == "B", "fix"] = 0
    return pm.mark(proc, ddl, ["S~season*stratum", "p~season*stratum", "Psi~season"])


WINTER = {
    "S": lambda real: real("S", season="winter", stratum="A").prod(),
    "psi": lambda real: 1 - (1 - real("Psi", season="winter", stratum="A")).prod(),
}


def imposed_errors(scenarios, replicates, n_jobs):
    """The study, and each replicate's error on the logit scale."""
    study = pm.simulation_study(
        simulate, scenarios, {"seasonal": fit}, WINTER, replicates=replicates, seed=2019, n_jobs=n_jobs
    )
    rows = study.replicates
    errors = logit(rows["estimate"]) - logit(rows["truth"])
    return errors.set_axis(rows.set_index(["quantity", "S", "psi", "fish", "bin_days"]).index).sort_index()


def expected_errors(S, psi, bin_days):
    """The errors on the logit scale in a study without sampling error."""
    occasions = 2 * SEASON // bin_days  # the release, and every bin but the last
    fitted = fit(expected_histories((0.8, 0.2), seasonal_rates(S, psi), [SEASON] * 2, bin_days, occasions), bin_days)
    estimates = pm.derive(fitted, lambda real: {name: total(real) for name, total in WINTER.items()})["estimate"]
    return {"S": logit(estimates["S"]) - logit(S), "psi": logit(estimates["psi"]) - logit(psi)}


def checks(options):
    for S, psi in ERRORS:
        errors = pd.DataFrame([expected_errors(S, psi, days) for days in BINS], BINS)
        yield from error_checks(S, psi, errors, "expected error", EXPECTED_TOLERANCE)
    if options.replicates:
        every = {"S": [0.3, 0.4, 0.5], "psi": [0.1, 0.2, 0.3], "fish": SIZES, "bin_days": BINS}
        simulated = imposed_errors(every, options.replicates, options.n_jobs)
        for S, psi in ERRORS:
            medians = {name: simulated[name, S, psi, SIZES[-1]].groupby("bin_days").median() for name in WINTER}
            yield from error_checks(S, psi, medians, "median error", SIMULATED_TOLERANCE)
    else:
        simulated = imposed_errors({"S": 0.4, "psi": 0.2, "fish": SIZES, "bin_days": BINS}, 60, options.n_jobs)
    yield from spread_checks(simulated)


def error_checks(S, psi, errors, label, tolerance):
    for name, targets in ERRORS[S, psi].items():
        title = f"S {S}, psi {psi}: {label} in {name}"
        for days, target in zip(BINS, targets, strict=True):
            check = near(f"{title}, {days} days", target, errors[name][days], tolerance)
            if (S, psi, name, days) == NOISY_TARGET and abs(errors[name][days] - target) <= SIMULATED_TOLERANCE:
                check = disputed(check, f"it is within the {SIMULATED_TOLERANCE} of a simulated median")
            yield check
        signed, sign = (errors[name], "positive") if name == "S" else (-errors[name], "negative")
        shown = ", ".join(f"{value:+.3f}" for value in errors[name])
        yield holds(title, f"{sign}, growing with the bin", shown, (np.diff([0, *signed]) > 0).all())


def spread_checks(errors):
    ranges = errors.groupby(level=errors.index.names).quantile([0.025, 0.25, 0.75, 0.975]).unstack()
    covers = (ranges[0.025] < 0) & (ranges[0.975] > 0)
    for name in WINTER:
        spreads = (ranges[0.75] - ranges[0.25])[name].groupby("fish").mean()
        shown = ", ".join(f"{value:.2f}" for value in spreads)
        yield holds(f"Interquartile range of {name}", "shrinks with more fish", shown, (np.diff(spreads) < 0).all())
    short, long = covers.xs(8, level="bin_days"), covers["psi"].xs(24, level="bin_days")
    check = holds("95% ranges at 8 days", "all cover 0", f"{short.sum()} of {len(short)}", short.all())
    yield uninformative(check, "no bias would pass too")
    check = holds("95% ranges of psi at 24 days", "all miss 0", f"{(~long).sum()} of {len(long)}", not long.any())
    yield disputed(check, "the error is small beside the spread")
