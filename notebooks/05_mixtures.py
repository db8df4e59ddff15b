# %% [markdown]
# # Mixtures
#
# Each of thirty measurements is some true value plus normal noise of known size. The true values
# differ, and we know nothing about how. **What can the sample say about their distribution?** We
# shall not assume a shape for it, nor a number of groups. This is sections 3.2 and 7.2 of the
# paper.

# %% tags=["parameters"]
size = 30  # of the sample
sigma = 0.1  # the standard deviation of the noise
outlier = 0.892  # replaces the last observation; None for no outlier
seed = 0

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import measures as ms
from measures import datasets, plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=3, suppress=True)

# %% [markdown]
# ## The functional
#
# If the true value $x$ is drawn from $\mu$, an observation has the density
# $p_\mu(y) = \int p_x(y)\, \mu(dx)$. We maximise the likelihood over *all* probability measures
# $\mu$, that is, we minimise
#
# $$ f(\mu) = -\sum_{i=1}^n \log p_\mu(y_i), \qquad
# d_f(x, \mu) = -\sum_{i=1}^n \frac{p_x(y_i)}{p_\mu(y_i)}. $$
#
# (The paper maximises, so its signs are the opposite, and its denominator has lost the index $i$.)
# Fitting a fixed number of components is a problem with many local optima. This larger problem is
# convex, because $p_\mu$ is linear in $\mu$.
#
# The paper's sample has a third of its true values at 0.4 and the rest at 0.6. It is not published,
# except for an outlier at 0.892. We draw our own and plant that outlier in it, so our figure can
# agree with the paper's in kind, but not in digits.

# %%
y = datasets.two_normals(size, sigma, seed)
if outlier is not None:
    y[-1] = outlier
x = ms.grid((0, 1), mesh=0.01)
f = ms.MixtureLikelihood(stats.norm.logpdf(y[:, None], x, sigma), x, log=True)

fit, best = ms.go_steep(f, tol=1e-4 * size), ms.minimize(f, tol=1e-10)
assert best.certified and -1e-9 <= fit.value - best.value <= 1e-4 * size
print(f"certified log-likelihood {-best.value:.6f}; go_steep is within {1e-4 * size:.2g} of it")

plots.figure_2(fit, y)
plt.show()

# %% [markdown]
# This is the paper's Fig. 2. The gradient averages to $-n$ under any $\mu$, so that is its level.
# The estimate is discrete, and never needs more atoms than there are observations. It has far
# fewer.

# %%
atoms = best.measure.merged(0.01)
assert np.isclose(best.multipliers[0], -size) and len(atoms.weights) <= size
print("atoms: ", atoms.points)
print("masses:", atoms.weights)

# %% [markdown]
# With the sample above, two atoms stand for the two groups, and a small third one explains the
# outlier, just as in the paper. Their places are rough: the groups are only two standard deviations
# apart, and very different mixing distributions give nearly the same density.
#
# ## Fifteen atoms?
#
# The paper reports 15 atoms for its sample. Steepest descent starts with all 101 nodes and empties
# them gradually, so we can look for the moment when at most 15 are left.

# %%
path = []
ms.minimize(f, method="steepest", tol=1e-4, callback=path.append)
early = next((r for r in path if np.count_nonzero(r.measure.weights) <= 15), path[-1])
assert early.value >= best.value - 1e-9

_, (left, right) = plt.subplots(1, 2, sharey=True, figsize=(8.5, 2.8))
early.measure.plot(left).set(title="steepest descent, stopped early")
best.measure.plot(right).set(title="the certified optimum", ylabel="")
plt.show()

# %%
if (size, sigma, outlier, seed) == (30, 0.1, 0.892, 0):
    assert len(atoms.weights) == 3 and atoms.points[-1] > 0.8
    assert early.value - best.value < 0.05 and early.iterations < path[-1].iterations / 2

# %% [markdown]
# The early measure has bunches of neighbouring atoms, and its log-likelihood is already within 0.05
# of the maximum. The paper's run probably ended in such a state. A flat likelihood is the reason
# to judge convergence by the gap, and not by how little the value changes.
#
# ## Real data: insurance claims
#
# Of 9,461 policy holders, 7,840 made no claim in a year, 1,317 made one, and so on (Efron and
# Hastie, *Computer Age Statistical Inference*, Table 6.1). Let each holder's claims be Poisson,
# with a rate $x$ of their own. Only the family changes: the solver is the same.

# %%
claims, holders = datasets.insurance_claims()
rates = ms.grid((0, 7), mesh=0.001)
L = stats.poisson.pmf(claims[:, None], rates)
portfolio = ms.minimize(ms.MixtureLikelihood(L, rates, counts=holders), tol=1e-10)

one_rate = stats.poisson.pmf(claims, np.average(claims, weights=holders))
assert portfolio.certified and -portfolio.value > holders @ np.log(one_rate) + 100
print(f"log-likelihood {-portfolio.value:.2f}; with one rate, {holders @ np.log(one_rate):.2f}")

_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.2))
portfolio.measure.plot(left).set(xlabel="rate of claims")
right.semilogy(claims, holders, "o", color="black", label="observed")
right.semilogy(claims, holders.sum() * L @ portfolio.measure.weights, label="mixture")
right.semilogy(claims, holders.sum() * one_rate, "--", label="one rate")
right.set(xlabel="claims", ylabel="policy holders", ylim=(0.1, None))
right.legend()
plt.show()

# %% [markdown]
# ## The answer
#
# The sample cannot pin down the atoms, but it does pin down averages over them, and those are what
# we use. Taking the estimate as a prior, Bayes' rule gives the number of claims to expect next year
# from someone who made $y$ this year.

# %%
joint = L * portfolio.measure.weights
expected = joint @ rates / joint.sum(axis=1)
assert np.allclose(expected[:4], [0.168, 0.363, 0.530, 1.257], atol=2e-3)
for made, mean in zip(claims[:4], expected, strict=False):
    print(f"{made} claims this year: expect {mean:.2f} next year")

# %% [markdown]
# In the last two examples the measure is the intensity of a random pattern of points. We begin with
# [P-means](06_p_means.ipynb).

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(best, atoms=np.count_nonzero(best.measure.weights))
