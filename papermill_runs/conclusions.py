# %% [markdown]
# # What the sweeps show
#
# Each spec in this folder asks one question of one example. This notebook reads their stored
# results. To run one yourself: `measures sweep papermill_runs/step_rules.yaml out`.

# %% tags=["parameters"]
folder = "results"  # with one folder of results per spec

# %% tags=["imports"]
import matplotlib.pyplot as plt
import numpy as np

from measures import plots
from measures.runner import load

plots.use_style()


def runs(name):
    table = load(f"{folder}/{name}")
    assert (table.status == "ok").all() and table.converged.all()
    return table


def results(name, index, columns, values):
    return runs(name).pivot(index=index, columns=columns, values=values)


# %% [markdown]
# ## What does a fixed barycentre cost?
#
# Nothing at 0.5, where the free design has it anyway. At the paper's 0.7 the loss is between a
# tenth and a fifth, and at 0.9 it is about half. The degree matters little.

# %%
efficiency = results("design_degree_barycentre", "barycentre", "degree", "efficiency")
assert efficiency.loc[0.5].between(0.9999, 1.0001).all()
assert efficiency.loc[0.7].between(0.8, 0.9).all() and efficiency.loc[0.9].between(0.4, 0.6).all()
print(efficiency.round(3))

# %% [markdown]
# ## How fast is a mixing distribution learnt?
#
# Slowly, when the noise is as large as the paper's. A hundred times the data cuts the error by a
# factor of less than five, where the usual square-root law would give ten. Less noise is worth
# about as much as more data: thirty precise observations do a little better than three hundred
# noisy ones. Each mean is of 200 independent samples, and each bar is two standard errors.

# %%
groups = runs("mixture_sigma_size").groupby(["size", "sigma"]).distance
distance, error = groups.mean().unstack(), groups.sem().unstack()
assert 1 < distance.loc[30, 0.1] / distance.loc[3000, 0.1] < 5
margin = 2 * np.hypot(error.loc[30, 0.03], error.loc[300, 0.1])
assert distance.loc[30, 0.03] + margin < distance.loc[300, 0.1] < 1.5 * distance.loc[30, 0.03]
print(distance.map("{:.4f}".format) + error.map(" ± {:.4f}".format))
distance.plot(loglog=True, marker="o", yerr=2 * error, ylabel="distance from the truth")
plt.show()

# %% [markdown]
# ## Does half the sample size show the clusters best?
#
# The paper observes that it does, which would mean a mass near 35 here. We measure how far the
# P-mean's mass lies from the true centres. There is a best mass, but on our sample it is nearer a
# quarter of the size. Beyond it the P-mean follows single observations more and more. That is one
# sample: [chapter 8](../notebooks/08_figures.ipynb) finds that tighter clusters bear the paper out.

# %%
away = runs("p_means_mass").set_index("mass")[["to_centres", "to_data"]]
assert away.to_centres.idxmin() == 18 and away.to_data.loc[5:].is_monotonic_decreasing
ax = away.set_axis(["true centres", "observations"], axis=1).plot(logx=True, marker="o")
ax.axvline(69 / 2, color="C6", linestyle="--", linewidth=1)
ax.set(ylabel="mean distance to the nearest")
plt.show()

# %% [markdown]
# ## When does it pay to aim?
#
# When discs are large and many. Small discs lose little at the edge, so a uniform scatter is nearly
# the best. The table is the uncovered share of the nodes at the optimum, over that of a uniform
# scatter.

# %%
best, uniform = (results("coverage_radius_mass", "radius", "mass", v) for v in ("value", "uniform"))
ratio = best / uniform
assert (ratio.loc[0.1] > 0.95).all() and ratio.loc[0.3, 30] == ratio.min(axis=None) < 0.3
print(ratio.round(2))

# %% [markdown]
# ## Which step rule is better?
#
# Neither, by much: their iterations stay within a factor of four of each other. At the tightest
# tolerance both need over a hundred times as many as Newton's method.

# %%
steps, newton = (
    results("step_rules", "tol", "step_rule", v) for v in ("iterations", "newton_iterations")
)
assert (steps.armijo / steps["count"]).between(1 / 4, 4).all()
assert (steps.loc[1e-5] > 100 * newton.loc[1e-5]).all()
steps.plot(loglog=True, marker="o", ylabel="iterations").invert_xaxis()
plt.show()
