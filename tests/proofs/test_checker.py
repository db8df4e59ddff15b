"""The checker: its arithmetic, files of every release, and files that are wrong."""

import ast
import json
import shutil
import subprocess
import sys
from pathlib import Path

import mpmath
import numpy as np
import pytest
from conftest import ROOT
from flint import arb, ctx

import measures as ms
from measures.runner.cli import main
from measures.verify import ARITIES, Case, Checker, Tail, Taylor

SOURCE, FROZEN = ROOT / "measures/verify.py", Path(__file__).with_name("format_1")
CHECKER = sys.modules[Checker.__module__]
MINIMA = {  # the frozen files are never written again
    "cantelli": -0.2,
    "delsarte": -239,
    "half_line": 40 / 1.09 - 100,
    "caps": 2.125,
    "lasso": 3.54,
    "complex_spike": 0.95,
    "complex_caps": 16,
    "entropy": -2 * np.log(3) - 3,
    "coverage": np.exp(-2),
    "earlier_runs": -np.log(4),
    "singular_c": 1,
    "disc": np.log(4),
    "levels": np.log(4),
    "normal": np.log(18 * np.pi) + 1 / 36,
}


def frozen(name):
    return json.loads((FROZEN / f"{name}.json").read_text())


def checked(proof, folder):
    (folder / "proof.json").write_text(proof if isinstance(proof, str) else json.dumps(proof))
    return ms.verify(folder / "proof.json")


@pytest.mark.parametrize("name", MINIMA)
def test_a_frozen_file_still_proves_its_minimum(name):
    lower, upper, _ = ms.verify(FROZEN / f"{name}.json")
    assert lower - 1e-13 <= MINIMA[name] <= upper + 1e-13 and upper - lower < 1e-5


def test_the_checker_is_short_and_stands_alone(tmp_path):
    tree = ast.parse(text := SOURCE.read_text())
    imported = {n.module for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)}
    imported |= {a.name for n in ast.walk(tree) if isinstance(n, ast.Import) for a in n.names}
    assert {name.partition(".")[0] for name in imported} - sys.stdlib_module_names == {"flint"}
    assert len(text.splitlines()) <= 600
    alone = [sys.executable, "-I", shutil.copy(SOURCE, tmp_path)]
    good, bad = (
        subprocess.run([*alone, p], capture_output=True, text=True)
        for p in (FROZEN / "caps.json", SOURCE)
    )
    assert good.returncode == 0 and "Proved: 2.12" in good.stdout
    assert bad.returncode == 1 and "proves nothing" in bad.stderr and not bad.stdout


def test_the_command(capsys):
    assert main(["verify", str(FROZEN / "caps.json")]) == 0 and main(["verify", str(SOURCE)]) == 2
    printed = capsys.readouterr()
    assert "Proved: 2.12" in printed.out and "proves nothing" in printed.err


def test_long_work_shows_progress(monkeypatch, capsys):
    clock = iter(range(10**6))
    monkeypatch.setattr(CHECKER.time, "monotonic", lambda: next(clock))
    ms.verify(FROZEN / "cantelli.json", progress=True)
    assert "steps so far" in capsys.readouterr().err


def test_flints_own_settings_neither_matter_nor_change(monkeypatch):
    usual, before = ms.verify(FROZEN / "normal.json"), (ctx.prec, ctx.cap)
    ctx.prec, ctx.cap = 10, 2
    try:
        assert ms.verify(FROZEN / "normal.json") == usual and (ctx.prec, ctx.cap) == (10, 2)
    finally:
        ctx.prec, ctx.cap = before


# ---- Enclosures of random formulas, against mpmath

TRUE = {
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "^": mpmath.power,
    "max": max,
    "where": lambda truth, a, b: a if truth else b,
    "arcsin": mpmath.asin,
    "arctan": mpmath.atan,
    "expit": mpmath.sigmoid,
    "entr": lambda x: -x * mpmath.log(x),
    "gammaln": mpmath.loggamma,
    "< 0": lambda x: int(x < 0),
    "<= 0": lambda x: int(x <= 0),
    "!= 0": lambda x: int(x != 0),
}


def random_tape(rng, d):
    tape = [("+", [], [float(rng.choice([-2, -1, 0.5, 2, 3, 1.7]))])]
    for size in range(d + 1, d + 9):
        name = rng.choice([*ARITIES, *"++++++**"])
        used = rng.integers(size, size=ARITIES.get(name, 2)).tolist()
        numbers = rng.normal(size=3).tolist() if name == "+" else []
        tape.append((name, [used[0], d] if name == "^" else used, numbers))
    return tape


def true_values(tape, x):
    """The elements, up to the first that is undefined or huge."""
    values = list(x)
    for name, used, numbers in tape:
        inputs = [values[k] for k in used]
        try:
            value = (
                mpmath.fdot(numbers, [*inputs, 1])
                if name == "+"
                else (TRUE.get(name) or getattr(mpmath, name))(*inputs)
            )
        except (ZeroDivisionError, ValueError):
            break
        if isinstance(value, mpmath.mpc) or not abs(value) < 1e12:
            break
        values.append(mpmath.mpf(value))
    return values


