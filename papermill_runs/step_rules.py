# %% [markdown]
# # One run of steepest descent
#
# The problem of Fig. 1a, with one step rule and one tolerance. The number of iterations depends on
# rounding, and so on the machine: it is recorded, but not printed.

# %% tags=["parameters"]
step_rule = "armijo"  # or count
tol = 1e-4  # of go_steep

# %%
import numpy as np

import measures as ms
from measures.runner import record

x = ms.grid((0, 1), mesh=0.01)
f = ms.DOptimality(np.vander(x, 5), x)
result, newton = ms.go_steep(f, step_rule=step_rule, tol=tol), ms.minimize(f)
assert result.converged and result.value - newton.value <= tol

# %%
print(f"within {tol:g} of the optimum, {newton.value:.7f}")
record(result, iterations=result.iterations, newton_iterations=newton.iterations)
