"""Write and verify the proof of each certified result of the random and harsh generators.

`python tests/second_opinion.py 0 1000` counts the outcomes.
"""

import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from unittest import mock

import harsh_boxes
import harsh_signed
import numpy as np
from harsh_problems import harsh_problem
from random_problems import random_problem

import measures as ms
from measures.solver.core import verdict


def on_points(problem):
    return ms.minimize(problem.f, **problem.options)


def signed(seed):
    results = []

    def minimize(*args, usual=ms.minimize, **options):
        results.append(usual(*args, **options))
        return results[-1]

    with mock.patch.object(ms, "minimize", minimize):
        harsh_signed.outcome(seed)
    return results[0]


def on_a_box(seed):
    kinds = list(harsh_boxes.KINDS.values())
    return kinds[seed % len(kinds)](np.random.default_rng(seed)).solve()


GENERATORS = {
    "random": lambda seed: on_points(random_problem(seed)),
    "harsh": lambda seed: on_points(harsh_problem(seed)),
    "signed": signed,
    "boxes": on_a_box,
}


def opinion(generator, seed, path):
    """The outcome, and a remark. A proof that contradicts the result is an AssertionError."""
    with (
        warnings.catch_warnings(action="ignore", category=ms.ConvergenceWarning),
        mock.patch("measures.solver.core.loop.result_of", wraps=verdict.result_of) as judge,
    ):
        result = GENERATORS[generator](seed)
    if not result.certified:
        return "not certified", ""
    try:
        result.save_proof(path)
        checked = ms.verify(path)
    except ValueError as error:
        return "out of reach" if "does not know" in str(error) else "failed", str(error)
    evidence = judge.call_args.args[0]
    rounding = 1e-13 * (abs(result.value) + evidence.scale)
    assert checked.lower <= checked.upper, "the checker contradicts itself"
    assert result.value - result.gap <= checked.upper + rounding, "value - gap is no lower bound"
    width = result.value - checked.lower
    if checked.upper == np.inf:
        return "lower bound only", f"{width / (evidence.allowed + rounding):.3g} tolerances"
    times = (checked.upper - checked.lower) / (evidence.allowed + rounding)
    return ("verified", "") if times <= 100 else ("verified, but wide", f"{times:.3g} tolerances")


if __name__ == "__main__":
    counts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for number in range(*map(int, sys.argv[1:])):
            seed, generator = number // 4, list(GENERATORS)[number % 4]
            try:
                outcome, remark = opinion(generator, seed, Path(folder, "proof.json"))
            except Exception as error:
                outcome = "contradicted" if isinstance(error, AssertionError) else "crashed"
                remark = repr(error)
            counts[generator, outcome] += 1
            if outcome not in ("verified", "out of reach", "not certified"):
                print(generator, seed, outcome, remark, flush=True)
    print(*(f"{name}, {outcome}: {n}" for (name, outcome), n in sorted(counts.items())), sep="\n")
