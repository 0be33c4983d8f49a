"""Repeat a simulation on several processes, with results that do not depend on their number."""

from functools import partial

import loky
import numpy as np

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def _run(function, numbered, seed):
    return function(np.random.default_rng(seed), *seed.spawn_key[-1:] * numbered)


def replicate(function, count, seed, n_jobs, numbered=False):
    """The results of `function(rng)`, which gives a dict of arrays, as one dict with the replicates first.

    If `numbered`, it is also given the replicate's number, and may leave costly results out of the later ones.
    """
    seeds, run = np.random.SeedSequence(seed).spawn(count), partial(_run, function, numbered)
    if n_jobs == 1:
        results = list(map(run, seeds))
    else:
        workers = loky.get_reusable_executor(loky.cpu_count() if n_jobs == -1 else n_jobs, env=_ONE_THREAD)
        results = list(workers.map(run, seeds, chunksize=5))
    return {name: np.array([result[name] for result in results if name in result]) for name in results[0]}


def worst(checks, badness):
    """Of many like checks, one that is missed, or else uninformative, or else the nearest to a miss."""
    ranks = {False: 2, None: 1, True: 0}
    return max(zip(checks, np.ravel(badness), strict=True), key=lambda pair: (ranks[pair[0].met], pair[1]))[0]
