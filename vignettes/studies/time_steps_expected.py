"""The data that a daily process is expected to give once it is pooled into bins, without simulation.

Every detection shows the state, so a multistate likelihood depends only on the pieces of the histories: from one
detection to the next, or to the end of the study. Their expected numbers are products of matrices. Each piece is
written as a history, and one that ends in a detection is a loss on capture.
"""

import numpy as np
import pandas as pd

_FISH = 10**9  # so many that whole frequencies lose nothing


def _daily(seasonal, days):
    return 1 - (1 - seasonal) ** (1 / days)


def _bin_matrices(rates, season, days, bin_days):
    """By what a bin records (0, A or B), the probabilities from the state before it to that after: A, B or gone."""
    survival = [rates["survival"][state][season] ** (1 / days) for state in "AB"]
    down, out = (_daily(rates["moves"][move][season], days) for move in (("A", "B"), ("B", "ocean")))
    in_a, in_b = (_daily(rates["detection"][state][season], days) for state in "AB")
    day = np.array([[survival[0] * (1 - down), survival[0] * down, 0], [0, survival[1] * (1 - out), 0], [0, 0, 0]])
    day[:, 2] = 1 - day.sum(axis=1)
    unseen, unseen_in_b, anything = (
        np.linalg.matrix_power(day * missed, bin_days) for missed in ([1 - in_a, 1 - in_b, 1], [1, 1 - in_b, 1], 1)
    )
    return {"0": unseen, "A": unseen_in_b - unseen, "B": anything - unseen_in_b}


def expected_histories(released, rates, days, bin_days, occasions):
    """`released` is the proportions in A and B, and `rates` and `days` are as `pymark.simulate_daily` takes them."""
    bins = [_bin_matrices(rates, season, n, bin_days) for season, n in enumerate(days) for _ in range(n // bin_days)]
    bins, pieces = bins[: occasions - 1], {}
    everyone = _FISH * np.array([*released, 0])
    detected = {"A": everyone * [1, 0, 0], "B": everyone * [0, 1, 0]}
    for first, next_bin in enumerate(bins):
        for code, fish in detected.items():
            history = "0" * first + code
            for later in bins[first:]:
                for again in "AB":
                    pieces[history + again] = -(fish @ later[again]).sum()
                history, fish = history + "0", fish @ later["0"]
            pieces[history] = fish.sum()
        detected = {code: everyone @ next_bin[code] for code in "AB"}
        everyone = everyone @ sum(next_bin.values())
    table = pd.DataFrame({"ch": [history.ljust(occasions, "0") for history in pieces], "freq": list(pieces.values())})
    return table.round().astype({"freq": "int64"}).query("freq != 0")
