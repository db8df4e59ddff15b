# %% [markdown]
# # A plan for your experiment
#
# The file lists the runs that could be made, one to a row; or else the factors, one to a row, with
# the columns low and high. This report chooses the runs that will estimate the model most
# precisely, puts them in a random order, and says what they will be able to detect.

# %% tags=["parameters"]
data = None  # the file of candidate runs, or of factors: CSV, TSV or xlsx
model = None  # a formula in the factors, such as "temp + time + temp:time"; it is Python code
runs = None  # the number of runs to make
power = None  # in place of runs: the chance, such as 0.8, of detecting each effect
effect = 1  # to detect: a coefficient in coded units, in standard deviations of the noise
alpha = 0.05  # the level of each test
criterion = "D"  # D (all the parameters), A (their mean variance), I (predictions) or E (the worst)
coded = False  # whether A and E see each range as -1 to 1, and favour no category
categories = None  # factors to take as categories although they hold numbers, between commas
numbers = None  # factors that must be numbers, between commas
blocks = None  # their number, or a list of their sizes
hard_to_change = None  # factors that stay the same within each block, between commas
variance_ratio = None  # of random blocks, to the noise; otherwise they are fixed, or 1 if split
centre_points = 0  # how many of the runs are at the centre
resolution = None  # the step of the settings, or one for some factors, as in {temp: 5}
replicates = True  # whether a run may be repeated
existing = None  # a file of runs already made, with a column for each factor, and perhaps a block
existing_counts = None  # a column of that file that says how often each row was run
seed = 0  # of the search and of the order
decimal = None  # the decimal mark, . or , if the file leaves it open
delimiter = None  # between cells, if the file leaves it open: a character, tab, space or none
header = None  # the number of the header row, or 0 for none, if it is not found
sheet = None  # of a workbook that has several
keep_total = False  # true if a row that is labelled "total" is data
encoding = None  # of the text, such as cp1251 or gbk, if its letters come out wrong

# %%
import math
import re
from bisect import bisect_left
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import measures as ms
from measures import plots
from measures.runner import (
    block_column,
    earlier_blocks,
    is_factor_sheet,
    names_in,
    read_factors,
    read_tables,
    record,
    save,
    say,
    say_warnings,
    show,
)

MOST_RUNS = 2000  # that a wanted power may call for
plots.use_style()
say_warnings()
if data is None:  # an example, for a reader who has opened this notebook by itself
    data, model, runs = "data/candidates.csv", "temp + time + temp:time", 12
if model is None or (runs is None) == (power is None):
    raise ValueError('give a model, and a number of runs or a power, as in model="a + b" runs=12')
if power is not None and not (isinstance(power, float) and 0 < power < 1):
    raise ValueError(f"power must lie between 0 and 1, not {power!r}")
if replicates not in (True, False):
    raise ValueError(f"replicates must be true or false, not {replicates!r}")
model, criterion = str(model), str(criterion).upper()
if criterion not in ("D", "A", "I", "E"):
    raise ValueError(f"there is no criterion {criterion!r} here; choose from D, A, I, E")

# %% [markdown]
# ## What was read

# %%
terms = model.split("~")[-1]
NAME = r"""`(.+?)`|Q\(\s*["'](.+?)["']\s*\)|(\b[^\W\d][\w.]*)\b(?!\s*\()"""
words = ["".join(found) for found in re.findall(NAME, terms)]
spelling = {word.casefold(): word for word in words}


def spelt(name):
    """As the model spells it."""
    return name if name in words else spelling.get(name.casefold(), name)


def is_used(name):
    return name in words or "." in terms.split()


as_labels, as_numbers = ([spelt(name) for name in names_in(x)] for x in (categories, numbers))


def read_runs(table):
    """The file's rows, with the model's factors checked."""
    frame = table.as_typed()
    for column in filter(lambda column: is_used(spelt(column)), table.columns):
        frame[column] = table.factor(column, spelt(column) in as_labels)
        if spelt(column) in as_numbers:
            table.numbers(column)
    return frame.rename(columns=spelt)


settings = {"decimal": decimal, "delimiter": delimiter, "header": header, "sheet": sheet}
settings |= {"keep_total": keep_total, "encoding": encoding}
table, made = read_tables([data, existing], **settings)
say(table.description)
if is_factor_sheet(table) and not is_used("low"):
    factors = {spelt(k): v for k, v in read_factors(table, as_labels, as_numbers).items()}
    space = ms.Box(**factors)
    is_label = {name: isinstance(levels, list) for name, levels in factors.items()}
    say("Each row is a factor. A number may take any value between its low and its high.")
    if omitted := [name for name in factors if not is_used(name)]:
        say(
            f"The model omits {', '.join(omitted)}, so the plan cannot estimate any effect of that."
        )
else:
    space = read_runs(table)
    is_label = {name: dtype.kind not in "iuf" for name, dtype in space.dtypes.items()}
for name in as_labels + as_numbers:
    if name not in is_label or is_label[name] != (name in as_labels) or not is_used(name):
        raise ValueError(f"the model has no factor {name!r} that can be taken in that way")
