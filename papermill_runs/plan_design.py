# %% [markdown]
# # A plan for your experiment
#
# The file lists the runs that could be made, one to a row. This report chooses those that will
# estimate the model most precisely, and puts them in a random order.

# %% tags=["parameters"]
data = None  # the file of candidate runs: CSV, TSV or xlsx
model = None  # a formula in the columns, such as "temp + time + temp:time"; it is Python code
runs = None  # the number of runs to make
criterion = "D"  # D (all the parameters), A (their mean variance), I (predictions) or E (the worst)
replicates = True  # whether a run may be repeated
existing = None  # a file of runs already made, with the same columns
seed = 0  # of the search and of the order
decimal = None  # the decimal mark, . or , if the file leaves it open
delimiter = None  # between cells, if the file leaves it open: a character, tab or none
header = None  # the number of the header row, or 0 for none, if it is not found
sheet = None  # of a workbook that has several

# %%
import math
import re

import matplotlib.pyplot as plt

import measures as ms
from measures import plots
from measures.runner import Table, record, save, say, show

plots.use_style()
if data is None:  # an example, for a reader who has opened this notebook by itself
    data, model, runs = "data/candidates.csv", "temp + time + temp:time", 12
if model is None or runs is None:
    raise ValueError('give a model and a number of runs, as in model="temp + time" runs=12')
if replicates not in (True, False):
    raise ValueError(f"replicates must be true or false, not {replicates!r}")
model, criterion = str(model), str(criterion).upper()
if criterion not in ("D", "A", "I", "E"):
    raise ValueError(f"there is no criterion {criterion!r} here; choose from D, A, I, E")

# %% [markdown]
# ## What was read


# %%
def read_runs(table):
    """The file's rows, with the model's factors checked, and spelt as the model spells them."""
    terms = model.split("~")[-1]
    words = [
        quoted or word for quoted, word in re.findall(r"`(.+?)`|(\b[^\W\d]\w*)\b(?!\s*\()", terms)
    ]
    spelling = {word.casefold(): word for word in words}
    names = {c: c if c in words else spelling.get(c.casefold(), c) for c in table.columns}
    frame = table.frame()
    for column, name in names.items():
        if name in words or "." in terms.split():
            frame[column] = table.factor(column)
    return frame.rename(columns=names)


table = Table(data, (), decimal, delimiter, header, sheet)
candidates, earlier = read_runs(table), {}
say(table.description)
if existing is not None:
    made = Table(str(existing), (), decimal)
    earlier = {"existing": read_runs(made), "n_runs": runs}
    say(f"{made.description} These runs have been made already.")

# %% [markdown]
# ## What was found

# %%
design = ms.optimal_design(model, candidates, criterion, **earlier)
plan = design.exact(runs, replicates, seed)
run_sheet = plan.table().reset_index()
save(run_sheet)
say(f"The model {model} has {len(design.terms)} parameters: {', '.join(design.terms)}.")
say(f"Make these {len(run_sheet)} runs, in this order. They are also in result.csv.")
show(run_sheet)
plan.plot()
plt.show()

# %% [markdown]
# ## How sure it is

# %%
bound = math.floor(1000 * plan.efficiency_bound + 1e-3) / 10
say(
    f"The plan's {criterion}-efficiency is at least {bound:g}%: no choice from these candidates, "
    "even with fractions of runs, could be as precise with less than that share of the runs. That "
    "is proved, for this model with independent errors of one size."
)
say("A plan is only as good as its model. It may have no runs to spare for what the model omits.")
record(design, efficiency_bound=plan.efficiency_bound)
