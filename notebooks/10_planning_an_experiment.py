# %% [markdown]
# # 10. Planning an experiment
#
# A reaction's yield depends on temperature, on time, and on which of two catalysts is used. There
# is material for 24 runs. Hot and long together chars the product, and cool and short gives nothing
# to measure. **Which 24 runs should be made?**

# %% tags=["parameters"]
runs = 24  # that the lab can afford
ed50 = 25  # the guessed dose of half effect, in the last study

# %% tags=["imports"]
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=2, suppress=True)

# %% [markdown]
# ## A response surface with corners missing
#
# List the runs that *could* be made, in real units, and drop the forbidden ones. The model is a
# formula: quadratic in temperature and time, with a shift for the catalyst.

# %%
grid = ms.factorial(temp=(120, 200), time=(10, 50), catalyst=["Pd", "Ni"], levels=9)
allowed = "140 <= temp + time <= 220"
candidates = grid.query(allowed)
model = "temp * time + I(temp**2) + I(time**2) + catalyst"

design = ms.optimal_design(model, candidates)
print(f"{len(candidates)} candidates, {len(design.terms)} parameters, value {design.value:.6f}")

# %% [markdown]
# That is the optimal *measure*, as in [chapter 4](04_design.ipynb). Its weights need not be
# multiples of 1/24, so `exact` rounds them and then moves single runs for as long as that helps. No
# design of any size beats the measure, so the gap tells us how much rounding can have cost.
#
# One more rule: palladium is dear, so at most a third of the runs may use it.

# %%
dear = LinearConstraint(candidates.catalyst == "Pd", ub=1 / 3)
plan = ms.optimal_design(model, candidates, constraints=dear).exact(runs, seed=1)
sheet = plan.table()
print(f"{runs} runs, with an efficiency of at least {np.floor(100 * plan.efficiency_bound):.0f}%")

# %% tags=["hide-input"]
plan.plot()
plt.show()

# %% [markdown]
# Each panel shows two of the factors, and a larger disc is more runs. `sheet` is a DataFrame with a
# row per run, in random order, and `sheet.to_csv("runs.csv")` takes it to the bench.
#
# ### The textbook design
#
# A textbook would use a face-centred composite: the corners, the midpoints of the sides, and
# repeats at the centre, once with each catalyst. It needs a rectangle, so we give it the best of
# several that avoids the forbidden runs, and ignore the price of palladium.


# %%
def composite(temp, time):
    nine = ms.factorial(temp=temp, time=time, catalyst=["Pd", "Ni"])
    return pd.concat([nine, *[nine[8:10]] * 3])


rectangles = [((120 + a, 200 - b), (20 - a, 20 + b)) for a in (0, 5, 10) for b in range(5, 31, 5)]
textbook = max((composite(*r) for r in rectangles), key=design.efficiency)
print(f"the textbook design has efficiency {design.efficiency(textbook):.0%}")

# %% tags=["hide-input"]
surface = ms.optimal_design(model.removesuffix(" + catalyst"), candidates.query("catalyst == 'Ni'"))
ax = surface.plot()
ax.plot(textbook.temp, textbook.time, "kx", label="textbook runs", zorder=4)
ax.legend(loc="lower left", bbox_to_anchor=(0, 1))
plt.show()

# %% [markdown]
# The discs are the optimal measure for the surface, over its variance function. It goes to the
# corners of the region that we have, and the textbook to those of the region that it wishes we had.
#
# ## Screening: how many runs are enough?
#
# Before the surface came a wider question: which of fourteen factors matter at all? Nobody lists
# their 16,384 corners. A `Box` of ranges and levels will do, and the search then changes one
# coordinate of one run at a time.
#
# An optimal design is the best of its size, which does not make it good enough. `rate_design` gives
# the *power*: the chance of detecting an effect. It codes each range as $-1$ to $1$, and we ask for
# a coefficient of 0.75 standard deviations of the noise.

# %%
ranges = {f"x{i}": (0, 10) for i in range(1, 13)}
many = ms.Box(**ranges, solvent=["water", "ethanol"], stirring={200, 600})
main_effects = " + ".join(many.names)
screening = ms.optimal_design(main_effects, many)

