# %% [markdown]
# # Clusters in your data
#
# This report finds the P-mean of the rows, a map of where centres belong that has one provable
# answer. It then condenses that map to a number of centres, and refines them by k-means.

# %% tags=["parameters"]
data = None  # the file: CSV, TSV or xlsx
columns = None  # the coordinates, such as x,y; by default every column of numbers
k = None  # the number of clusters
mass = None  # of the P-mean; by default four times k
weights = None  # a column that says how much each row counts
standardise = False  # give each column a spread of 1 first, if their units differ
geographic = None  # true if the coordinates are longitude and latitude; by default their names tell
seed = 0  # of the condensing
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
from sklearn.cluster import KMeans

import measures as ms
from measures import plots
from measures.runner import (
    Locations,
    Table,
    at_most,
    names_in,
    record,
    save,
    say,
    say_warnings,
    show,
)

plots.use_style()
say_warnings()
if data is None:  # an example, for a reader who has opened this notebook by itself
    data, columns, k = "data/villages.csv", "x,y", 5
if not isinstance(k, int) or isinstance(k, bool) or k < 1:
    raise ValueError("give the number of clusters as a whole number, as in k=5")
if standardise not in (True, False):
    raise ValueError(f"standardise must be true or false, not {standardise!r}")

# %% [markdown]
# ## What was read

# %%
table = Table(
    data, [*names_in(columns), weights], decimal, delimiter, header, sheet, keep_total, encoding
)
places = Locations([table], table.coordinates(names_in(columns), besides=[weights]), geographic)
names, (rows,) = places.names, places.points
counts = None if weights is None else table.numbers(weights)
say(table.description)
say(
    places.description
    + (" Each is scaled to a spread of 1." if standardise else "")
    + ("" if weights is None else f" Rows are weighted by {table.find(weights)}.")
)

# %% [markdown]
# ## What was found

# %%
with table.blaming(points=names, data=names, weights=weights):
    ms.PMeans(rows, rows[:1], cap=1, weights=counts)  # names any row at fault, before scaling
counted = rows if counts is None else rows[counts > 0]
units = np.where(counted.std(axis=0) > 0, counted.std(axis=0), 1) if standardise else 1
if k > (different := len(np.unique(counted, axis=0))):
    raise ValueError(f"k is {k}, but {table.name} has only {different} different rows")
p_mean = ms.p_means(rows / units, 4 * k if mass is None else mass, weights=counts)
k_means = KMeans(k, init=p_mean.centres(k, seed)).fit(rows / units, sample_weight=counts)

order = np.lexsort(k_means.cluster_centers_.T[::-1])
labels, centres = np.argsort(order)[k_means.labels_] + 1, k_means.cluster_centers_[order] * units
centres = places.unprojected(centres)
digits = {name: 3 - int(np.log10(np.ptp(table.numbers(name)) or 1) // 1) for name in names}
if places.is_geographic:
    digits = dict.fromkeys(names, 4)  # about ten metres
found = pd.DataFrame({"cluster": range(1, k + 1), "rows": np.bincount(labels, minlength=k + 1)[1:]})
say(f"The {k} clusters have these centres. result.csv gives each row of the file its cluster.")
show(pd.concat([found, pd.DataFrame(centres, columns=names).round(digits)], axis=1))
save(table.as_typed(), {"cluster": labels, "distance": k_means.transform(rows / units).min(axis=1)})

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2))
p_mean.plot(left).set_title("the P-mean", loc="left")
plots.plot_partition(rows / units, labels, k_means.cluster_centers_[order], right)
right.set_title("the clusters", loc="left")
if len(names) <= 2:
    plots.name_axes([left, right], [f"{n} (scaled)" if standardise else n for n in places.labels])
plt.show()
say(
    "On the left, crosses are the rows, and stems are the P-mean. On the right, each cluster's "
    "rows have its colour, and each centre its number."
    if len(names) == 1
    else "On the left, rings are the rows, discs are the P-mean, and the contours are those "
    "discs smoothed. On the right, each row has its cluster's colour, and each centre its number."
)

# %% [markdown]
# ## How sure it is

# %%
say(
    f"The P-mean, of mass {p_mean.measure.mass:g}, has an expected sum of squared distances of "
    f"{p_mean.value:.6g}. That is proved to be within {at_most(p_mean)} of the least possible "
    f"on its {len(p_mean.measure.points):,} candidate places."
    if p_mean.certified
    else f"The P-mean is unfinished: {p_mean.message}."
)
say(
    f"The clusters' own sum is {k_means.inertia_:.6g}. That is a local minimum, with no such "
    "proof. Any data can be cut into clusters, so see whether the picture shows that many."
)
record(p_mean, inertia=k_means.inertia_)
