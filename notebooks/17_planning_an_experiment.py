# %% [markdown]
# # 17. Planning an experiment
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
# [Chapter 4](04_design.ipynb) found the best design as a measure. A laboratory needs a list of
# runs, and has rules that no textbook design foresaw. This chapter goes from the one to the other,
# and meets two questions on the way: how to round a measure, and what to do when the model is not
# linear.
#
# The space $X$ is the list of the runs that *could* be made, with the forbidden ones left out. We
# expect the yield to have a smooth maximum, so we approximate it by a quadratic in temperature and
# time, which is called a **response surface**. The catalyst adds a constant. The row of regressors
# $F(x)$ thus has seven entries: 1, the two factors, their squares, their product, and an indicator
# of the catalyst. A formula says that briefly.

# %%
grid = ms.factorial(temp=(120, 200), time=(10, 50), catalyst=["Pd", "Ni"], levels=9)
allowed = "140 <= temp + time <= 220"
candidates = grid.query(allowed)
model = "temp * time + I(temp**2) + I(time**2) + catalyst"

design = ms.optimal_design(model, candidates)
print(f"{len(candidates)} candidates, {len(design.terms)} parameters, value {design.value:.6f}")

# %% [markdown]
# That is the optimal *measure*. An **exact design** is a measure whose weights are multiples of $1
# / n$, and finding the best one is a hard combinatorial problem. In practice one rounds the
# measure, and then improves the result by *exchanges*: replace one run by the candidate that raises
# the determinant most, and repeat until no replacement helps. By the formula for a change of rank
# one, each trial costs only a few multiplications.
#
# Exchanges end at a local optimum, so on their own they prove nothing. But every exact design is a
# measure, and so none can beat the optimal measure. The efficiency of our runs against that measure
# is therefore a lower bound on their efficiency against the unknown best list of runs. This use of
# an easy convex problem to bound a hard one is called a **relaxation**.
#
# We add one more rule. Palladium is dear, so at most a third of the runs may use it. That is a
# linear constraint on the measure, whose $h$ is the indicator of palladium.

# %%
dear = LinearConstraint(candidates.catalyst == "Pd", ub=1 / 3)
plan = ms.optimal_design(model, candidates, constraints=dear).exact(runs, seed=1)
sheet = plan.table()
print(f"{runs} runs, with an efficiency of at least {np.floor(100 * plan.efficiency_bound):.0f}%")

# %% tags=["hide-input"]
_, axes = plt.subplots(1, 2, sharey=True, figsize=(8.5, 3.2))
for ax, (catalyst, some) in zip(axes, sheet.groupby("catalyst", observed=True), strict=False):
    ax.plot(candidates.temp, candidates.time, ".", color="0.8")
    for (temp, time), count in some.groupby(["temp", "time"]).size().items():
        disc = {"boxstyle": "circle", "facecolor": "C5", "linewidth": 0}
        ax.text(temp, time, count, ha="center", va="center", bbox=disc)
    ax.set(title=f"{len(some)} runs with {catalyst}", xlabel="temperature")
    ax.margins(0.08)
axes[0].set(ylabel="time")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The run sheet, as the number of runs at each setting for each catalyst. Grey dots are
# the allowed settings. The runs go to the corners of that region, with a few in the middle to
# measure the curvature.

# %% [markdown]
# The variable `sheet` is this list as a table with a row per run. Its rows are in random order, so
# that a drift in the apparatus cannot pass for the effect of a factor.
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
ax.plot(textbook.temp, textbook.time, "X", color="white", mec="black", ms=8, label="textbook runs")
ax.lines[-1].set(zorder=4)
ax.legend(loc="lower left", bbox_to_anchor=(0, 1))
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The optimal measure for the surface as discs, and the textbook's runs as crosses, over a
# map of the variance function. The optimum goes to the corners of the region that we have. The
# textbook's rectangle leaves most of that region unexplored.

# %% [markdown]
# ## A dose-response curve
#
# In the Emax model the mean response to a dose $x$ is
#
# $$ E_0 + E_{\max}\, \frac{x}{\mathrm{ED}_{50} + x}. $$
#
# It starts at $E_0$, rises by at most $E_{\max}$, and is halfway there at the dose
# $\mathrm{ED}_{50}$. It is not linear in that last parameter. But near the true parameters any
# smooth model is nearly linear, with its derivatives by the parameters as the regressors. So we let
# $F(x)$ be that row of derivatives, and the theory of [chapter 4](04_design.ipynb) gives the
# covariance of the estimate in large samples.
#
# There is a catch. The derivatives depend on $\mathrm{ED}_{50}$, so the best doses depend on the
# very number that we want to learn. A design that is best for a guess is called **locally
# optimal**. We let the doses be anything up to 150.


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

# %% [markdown] tags=["caption"]
# *Figure.* The locally optimal doses above the variance function. It touches 3, the number of
# parameters, at the placebo, at the top dose, and a little below the guessed dose of half effect.