ratings = {n: ms.rate_design(main_effects, screening.exact(n).table(), 0.75) for n in (16, 20, 24)}
for n, rating in ratings.items():
    terms = rating.table().drop("Intercept")
    print(f"{n} runs: largest VIF {terms.vif.max():.2f}, power {terms.power.min():.0%}")

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), width_ratios=[2, 3])
for n, rating in ratings.items():
    rating.plot(left, label=f"{n} runs")
aliases = ratings[20].aliases(f"({main_effects})**2").drop("Intercept").abs()
image = right.imshow(aliases, aspect="auto", cmap="Blues", vmin=0, vmax=1)
right.figure.colorbar(image, label="bias per unit of interaction")
right.set(xlabel="the 91 interactions of two factors", ylabel="main effects", title="20 runs")
right.set(xticks=[], yticks=[])
plt.show()

# %% [markdown]
# A variance inflation (VIF) of 1 means that the columns are orthogonal, which is perfect. Yet 16
# runs are of little use, since they leave just one degree of freedom to estimate the noise.
#
# On the left is the variance of a prediction, against the fraction of the region that does as well.
# On the right is the price of ignoring interactions: each one leaks in part into many main effects.
#
# ## Blocks, and a factor that is hard to change
#
# Back to the surface, where only six runs fit into a day, and days differ. Give each day an effect
# of its own. The information that is left is $X^\top V^{-1} X$, where $V$ is the covariance of the
# runs, and the search maximises that. Or suppose that the bath's temperature can be set only once
# for every three runs. Those three then share an error, here as large as the noise: a *split plot*.

# %%
region = ms.Box(temp=(120, 200), time=(10, 50), catalyst=["Pd", "Ni"])
free = ms.optimal_design(model, region)
by_day = free.exact(24, blocks=[6, 6, 6, 6]).table()
by_bath = free.exact(24, blocks=8, hard_to_change="temp", variance_ratio=1).table()
by_chance = free.exact(24).table().assign(block=np.repeat([1, 2, 3, 4], 6))

judged = {
    "days by design": ms.rate_design(model, by_day).table(),
    "days by chance": ms.rate_design(model, by_chance).table(),
    "split plot": ms.rate_design(model, by_bath, variance_ratio=1).table(),
}
errors = pd.DataFrame({name: table.std_error for name, table in judged.items()}).drop("Intercept")

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(7, 3))
for name, marker, shift in zip(errors, "osD", (-0.15, 0, 0.15), strict=True):
    ax.plot(errors[name], np.arange(len(errors)) + shift, marker, label=name)
ax.set(xlabel="standard error, in units of the noise", xlim=(0, None))
ax.set_yticks(range(len(errors)), errors.index)
ax.invert_yaxis()
ax.figure.legend(loc="outside upper center", ncols=3)
plt.show()

# %% [markdown]
# Planned days cost almost nothing, and random ones a little. The split plot is dearer, but only for
# the terms in temperature alone: for those, there are in effect eight runs and not 24.
#
# ## A dose-response curve
#
# In the Emax model the response to a dose $d$ is $E_0 + E_{\max}\, d / (\mathrm{ED}_{50} + d)$. It
# is not linear in $\mathrm{ED}_{50}$, so the best doses depend on the very number that we want to
# learn, and we must guess it. Write the mean as a function, and the library differentiates it. A
# `Box` lets the doses be anything up to 150.


# %%
def emax(table, theta):
    return theta[0] + theta[1] * table.dose / (theta[2] + table.dose)


doses = ms.Box(dose=(0, 150))
local = ms.optimal_design(emax, doses, theta=[0, 1, ed50])
print("doses:", local.table().dose.to_numpy(), "shares:", local.table().weight.to_numpy())
middle = 150 * ed50 / (150 + 2 * ed50)
print(f"{local.status}; in closed form the middle dose is {middle:.2f}")

# %% tags=["hide-input"]
local.plot()
plt.show()

# %% [markdown]
# The result is certified with no grid: the library has bounded the variance function over every
# dose from 0 to 150.
#
# A guess can be wrong. Given a sample from a prior, the design does well on average over it. We
# compare both designs with the textbook's five evenly spaced doses, as the truth varies.

