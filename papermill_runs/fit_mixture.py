# %% [markdown]
# # A mixture fitted to your data
#
# Each row is a noisy observation of a hidden value of its own. This report estimates how the hidden
# values are distributed, assuming no shape, and uses that to improve the estimate for every row.

# %% tags=["parameters"]
data = None  # the file: CSV, TSV or xlsx
column = None  # of the observations; may be left out if there is only one
family = "normal"  # normal, scale (centred normals of unknown size), poisson or binomial
sd = None  # for normal and scale: the standard error, as a number or a column
exposure = None  # for poisson: a number or a column; by default 1
trials = None  # for binomial: a number or a column
counts = None  # a column of frequencies, if a row stands for several observations
null_mass = None  # a least share of hidden values that are exactly zero
decimal = None  # the decimal mark, . or , if the file leaves it open
delimiter = None  # between cells, if the file leaves it open: a character, tab, space or none
header = None  # the number of the header row, or 0 for none, if it is not found
sheet = None  # of a workbook that has several
keep_total = False  # true if a row that is labelled "total" is data
encoding = None  # of the text, such as cp1251 or gbk, if its letters come out wrong

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import measures as ms
from measures import plots
from measures.runner import Table, at_most, record, save, say, say_warnings, show

plots.use_style()
say_warnings()
if data is None:  # an example, for a reader who has opened this notebook by itself
    data, column, counts, family = "data/claims.csv", "claims", "holders", "poisson"

families = {
    "normal": (ms.Normal, "sd", "its hidden value plus normal noise"),
    "scale": (ms.ScaleMixture, "sd", "a centred normal effect of hidden size, plus normal noise"),
    "poisson": (ms.Poisson, "exposure", "a Poisson count with a hidden rate"),
    "binomial": (ms.Binomial, "trials", "a count of successes with a hidden probability"),
}
family, settings = str(family).lower(), {"sd": sd, "exposure": exposure, "trials": trials}
if family not in families:
    raise ValueError(f"there is no family {family!r}; choose from {', '.join(families)}")
make, needs, meaning = families[family]
known = 1 if family == "poisson" and exposure is None else settings[needs]
for name, value in settings.items():
    if value is not None and name != needs:
        raise ValueError(f"{name}= does not apply to family={family}, which takes {needs}=")
if known is None:
    raise ValueError(f"family={family} needs {needs}=, as a number or the name of a column")

# %% [markdown]
# ## What was read

# %%
table = Table(data, [column, counts], decimal, delimiter, header, sheet, keep_total, encoding)
if column is None and len(table.columns) > 1:
    raise ValueError(f"say which column to use with column=: {', '.join(table.columns)}")
column = table.find(next(iter(table.columns)) if column is None else column)
if table.is_bare and len(table.columns) == 1 and (counts is not None or isinstance(known, str)):
    raise ValueError(f"{table.name} has only one column, so counts and {needs} cannot name another")
y = table.numbers(column, whole=make.discrete)
values = 1 if settings[needs] is None else table.number_or_column(needs, known, needs == "trials")
frequencies = None if counts is None else table.numbers(counts, whole=True)

say(table.description)
say(
    f"Column {column} holds {len(y) if counts is None else frequencies.sum():,.0f} observations, "
    f"from {y.min():g} to {y.max():g}. Each is taken as {meaning}, with {needs} {known}."
)

# %% [markdown]
# ## What was found

# %%
with table.blaming(y=column, counts=counts, **{needs: known}):
    fit = ms.npmle(y, make(values), counts=frequencies, null_mass=null_mass)
atoms = fit.measure.support()
say(f"The best fit has log-likelihood {fit.log_likelihood:.4f}. Its hidden values are:")
digits = 2 - int(np.log10(np.ptp(atoms.points) or abs(atoms.points[0]) or 1) // 1)
show(pd.DataFrame({"value": atoms.points.round(digits), "share": atoms.weights.round(3)}))

spread = fit.summary(level=0.9)
found = {name: spread[name].to_numpy() for name in ("posterior_mean", "posterior_sd")}
found |= {"lower_90": spread.lower.to_numpy(), "upper_90": spread.upper.to_numpy()}
if family == "scale" or (family == "normal" and null_mass):
    found["false_sign_rate"] = spread.false_sign_rate.to_numpy()
save(table.as_typed(), found)
say(
    "result.csv has each row of the file with its improved estimate, the posterior mean. It begins:"
)
show(pd.DataFrame({"observed": y, "estimate": found["posterior_mean"].round(digits)}).head(8))
hidden = {"normal": "mean", "scale": "size", "poisson": "rate", "binomial": "chance"}[family]
plots.name_axes(fit.plot(), {"y": column, "x": f"hidden {hidden} of {column}"})
plt.show()

# %% [markdown]
# ## How sure it is

# %%
say(
    f"It is proved that no distribution raises the log-likelihood by more than {at_most(fit)}."
    if fit.certified
    else f"The fit is not proved to be the best: {fit.message}."
)
say(
    "The hidden values and shares are much less certain than the estimates for the rows: quite "
    "different sets fit almost equally well, so do not read them as groups."
)
say(
    "So the deviations and intervals in result.csv come from a second fit, the smoothest "
    "distribution that explains the data almost as well."
)
record(fit, log_likelihood=fit.log_likelihood, atoms=len(atoms.weights))
