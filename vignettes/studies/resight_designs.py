"""Barker survival under six resight designs, beside CJS (Dzul, Yackulic and Kendall)

Fish are marked at one place in a river. If they are resighted at fixed sites, some are seen more often than
others, and the Barker model's survival is biased. Each data set has the paper's size. There are 24 for each of
the 48 settings by default; the paper has 100.
"""

import numpy as np

import pymark as pm
from studies.checks import between, disputed, near, reported
from studies.river import MOVEMENT, SCENARIOS, percent_bias, scenarios

# The bias of S in percent, in the order of SCENARIOS, by (permanent, design)
PUBLISHED = {
    (True, 3): (-10, -10, -4, -4),
    (True, 4): (7, 7, -1, 0),
    (True, 5): (-11, -11, -4, -3),
    (True, 6): (9, 8, 1, 0),
}
LARGE_SAMPLE = {
    (True, 1): (0.1, -0.2, 0.0, -0.2),
    (True, 2): (0.1, -0.2, 0.0, -0.2),
    (True, 3): (-9.7, -10.3, -3.6, -3.6),
    (True, 4): (8.6, 6.8, 0.0, -0.9),
    (True, 5): (-11.4, -11.2, -3.4, -3.0),
    (True, 6): (9.2, 7.6, 1.3, 0.2),
    (False, 3): (-6.0, -6.1, -2.6, -2.1),
    (False, 4): (7.4, 6.5, 0.7, -1.5),
}
PUBLISHED_RANGES = {(True, 1): (-1, 1), (True, 2): (-1, 1), (False, 2): (-4, -1)}
POINTS = 2
CHAT_RANGE = 1.0, 1.6  # around the published 1.24 to 1.40, which rest on MARK's deviance
APPARENT_SURVIVAL = {
    "published": {True: (0.28, 0.27, 0.39, 0.05), False: (0.48, 0.48, 0.72, 0.55)},
    "large sample": {True: (0.278, 0.278, 0.392, 0.047), False: (0.478, 0.482, 0.727, 0.559)},
}


def barker(data, permanent):
    """Constant survival. All else varies with time, and has its last two values tied."""
    proc = pm.process_data(data["Barker"], model="Barker")
    formulas = {"S": "~1", "r": pm.Spec(fixed=0), **dict.fromkeys(["p", "R", "RPrime", "F", "FPrime"], "~period")}
    ddl = pm.make_design_data(proc, {name: {"pim_type": "time"} for name in formulas})
    for table in ddl.values():
        table["period"] = np.minimum(table["Time"], table["Time"].max() - 1).astype("category")
    if permanent:
        formulas["FPrime"] = pm.Spec(fixed=0)
    return pm.mark(proc, ddl, formulas)


def checks(options):
    study = pm.simulation_study(
        pm.simulate_river,
        scenarios(range(1, 7)),
        models={"Barker": barker, "CJS": {"model": "CJS", "formulas": ["Phi~1", "p~time"]}},
        quantities={"survival": {"Barker": "S", "CJS": "Phi"}},
        replicates=options.replicates or 24,
        seed=2023,
        n_jobs=options.n_jobs,
    )
    yield from bias_checks(percent_bias(study)["Barker", "survival"])
    yield from cjs_checks(study.table.query("model == 'CJS'"))
    yield reported("Fits that failed", "", f"{study.table['failed'].sum()} of {len(study.replicates)}", "no target")
    yield from chat_checks(options)


def bias_checks(bias):
    # The tolerance of each of these four admits no bias, so their mean is held to the published range itself.
    mean = between("Bias %, return, design 2, mean (published)", *PUBLISHED_RANGES[False, 2], bias[False, 2].mean())
    yield disputed(mean, "random resighting gives no bias here")
    for (permanent, design), _ in bias.groupby(["permanent", "design"]):
        key = permanent, design
        for number, scenario in enumerate(SCENARIOS):
            name, value = f"Bias %, {MOVEMENT[permanent]}, design {design}, {scenario}", bias[*key, scenario]
            if key in PUBLISHED:
                yield near(f"{name} (published)", PUBLISHED[key][number], value, POINTS)
            elif key in PUBLISHED_RANGES:
                lowest, highest = PUBLISHED_RANGES[key]
                check = between(f"{name} (published)", lowest - POINTS, highest + POINTS, value)
                yield check._replace(target=f"{lowest} to {highest}", tolerance=f"±{POINTS}")
            elif key not in LARGE_SAMPLE:
                yield reported(name, "", value, "no figure published")
            if key in LARGE_SAMPLE:
                yield near(f"{name} (large sample)", LARGE_SAMPLE[key][number], value, POINTS)


def cjs_checks(table):
    means = table.groupby(["permanent", "scenario"])["mean"].mean()  # captures are alike under every design
    for source, targets in APPARENT_SURVIVAL.items():
        for permanent, values in targets.items():
            for scenario, target in zip(SCENARIOS, values, strict=True):
                name = f"CJS survival, {MOVEMENT[permanent]}, {scenario} ({source})"
                yield near(name, target, means[permanent, scenario], 0.015, null=(0, SCENARIOS[scenario]["survival"]))


def chat_checks(options):
    """The paper's means are of 10 data sets each; by default there is one."""
    rng, count = np.random.default_rng(2023), max((options.replicates or 0) // 10, 1)
    for permanent, movement in MOVEMENT.items():
        for design in (3, 4):
            for scenario in ("reference", "low-p"):
                estimates = []
                for _ in range(count):
                    data = pm.simulate_river(design, permanent=permanent, **SCENARIOS[scenario], seed=rng)
                    chat = pm.median_chat(barker(data, permanent), seed=rng.integers(2**32), n_jobs=options.n_jobs)
                    estimates.append(chat.estimate)
                name = f"Median c-hat, {movement}, design {design}, {scenario}"
                yield between(name, *CHAT_RANGE, np.mean(estimates), null=1)