# %%
prior = [[0, 1, ed50 * factor] for factor in np.geomspace(1 / 20, 20, 15)]
bayesian = ms.optimal_design(emax, doses, prior=prior)
rivals = {
    "best for the guess": local.measure,
    "best for the prior": bayesian.measure,
    "five even doses": pd.DataFrame({"dose": np.linspace(0, 150, 5)}),
}
oracles = [ms.optimal_design(emax, doses, theta=theta) for theta in prior]
scores = {name: [best.efficiency(rival) for best in oracles] for name, rival in rivals.items()}
for name, values in scores.items():
    print(f"{name:>18}: {values[7]:4.0%} if the guess is right, {min(values):.0%} at worst")

# %% tags=["hide-input"]
_, ax = plt.subplots()
for name, values in scores.items():
    ax.semilogx(np.array(prior)[:, 2], values, ".-", label=name)
ax.set(xlabel="true ED50", ylabel="efficiency", ylim=(0, 1.03))
ax.legend(loc="lower right")
plt.show()

# %% [markdown]
# ## The answer
#
# Say what can be run and what will be fitted, and let the constraints shape the design. The gain
# over a textbook design is largest where the region is awkward or the model is curved. When the
# model's parameters are in doubt, give a prior: it costs little if the guess was right, and saves
# much if it was not. And before any run is made, rate the sheet.
#
# ## Exercises
#
# **1.** What does the rule about palladium cost? Predict it first, for a model in which the
# catalyst only shifts the response.

# %% [markdown] tags=["solution"]
# *Solution.* If both catalysts get the same settings, the determinant has a factor $s (1 - s)$ for
# the share $s$ of palladium. That falls from $1/4$ to $2/9$, and there are seven parameters.

# %% tags=["solution"]
thrifty = design.efficiency(ms.optimal_design(model, candidates, constraints=dear).measure)
print(f"efficiency {thrifty:.4f}; predicted {(8 / 9) ** (1 / 7):.4f}")

# %% [markdown]
# **2.** Only $\mathrm{ED}_{50}$ matters to you. Which doses estimate it best?

# %% [markdown] tags=["solution"]
# *Solution.* The same three, but the middle one gets half of the patients.

# %% tags=["solution"]
focused = ms.optimal_design(emax, doses, "c", c=[0, 0, 1], theta=[0, 1, ed50]).table()
print("doses:", focused.dose.to_numpy(), "shares:", focused.weight.to_numpy())

# %% [markdown]
# **3.** A drug is scarce, and the mean dose may be at most 30. How does the design change?

# %% [markdown] tags=["solution"]
# *Solution.* A `Moment` bounds a mean. Patients move from the top dose to the cheaper ones.

# %% tags=["solution"]
mean_dose = ms.Moment(lambda table: table.dose, ub=30)
scarce = ms.optimal_design(emax, doses, theta=[0, 1, ed50], constraints=mean_dose).table()
print("doses:", scarce.dose.to_numpy().round(1), "shares:", scarce.weight.to_numpy())

# %% tags=["checks"]
assert design.certified and len(sheet) == len(sheet.query(allowed)) == runs
assert (sheet.catalyst == "Pd").sum() <= runs / 3 and len(textbook.query(allowed)) == 24
assert design.efficiency(textbook) < design.efficiency(sheet)
assert all(np.allclose(rating.table().vif[1:], 1) for rating in ratings.values())
assert ratings[16].table().df.max() == 1 and 0 < aliases.max(axis=None) < 1
assert (by_bath.groupby("block").temp.nunique() == 1).all()
assert judged["days by design"].vif.mean() < min(judged["days by chance"].vif.mean(), 1.1)
costs = errors["split plot"] / errors["days by design"]
assert costs[["temp", "I(temp ** 2)"]].min() > 1.5 > costs.drop(["temp", "I(temp ** 2)"]).max()
assert local.certified and np.allclose(local.table().dose, [0, middle, 150], atol=1e-6)
assert max(scores, key=lambda name: np.log(scores[name]).mean()) == "best for the prior"
assert np.isclose(thrifty, (8 / 9) ** (1 / 7)) and np.allclose(focused.weight, [0.25, 0.5, 0.25])
assert np.isclose(scarce.dose @ scarce.weight, 30) and scarce.weight.iloc[-1] < 1 / 3

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(design, efficiency_bound=plan.efficiency_bound)