# %% [markdown]
# Each dose has its task: the placebo measures $E_0$, the top dose $E_{\max}$, and the middle one
# $\mathrm{ED}_{50}$. No grid was used, and [chapter 12](12_off_the_grid.ipynb) explains how such an
# answer is proved.
#
# A guess can be wrong. A **Bayesian design** minimises the mean of $-\log \det \mathcal{I}$ over a
# prior for the parameters. A mean of convex functionals is convex, and its gradient is the mean of
# theirs, so nothing else changes. But it has more features, and so it can have more atoms than
# parameters, which is how it hedges. We compare both designs with the textbook's five evenly spaced
# doses, as the truth varies.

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

# %% [markdown] tags=["caption"]
# *Figure.* The efficiency of three designs against the true dose of half effect. The local design
# is best near its guess, and loses much far from it. The Bayesian one gives up a little there, and
# holds up over the whole range.

# %% [markdown]
# ## The answer
#
# Say what can be run and what will be fitted, and let the constraints shape the design. The gain
# over a textbook design is largest where the region is awkward or the model is curved. When the
# model's parameters are in doubt, give a prior: it costs little if the guess was right, and saves
# much if it was not. The [manual](../docs/designs.md) goes on to blocks, split plots and power.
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
# **2.** Only $\mathrm{ED}_{50}$ matters to you. Which doses estimate it best? Minimising the
# variance of one combination of the parameters is called *c-optimality*. Give `optimal_design` the
# criterion `"c"`, and the combination as `c=[0, 0, 1]`.

# %% [markdown] tags=["solution"]
# *Solution.* The same three, but the middle one gets half of the patients.

# %% tags=["solution"]
focused = ms.optimal_design(emax, doses, "c", c=[0, 0, 1], theta=[0, 1, ed50]).table()
print("doses:", focused.dose.to_numpy(), "shares:", focused.weight.to_numpy())

# %% [markdown]
# **3.** A drug is scarce, and the mean dose may be at most 30. How does the design change? The
# constraint `ms.Moment(h, ub=30)` bounds the mean of a function `h` of the table of doses.

# %% [markdown] tags=["solution"]
# *Solution.* Patients move from the top dose to the cheaper ones.

# %% tags=["solution"]
mean_dose = ms.Moment(lambda table: table.dose, ub=30)
scarce = ms.optimal_design(emax, doses, theta=[0, 1, ed50], constraints=mean_dose).table()
print("doses:", scarce.dose.to_numpy().round(1), "shares:", scarce.weight.to_numpy())

# %% [markdown]
# **4.** Model this one yourself. A substance decays like $e^{-\theta t}$ from a known start, and
# you guess that $\theta = 0.2$ per hour. Each measurement has the same noise. When should you
# measure? Find the answer by hand first.

# %% [markdown] tags=["solution"]
# *Solution.* The one regressor is the derivative, $-t\, e^{-\theta t}$, and the information is the
# mean of its square. So all the measurements belong at the time where that is largest, which is $1
# / \theta$.


# %% tags=["solution"]
def decay(table, theta):
    return np.exp(-theta[0] * table.hours)


timing = ms.optimal_design(decay, ms.Box(hours=(0, 24)), theta=[0.2]).table()
print("measure after", timing.hours.to_numpy(), "hours")

# %% [markdown]
# ## Notes
#
# Exchange algorithms for exact designs go back to
# [Fedorov (1972)](../book/references.bib#fedorov1972), and the exchange of one coordinate at a time
# is due to [Meyer and Nachtsheim (1995)](../book/references.bib#meyer1995).
# [Goos and Jones (2011)](../book/references.bib#goos2011) teach screening, blocks and split plots
# through case studies, and are the book to read next.
# [Pukelsheim (2006)](../book/references.bib#pukelsheim2006) has a chapter on rounding a measure
# with the least loss. The criterion of Exercise 2 is that of
# [Elfving (1952)](../book/references.bib#elfving1952).

# %% tags=["checks"]
assert design.certified and len(sheet) == len(sheet.query(allowed)) == runs
assert (sheet.catalyst == "Pd").sum() <= runs / 3 and len(textbook.query(allowed)) == 24
assert local.certified and np.allclose(local.table().dose, [0, middle, 150], atol=1e-6)
assert max(scores, key=lambda name: np.log(scores[name]).mean()) == "best for the prior"
assert np.isclose(thrifty, (8 / 9) ** (1 / 7)) and np.allclose(focused.weight, [0.25, 0.5, 0.25])
assert np.isclose(scarce.dose @ scarce.weight, 30) and scarce.weight.iloc[-1] < 1 / 3
assert np.allclose(timing.hours, 5)
if runs == 24:
    assert design.efficiency(textbook) < design.efficiency(sheet)

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(design, efficiency_bound=plan.efficiency_bound)