is_label = {name: flag or f"C({name}" in model for name, flag in is_label.items() if is_used(name)}
for kind, wanted in [("numbers", False), ("categories", True)]:
    if names := [name for name, flag in is_label.items() if flag == wanted]:
        say(f"Taken as {kind}: {', '.join(names)}.")
say("To change that, give categories= or numbers=.")

hard, earlier = [spelt(name) for name in names_in(hard_to_change)], {}
if existing is not None:
    old = read_runs(made)
    say(f"{made.description} These runs have been made already.")
    if existing_counts is not None:
        times = made.numbers(existing_counts, whole=True)
        for row in np.flatnonzero((times < 0) | (times % 1 != 0))[:1]:
            raise ValueError(f"{made.place(row, made.find(existing_counts))} is no number of runs")
        old = old.loc[old.index.repeat(times.astype(int))]
    elif unread := [c for c in old if c.casefold() in ("count", "weight") and not is_used(c)]:
        say(f"Each row is one run. If {unread[0]} counts runs, give existing_counts={unread[0]}.")
    if hard and block_column(old, is_label) is None:
        say(
            "They have no column block, so those with the same setting of "
            f"{', '.join(hard)} count as one whole plot."
        )
    earlier = {"existing": old, "existing_counts": False, "n_runs": runs or 12}
elif existing_counts is not None:
    raise ValueError("existing_counts names a column of existing=, which was not given")

# %% [markdown]
# ## What was found

# %%
design = ms.optimal_design(model, space, criterion, coded=coded, **earlier)
ratio = 1 if hard and variance_ratio is None else variance_ratio
layout = {"blocks": blocks, "hard_to_change": hard, "centre_points": centre_points}
steps = {spelt(k): v for k, v in resolution.items()} if isinstance(resolution, dict) else resolution


@cache
def planned(n):
    return design.exact(n, replicates, seed, variance_ratio=ratio, resolution=steps, **layout)


def rated(plan):
    """Earlier runs count too, and keep their blocks. Runs with no blocks of their own make one."""
    new = plan.table()
    sheet, block = new[list(is_label)], np.zeros(len(new)) if blocks is None else new.iloc[:, 0]
    if earlier:
        before = earlier_blocks(old, is_label, hard)
        before = np.full(len(old), -1 * (blocks is None)) if before is None else before
        sheet, block = pd.concat([sheet, old[list(is_label)]]), np.r_[block, -1 - before]
    given = {"blocks": " block", "variance_ratio": ratio, "region": space, "counts": False}
    return ms.rate_design(model, sheet.assign(**{" block": block}), effect, alpha, **given)


def is_enough(n):
    try:
        return (
            rated(planned(n)).table().power.drop("Intercept", errors="ignore").min(skipna=False)
            >= power
        )
    except ValueError:  # too few to estimate the model. Any other fault shows at the largest size
        if n >= MOST_RUNS:
            raise
        return False


if power is not None:
    if isinstance(blocks, list):
        raise ValueError("with power=, give the number of blocks and not their sizes")
    most = len(design.terms)
    while not is_enough(most):
        if most == MOST_RUNS:
            raise ValueError(f"{most} runs do not reach that power; raise effect, or add blocks")
        most = min(2 * most, MOST_RUNS)
    runs = bisect_left(
        range(most), True, lo=1 if most == len(design.terms) else most // 2, key=is_enough
    )
    say(f"A power of {power:g} for every term is reached with {runs} runs, and not with one fewer.")

plan = planned(runs)
run_sheet = plan.table().reset_index()
save(run_sheet)
say(f"The model {model} has {len(design.terms)} parameters: {', '.join(design.terms)}.")
say(f"Make these {len(run_sheet)} runs, in this order. They are also in result.csv.")
show(run_sheet)
if criterion in ("A", "E") and not coded:
    say(
        f"The {criterion}-criterion depends on the factors' units, and favours the first level of "
        "a category. Unless you want that, give coded=true."
    )
if len(is_label) <= 6:
    plan.plot()
    plt.show()

# %% [markdown]
# ## What it can detect

# %%
try:
    rating = rated(plan)
except ValueError as reason:
    say(f"The plan cannot be rated: {reason}.")
else:
    say(f"{repr(rating).splitlines()[0]}.")
    say(
        f"The power is the chance of detecting a coefficient of {effect} standard deviations of "
        f"the noise, at level {alpha:g}. A term with no degrees of freedom (df) cannot be tested."
    )
    show(rating.table().round(3).reset_index())
    rating.plot()
    plt.show()

# %% [markdown]
# ## How sure it is

# %%
bound = math.floor(1000 * plan.efficiency_bound + 1e-3) / 10
errors = "independent errors of one size" + " beside the blocks' effects" * (blocks is not None)
say(
    f"The plan's {criterion}-efficiency is at least {bound:g}%: no choice from these candidates, "
    "even with fractions of runs, could be as precise with less than that share of the runs. That "
    f"is proved, for this model with {errors}."
    if design.certified
    else f"The plan's {criterion}-efficiency is about {bound:g}%. The search was {design.message}."
)
say("A plan is only as good as its model. It may have no runs to spare for what the model omits.")
record(design, efficiency_bound=plan.efficiency_bound, run_count=len(run_sheet))
