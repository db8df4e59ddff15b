# %% [markdown]
# # One coverage problem
#
# The problem of Fig. 4a, for one radius and one total mass, beside a uniform scatter.

# %% tags=["parameters"]
radius = 0.2  # of a disc
mass = 10  # the mean number of discs
mesh = 0.05  # of the grid

# %%
import numpy as np

import measures as ms
from measures.runner import record

points = ms.grid((0, 1), (0, 1), mesh=mesh)
f = ms.UncoveredVolume(points, radius)
result = ms.minimize(f, mass)
uniform = f.value(np.full(len(points), mass / len(points)))
assert result.certified and result.value <= uniform + result.gap

# %%
print(f"uncovered: {result.value:.6g} at best, {uniform:.6g} with a uniform scatter")
record(result, uniform=uniform)
