# %% [markdown]
# # One constrained design
#
# The problem of Fig. 1c, for one degree and one barycentre. Its efficiency is against the design
# with no constraint.

# %% tags=["parameters"]
degree = 4  # of the polynomial
barycentre = 0.7  # the mean of the design

# %%
import numpy as np
from scipy.optimize import LinearConstraint

import measures as ms
from measures.runner import record

x = ms.grid((0, 1), mesh=0.01)
F = np.vander(x, degree + 1)
design = ms.optimal_design(F, x, constraints=LinearConstraint(x, barycentre, barycentre))
efficiency = ms.optimal_design(F, x).efficiency(design.measure)
assert design.certified

# %%
print(f"value {design.value:.6f}, efficiency {efficiency:.4f}")
record(design, efficiency=efficiency)
