# %% [markdown]
# # Planning an experiment
#
# A reaction's yield depends on temperature, on time, and on which of two catalysts is used. There
# is material for 24 runs. Hot and long together chars the product, and cool and short gives nothing
# to measure. **Which 24 runs should be made?**

# %% tags=["parameters"]
runs = 24  # that the lab can afford
ed50 = 25  # the guessed dose of half effect, in the second study

# %%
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
assert design.certified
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

assert (
    len(sheet) == len(sheet.query(allowed)) == runs and (sheet.catalyst == "Pd").sum() <= runs / 3
)
assert plan.efficiency_bound > (0.97 if runs == 24 else 0.7)
plan.plot()
plt.show()

# %% [markdown]
# With 24 runs the plan is over 97% efficient. Each panel shows two of the factors, and a larger
# disc is more runs. `sheet` is a DataFrame with a row per run, in random order, and
# `sheet.to_csv("runs.csv")` takes it to the bench.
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
assert len(textbook.query(allowed)) == 24
assert design.efficiency(textbook) < design.efficiency(sheet)
print(f"the textbook design has efficiency {design.efficiency(textbook):.0%}")

surface = ms.optimal_design(model.removesuffix(" + catalyst"), candidates.query("catalyst == 'Ni'"))
ax = surface.plot()
ax.plot(textbook.temp, textbook.time, "kx", label="textbook runs", zorder=4)
ax.legend(loc="lower left", bbox_to_anchor=(0, 1))
plt.show()

# %% [markdown]
# The discs are the optimal measure for the surface, over its variance function. It goes to the
# corners of the region that we have, and the textbook to those of the region that it wishes we had.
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
assert np.allclose(local.table().dose, [0, 150 * ed50 / (150 + 2 * ed50), 150], atol=1e-6)
assert local.certified
print("doses:", local.table().dose.to_numpy(), "shares:", local.table().weight.to_numpy())
local.plot()
plt.show()

# %% [markdown]
# The middle dose matches the closed form. The result is certified with no grid: the library has
# bounded the variance function over every dose from 0 to 150.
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

_, ax = plt.subplots()
for name, values in scores.items():
    ax.semilogx(np.array(prior)[:, 2], values, ".-", label=name)
    print(f"{name:>18}: {values[7]:4.0%} if the guess is right, {min(values):.0%} at worst")
ax.set(xlabel="true ED50", ylabel="efficiency", ylim=(0, 1.03))
ax.legend(loc="lower right")
plt.show()
assert max(scores, key=lambda name: np.log(scores[name]).mean()) == "best for the prior"

# %% [markdown]
# ## The answer
#
# Say what can be run and what will be fitted, and let the constraints shape the design. The gain
# over a textbook design is largest where the region is awkward or the model is curved. When the
# model's parameters are in doubt, give a prior: it costs little if the guess was right, and saves
# much if it was not.

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(design, efficiency_bound=plan.efficiency_bound)