@pytest.mark.parametrize("d", [0, 1, 2, 3], ids=["tail", "1", "2", "3"])
def test_an_enclosure_holds_the_true_values(d):
    rng, compared = np.random.default_rng(d), 0
    for _ in range(300):
        tape, radius = random_tape(rng, d or 1), 10 ** rng.uniform(-3, 0.5)
        if d:
            centre, rules = rng.normal(size=d), Taylor(d)
            inputs = [[arb(c), *[arb(0)] * i, arb(radius)] for i, c in enumerate(centre)]
            points = centre + radius * rng.uniform(-1.3, 1.3, (6, d)).clip(-0.999999, 0.999999)
        else:
            sign, start = float(rng.choice([-1, 1])), float(2 ** rng.integers(9))
            rules, inputs = Tail(arb(start)), [[arb(sign), arb(1)]]
            points = sign * start * 10 ** rng.exponential(size=(6, 1))
        with ctx.workprec(128), mpmath.workprec(200):
            balls = [(name, used, [*map(arb, numbers)]) for name, used, numbers in tape]
            ends = [rules.ends(a) for a in Case(balls, rules, inputs, {}).models]
            for x in points:
                for value, (low, high) in zip(
                    true_values(tape, map(mpmath.mpf, x)), ends, strict=False
                ):
                    near = arb(mpmath.nstr(value, 50), 1e-45)
                    assert not (near < low or near > high), (tape, x)
                    compared += bool(low <= high)
    assert compared > 10_000


# ---- Wrong files


def leaves(value, place=()):
    """The place of each number, text or null."""
    if not isinstance(value, dict | list):
        yield place
    for key in (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    ):
        yield from leaves(value[key], (*place, key))


def changed(proof, place, change):
    *steps, last = place
    inner = copied = json.loads(json.dumps(proof))
    for step in steps:
        inner = inner[step]
    inner[last] = change(inner[last])
    return copied


@pytest.mark.parametrize("name", MINIMA)
def test_a_changed_witness_gives_true_bounds_or_none(name, tmp_path):
    proof, rng, outcomes = frozen(name), np.random.default_rng(0), set()
    places = list(leaves(proof["witness"], ("witness",)))

    def change(number):
        if isinstance(number, int):
            return int(rng.integers(4))
        step = rng.choice([-1, 1]) * 10 ** rng.uniform(-9, 1)
        return [number + step, number * (1 + step), -number, 0.0][rng.integers(4)]

    for _ in range(40):
        mutant = proof
        for k in rng.integers(len(places), size=rng.integers(1, 3)):
            mutant = changed(mutant, places[k], change)
        try:
            lower, upper, _ = checked(mutant, tmp_path)
        except ValueError:
            outcomes.add("refused")
        else:
            assert lower - 1e-13 <= MINIMA[name] <= upper + 1e-13
            outcomes.add("looser" if upper - lower > 1e-4 else "as good")
    assert outcomes - {"as good"}


@pytest.mark.parametrize("name", ["cantelli", "complex_caps", "singular_c"])
def test_a_mistyped_or_truncated_file_is_refused(name, tmp_path):
    proof, rng = frozen(name), np.random.default_rng(1)
    text, places = json.dumps(proof), list(leaves(proof))
    wrong = [[], {}, True, float("nan"), float("inf"), -(10**400), [[1.0]]]
    mutants = [text[:end] for end in rng.integers(len(text), size=20)]
    for k in rng.integers(len(places), size=100):
        mutants.append(changed(proof, places[k], lambda _: wrong[rng.integers(len(wrong))]))
    for mutant in mutants:
        with pytest.raises(ValueError, match="proves nothing"):
            checked(mutant, tmp_path)


@pytest.mark.parametrize("name", ["cantelli", "complex_caps", "singular_c", "normal"])
def test_a_changed_problem_is_checked_or_refused_and_never_crashes(name, tmp_path, monkeypatch):
    monkeypatch.setattr(CHECKER, "MOST_WORK", 10**5)
    proof, rng = frozen(name), np.random.default_rng(2)
    places, others = (
        list(leaves(proof["problem"], ("problem",))),
        [0, 1, 2, 7, -1.0, 1e308, None, "exp"],
    )
    for k in rng.integers(len(places), size=100):
        try:
            lower, upper, _ = checked(
                changed(proof, places[k], lambda _: others[rng.integers(8)]), tmp_path
            )
        except ValueError as error:
            assert "proves nothing" in str(error)
        else:
            assert lower <= upper


AXIS = {"name": "", "intervals": [[k, k] for k in range(9)]}


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (("format",), "measures proof 2", "format cannot be 'measures proof 2'"),
        (("problem", "tape", 0), ["exp", [1], []], "depends on itself"),
        (("problem", "tape", 0), ["__import__", [0], []], "no known operation"),
        (("problem", "terms", 0, "factor"), -1.0, "not positive"),
        (("problem", "terms", 0, "loss"), "-z^2", "no loss"),
        (("problem", "axes"), [AXIS] * 21, "over 20 axes"),
        (("problem", "axes"), [AXIS] * 20, "more than the limit"),
        (("witness", "floor"), 1.0, "below its floor near"),
        (("witness", "basis"), [[0, 0]] * 1001, "over 1000 rows"),
        (("witness",), {}, "must have just the keys"),
    ],
)
def test_a_refusal_names_the_fault(place, value, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        checked(changed(frozen("cantelli"), place, lambda _: value), tmp_path)


def test_a_huge_or_deep_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="proves nothing"):
        checked("[" * 10**6, tmp_path)
    with (tmp_path / "proof.json").open("wb") as file:
        file.truncate(10**8 + 1)
    with pytest.raises(ValueError, match="over 100 MB"):
        ms.verify(tmp_path / "proof.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_proves_the_same(encoding, tmp_path):
    text = json.dumps(frozen("caps"), indent=2).replace(".0,", ",").replace("\n", "\r\n")
    (tmp_path / "proof.json").write_bytes(text.encode(encoding))
    assert ms.verify(tmp_path / "proof.json")[:2] == ms.verify(FROZEN / "caps.json")[:2]
