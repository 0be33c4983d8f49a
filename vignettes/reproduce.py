"""Repeat published studies with pymark, and compare the results with their targets.

    python vignettes/reproduce.py D E F G H

The data are simulated from the papers' descriptions, except the chub data of J, which --data points to.
A target counts as met only if it goes through pymark and a plainly wrong answer would miss it. The exit status is 1
if any target is MISSED. Published figures that the manual lists as NOT REPRODUCED do not change it.
"""

import argparse
import importlib
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

from studies.checks import Check, Options, Verdict

from pymark import EstimateWarning

STUDIES = {
    "A": "coho_thesis",
    "B": "time_steps",
    "C": "resight_designs",
    "D": "multistate_barker",
    "E": "closed_antennas",
    "F": "size_states",
    "G": "robust_antennas",
    "H": "partial_migration",
    "I": "outmigration",
    "J": "length_structured",
}


def print_checks(checks: list[Check]) -> None:
    rows = [("", "target", "obtained", "tolerance", "")]
    for check in checks:
        verdict = f"{check.verdict.value}: {check.reason}" if check.reason else check.verdict.value
        rows.append((check.name, check.target, check.value, check.tolerance, verdict))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  " + "  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", type=str.upper, choices=STUDIES)
    parser.add_argument("--replicates", type=int, help="simulated data sets per scenario, instead of each study's own")
    parser.add_argument("--data", type=Path, help="the folder of the studies' data files")
    parser.add_argument("--jobs", type=int, default=-1, help="processes to use; by default one per processor")
    parser.add_argument("--figures", type=Path, help="a folder to save the studies' figures in")
    arguments = parser.parse_args()
    if arguments.replicates is not None and arguments.replicates < 2:
        parser.error("--replicates must be 2 or more")
    warnings.simplefilter("ignore", EstimateWarning)  # the checks say which estimates are on a boundary
    options, verdicts = Options(arguments.replicates, arguments.data, arguments.jobs, arguments.figures), Counter()
    for letter in arguments.studies:
        study, started = importlib.import_module(f"studies.{STUDIES[letter]}"), time.perf_counter()
        print(f"\n{letter}. {study.__doc__.splitlines()[0]}", flush=True)
        checks = list(study.checks(options))
        print_checks(checks)
        print(f"  {time.perf_counter() - started:.0f} s", flush=True)
        verdicts.update(check.verdict for check in checks)
    print("\n" + "; ".join(f"{verdict.value}: {verdicts[verdict]}" for verdict in Verdict))
    return int(verdicts[Verdict.MISSED] > 0)


if __name__ == "__main__":
    sys.exit(main())
