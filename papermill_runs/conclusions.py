# %% [markdown]
# # What the sweeps show
#
# A *sweep* runs one notebook for many settings of its parameters. Each of the six sweeps in the
# repository's folder `papermill_runs` asks one question of one example, and this page reads their
# stored results. To run one yourself, give the command `measures sweep
# papermill_runs/step_rules.yaml out/rules`. The [manual](../docs/sweeps.md) has the details.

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

# %% tags=["hide-input"]
efficiency = results("design_degree_barycentre", "barycentre", "degree", "efficiency")
print("D-efficiency against the free design", efficiency.round(3), sep="\n")

# %% [markdown]
# ## How fast is a mixing distribution learnt?
#
# Slowly, when the noise is as large as the paper's. A hundred times the data cuts the error by a
# factor of less than five, where the usual square-root law would give ten. Less noise is worth
# about as much as more data: thirty precise observations do a little better than three hundred
# noisy ones. The error is the *Wasserstein distance*: the least mean distance over which mass must
# be carried to turn the estimate into the truth.

# %% tags=["hide-input"]
groups = runs("mixture_sigma_size").groupby(["size", "sigma"]).distance
distance, error = groups.mean().unstack(), groups.sem().unstack()
print(distance.map("{:.4f}".format) + error.map(" ± {:.4f}".format))
distance.plot(loglog=True, marker="o", yerr=2 * error, ylabel="Wasserstein distance")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The error of the estimate against the sample size, for two sizes of the noise. Each
# point is a mean of 200 independent samples, and each bar is two standard errors.

# %% [markdown]
# ## Does half the sample size show the clusters best?
#
# The paper observes that it does, which would mean a mass near 35 here. We measure how far the
# P-mean's mass lies from the true centres. There is a best mass, but on our sample it is nearer a
# quarter of the size. Beyond it the P-mean follows single observations more and more. No share of
# the size can be right in general: [chapter 8](../notebooks/08_figures.ipynb) shows that the best
# mass depends on the clusters, and not on the number of observations.

# %% tags=["hide-input"]
away = runs("p_means_mass").set_index("mass")[["to_centres", "to_data"]]
ax = away.set_axis(["true centres", "observations"], axis=1).plot(logx=True, marker="o")
ax.axvline(69 / 2, color="C6", linestyle="--", linewidth=1, label="half the sample size")
ax.set(ylabel="mean distance to the nearest")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The distance of the P-mean's mass from the true centres and from the observations, as
# the mass grows. The first is least at a mass of 18, and the second goes on falling.

# %% [markdown]
# ## When does it pay to aim?
#
# When discs are large and many. Small discs lose little at the edge, so a uniform scatter is nearly
# the best. The table is the uncovered share of the nodes at the optimum, over that of a uniform
# scatter.

# %% tags=["hide-input"]
best, uniform = (results("coverage_radius_mass", "radius", "mass", v) for v in ("value", "uniform"))
ratio = best / uniform
print(ratio.round(2))

# %% [markdown]
# ## Which step rule is better?
#
# On the design of Fig. 1a, neither by much: their iterations stay within a factor of four of each
# other. That is one problem. On the mixture of Fig. 2 the count rule takes several times as many as
# Armijo's, and on the P-means and the coverage it takes fewer: see the
# [measurements](../docs/paper.md#beside-newtons-method). At the tightest tolerance both
# need over a hundred times as many as Newton's method.

# %% tags=["hide-input"]
steps, newton = (
    results("step_rules", "tol", "step_rule", v) for v in ("iterations", "newton_iterations")
)
steps.plot(loglog=True, marker="o", ylabel="iterations").invert_xaxis()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The iterations of steepest descent on Fig. 1a against the tolerance, for the two step
# rules. The curves stay close together.

# %% [markdown]
# ## How many simulations does a Poisson functional need?
#
# Fewer than ten times as many for each further digit. The P-mean of Fig. 3 is given to the solver
# only as the cost of a realisation, as in [chapter 15](../notebooks/15_poisson.ipynb), and its
# closed form then judges the result. The count includes the draws that test each iterate.

# %% tags=["hide-input"]
noisy = load(f"{folder}/poisson_draws")
typical = noisy.groupby("iterations")[["draws", "excess"]].median()
ax = noisy.plot.scatter("draws", "excess", loglog=True, alpha=0.5, label="five seeds")
ax.plot(typical.draws, typical.excess, "C1", label="median")
ticks = [100, 300, 1000, 3000, 10_000]
ax.set(ylabel="share above the minimum", xticks=ticks, xticklabels=ticks)
ax.minorticks_off()
ax.legend()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The error of a simulated descent against its number of draws. On logarithmic axes the
# median falls along a line that is steeper than one over the draws.

# %% tags=["checks"]
assert efficiency.loc[0.5].between(0.9999, 1.0001).all()
assert efficiency.loc[0.7].between(0.8, 0.9).all() and efficiency.loc[0.9].between(0.4, 0.6).all()
assert 1 < distance.loc[30, 0.1] / distance.loc[3000, 0.1] < 5
margin = 2 * np.hypot(error.loc[30, 0.03], error.loc[300, 0.1])
assert distance.loc[30, 0.03] + margin < distance.loc[300, 0.1] < 1.5 * distance.loc[30, 0.03]
assert away.to_centres.idxmin() == 18 and away.to_data.loc[5:].is_monotonic_decreasing
assert (ratio.loc[0.1] > 0.95).all() and ratio.loc[0.3, 30] == ratio.min(axis=None) < 0.3
assert (steps.armijo / steps["count"]).between(1 / 4, 4).all()
assert (steps.loc[1e-5] > 100 * newton.loc[1e-5]).all()
assert (noisy.status == "ok").all() and -1.6 < np.polyfit(*np.log(typical.to_numpy().T), 1)[0] < -1
