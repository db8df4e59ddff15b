# %% [markdown]
# # Covering your places
#
# Units land at random, and each covers the places within a radius of it. This report finds how many
# should land at each site, on average, to cover the most.

# %% tags=["parameters"]
data = None  # the file of places to cover: CSV, TSV or xlsx
columns = None  # their one to three coordinates, such as x,y; by default every column of numbers
radius = None  # that a unit covers, in the coordinates' units; in km for longitude and latitude
mass = None  # the mean number of units
target = None  # in place of mass: the share to cover, such as 0.9, with the least mass or cost
demand = None  # a column that says how much each place matters
sites = None  # a file of possible sites, with the same coordinates; by default the places
cost = None  # a column of the sites: the cost of a unit there
budget = None  # the most to spend, on average
upper = None  # the most mass at any one site
geographic = None  # true if the coordinates are longitude and latitude; by default their names tell
seed = 0  # of the simulated drop
decimal = None  # the decimal mark, . or , if the file leaves it open
delimiter = None  # between cells, if the file leaves it open: a character, tab, space or none
header = None  # the number of the header row, or 0 for none, if it is not found
sheet = None  # of a workbook that has several
keep_total = False  # true if a row that is labelled "total" is data
encoding = None  # of the text, such as cp1251 or gbk, if its letters come out wrong

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

import measures as ms
from measures import plots
from measures.runner import (
    Locations,
    at_most,
    names_in,
    read_tables,
    record,
    save,
    say,
    say_warnings,
    show,
)

plots.use_style()
say_warnings()
if data is None:  # an example, for a reader who has opened this notebook by itself
    data, demand, radius, mass = "data/villages.csv", "people", 3, 10
    sites = "data/depots.csv"
if radius is None or (mass is None and target is None and budget is None):
    raise ValueError("give radius=, and one of mass=, target= or budget=")

# %% [markdown]
# ## What was read

# %%
settings = {"decimal": decimal, "delimiter": delimiter, "header": header, "sheet": sheet}
settings |= {"keep_total": keep_total, "encoding": encoding}
table, options = read_tables([data, sites], [*names_in(columns), demand], **settings)
names = table.coordinates(names_in(columns), besides=[demand, cost if sites is None else None])
if len(names) > 3:
    raise ValueError(f"name one to three coordinates with columns=, from {', '.join(names)}")
options = options or table
located = Locations([table, options], names, geographic)
names, (places, points) = located.names, located.points
needs = None if demand is None else table.numbers(demand)
prices = None if cost is None else options.numbers(cost)

say(table.description)
say(
    f"{located.description} "
    + (
        "All places matter equally. "
        if demand is None
        else f"Places count by {table.find(demand)}. "
    )
    + ("A unit may land on any of them." if sites is None else f"Sites: {options.description}")
)

# %% [markdown]
# ## What was found

# %%
with table.blaming(demand_points=names, demand=demand), options.blaming(points=names, cost=cost):
    best = ms.optimal_coverage(
        points, mass, radius, places, needs, cost=prices, budget=budget, target=target, upper=upper
    )
weights, unit = best.measure.weights, " km" if located.is_geographic else ""
say(
    f"With {best.measure.mass:.4g} units on average, each of radius {radius:g}{unit}, the expected "
    f"share covered is {best.covered_fraction:.2%}."
    + ("" if cost is None else f" The mean cost is {prices @ weights:.6g}.")
)
if len(best.unreachable):
    lost = ", ".join(str(table.rows[row]) for row in best.unreachable[:10])
    say(f"No site can reach {len(best.unreachable)} of the places. The first are in rows {lost}.")
used = np.argsort(-weights.round(6), kind="stable")[: np.sum(weights > 1e-6 * weights.max())]
say(
    f"These {len(used):,} of the {len(weights):,} sites are used. A site's mass is the mean number "
    "of units to land there. result.csv has all the sites."
)
chosen = options.as_typed().iloc[used]
chosen.insert(chosen.shape[1], "mass", weights[used].round(3), allow_duplicates=True)
show(chosen)
plots.name_axes(best.plot(seed=seed), located.labels)
plt.show()

# %% [markdown]
# ## A plan in whole units

# %%
importance = np.ones(len(places)) if needs is None else needs
units, is_covered, tree = np.zeros(len(weights), int), np.zeros(len(places), bool), KDTree(places)
for site in used:
    share = importance @ is_covered / importance.sum()
    if (mass is not None and units.sum() + 1 > mass) or (target is not None and share >= target):
        break
    reached = tree.query_ball_point(points[site], radius * (1 + 1e-9))
    is_affordable = budget is None or prices @ units + prices[site] <= budget * (1 + 1e-9)
    if is_affordable and importance[reached] @ ~is_covered[reached] > 0:
        units[site], is_covered[reached] = 1, True
planned_fraction = importance @ is_covered / importance.sum()
say(
    "If units can be placed exactly, put one at each of the heaviest sites in turn, and pass over "
    "any that adds nothing"
    + (". " if budget is None else " or is beyond the budget. ")
    + f"These {units.sum():,} units cover {planned_fraction:.2%}"
    + ("." if cost is None else f", at a cost of {prices @ units:.6g}.")
)
if units.any():
    show(chosen[units[used] > 0])
added = {"mass": weights} | ({"chance_covered": best.chance_covered} if sites is None else {})
save(options.as_typed(), added | {"units": units})

# %% [markdown]
# ## How sure it is

# %%
bound = at_most(best, 1 if needs is None else needs.sum())
say(
    "It is proved that no random placement on these sites, within the same limits, raises the "
    f"share covered by more than {bound}."
    if best.certified
    else f"The search is unfinished: {best.message}."
)
say(
    "The share covered is an average, and single drops vary; the last map shows one. The plan in "
    "whole units covers what it says, but other sites may cover more."
)
record(
    best,
    covered_fraction=best.covered_fraction,
    mass=best.measure.mass,
    planned_fraction=planned_fraction,
)
