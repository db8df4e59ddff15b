# %% [markdown]
# # 5. Mixtures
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

# %% tags=["imports"]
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
# Let $p_x(y)$ be the density of an observation whose true value is $x$. If $x$ is drawn from $\mu$,
# the observation has the density $p_\mu(y) = \int p_x(y)\, \mu(dx)$. That density is a **mixture**,
# and $\mu$ is its *mixing distribution*. The usual approach would fix a number of groups, or a
# family of shapes, and fit a few parameters. We maximise the likelihood over *all* probability
# measures instead. The result is the **nonparametric maximum likelihood estimate**, or NPMLE. It
# minimises
#
# $$ f(\mu) = -\sum_{i=1}^n \log p_\mu(y_i). $$
#
# One might fear that so much freedom must overfit, with an atom under every observation. It does
# not, because the noise has a known size: every $p_\mu$ is at least as smooth as one normal
# density, and cannot have a spike at each $y_i$. The freedom even helps. Fitting a fixed number of
# components is a problem with many local optima, while this larger problem is convex, because
# $p_\mu$ is linear in $\mu$ and $-\log$ is convex. A mass $t$ added at $x$ raises each $p_\mu(y_i)$
# by $t\, p_x(y_i)$, so by the chain rule
#
# $$ d_f(x, \mu) = -\sum_{i=1}^n \frac{p_x(y_i)}{p_\mu(y_i)}. $$
#
# The gradient is lowest near the observations that $\mu$ explains worst. It is minus a sum of
# bumps, one for each observation, and each bump is the higher the more surprising its observation
# is. (The paper maximises, so its signs are the opposite.)
#
# The paper's sample has a third of its true values at 0.4 and the rest at 0.6. It is not published,
# except for an outlier at 0.892. We draw our own and plant that outlier in it, so our figure can
# agree with the paper's in kind, but not in digits. The grid is the paper's $[0, 1]$, widened if
# need be to hold the sample.


# %%
def draw(seed):
    y = datasets.two_normals(size, sigma, seed)
    if outlier is not None:
        y[-1] = outlier
    x = ms.grid(
        (min(0, np.floor(10 * y.min()) / 10), max(1, np.ceil(10 * y.max()) / 10)), mesh=0.01
    )
    return y, x, stats.norm.pdf(y[:, None], x, sigma)


y, x, densities = draw(seed)  # a row for each observation, and a column for each point


def value(weights):
    return -np.log(densities @ weights).sum()


def gradient(weights):
    return -(1 / (densities @ weights)) @ densities


f, uniform = ms.MixtureLikelihood(densities, x), np.full(len(x), 1 / len(x))
print(f"by hand:     {value(uniform):.4f}", gradient(uniform)[::25])
print(f"the library: {f.value(uniform):.4f}", f.gradient(uniform)[::25])

# %%
fit, best = ms.go_steep(f, tol=1e-4 * size), ms.minimize(f, tol=1e-10)
print(f"log-likelihood: go_steep {-fit.value:.2f}; {best.status} optimum {-best.value:.6f}")
atoms = best.measure.merged(0.01)  # neighbouring nodes stand for one atom between them
print("atoms: ", atoms.points)
print("masses:", atoms.weights)

# %% tags=["hide-input"]
plots.figure_2(fit, y)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The paper's Fig. 2, with the estimated mixing distribution on the left and its gradient
# on the right. The inset magnifies the gradient near its level, which it touches at the three
# groups of atoms.

# %% [markdown]
# Two atoms stand for the two groups, and a small third one explains the outlier, just as in the
# paper. Their places are rough: the groups are only two standard deviations apart, and very
# different mixing distributions give nearly the same density.
#
# ## Why the estimate is discrete
#
# We allowed any distribution, and got three atoms. The reason is that the likelihood sees only the
# $n$ numbers $p_\mu(y_i)$.
#
# **Theorem (Lindsay).** Let $X$ be compact, and let each $p_x(y_i)$ be continuous in $x$ and
# positive somewhere. Then:
#
# 1. The fitted densities $p_\mu(y_i)$ are the same for every maximum of the likelihood.
# 2. A measure is a maximum if and only if $d_f(x, \mu) \ge -n$ for all $x$, and then equality holds
#    on its support.
# 3. Some maximum has at most $n$ atoms.
#
# *Proof.* As $\mu$ varies, the vector of the $p_\mu(y_i)$ fills the convex hull of the curve $x
# \mapsto (p_x(y_1), \dots, p_x(y_n))$, which is a compact set in $\mathbb{R}^n$. Minus the sum of
# the logarithms is strictly convex, so it has just one minimum in that set, which proves 1. The
# gradient averages to $-n$ under $\mu$, so the level is $-n$, and 2 is (2.6). For 3, suppose that a
# maximum has more than $n$ atoms. Some shift of mass among them leaves all the $n$ densities as
# they are. It then leaves $\int d_f\, d\mu$ as it is, and since $d_f = -n$ at the atoms, it keeps
# the total mass too. Follow that shift until an atom is empty, and repeat. $\square$
#
# The bound of $n$ atoms is reached when the observations are far apart compared with the noise.
# When they overlap, as here, there are far fewer.
#
# ## Fifteen atoms?
#
# The paper reports 15 atoms for its sample. Could that be the luck of the draw? We count the nodes
# that carry mass in the certified optimum, for 200 samples.

# %%
samples = [ms.MixtureLikelihood(draw(other)[2]) for other in range(200)]
optima = [ms.minimize(sample, tol=1e-10) for sample in samples]
counts = np.array([np.count_nonzero(optimum.measure.weights) for optimum in optima])
print(f"from {counts.min()} to {counts.max()} nodes, with a median of {np.median(counts):.0f}")

# %% [markdown]
# None comes near 15. But steepest descent starts with every node and empties them gradually. For 30
# of the samples, we stop it when at most 15 are left, and see how much log-likelihood is still to
# gain.


# %%
def stopped_early(sample):
    path = []
    ms.minimize(sample, method="steepest", tol=1e-3, callback=path.append)
    return next((r for r in path if np.count_nonzero(r.measure.weights) <= 15), path[-1])


missing = [stopped_early(samples[i]).value - optima[i].value for i in range(30)]

# %% tags=["hide-input"]
_, (left, middle, right) = plt.subplots(1, 3, figsize=(9, 2.8))
stopped_early(f).measure.plot(left).set(title="our sample, stopped early")
middle.hist(counts, np.arange(0.5, max(counts.max(), 15) + 2), color="0.7")
middle.axvline(15, color="C1")
middle.set(xlabel="nodes with mass", ylabel="samples", title="at the optimum, and the paper's 15")
right.hist(missing, 12, color="0.7")
right.set(xlabel="log-likelihood still to gain", ylabel="samples", title="at an early stop")
for ax in (middle, right):
    ax.locator_params("y", integer=True)
right.locator_params("x", nbins=4)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* A measure from an early stop, the number of atoms at the optimum in 200 samples, and the
# log-likelihood that an early stop leaves. The paper's 15 atoms, at the orange line, are far beyond
# any optimum, but an early stop gives them at almost no cost in likelihood.

# %% [markdown]
# An early measure has bunches of neighbouring atoms. It is short of the maximum by only hundredths,
# where a difference of 2 would begin to matter to a statistician. The paper's run probably ended in
# such a state. A flat likelihood is the reason to judge convergence by the gap, and not by how
# little the value changes.
#
# ## Real data: insurance claims
#
# Of 9,461 policy holders, 7,840 made no claim in a year, 1,317 made one, and so on: see Table 6.1
# of [Efron and Hastie (2016)](../book/references.bib#efron2016). Let each holder's claims be
# Poisson, with a rate $x$ of their own. Then $p_x(y) = e^{-x} x^y / y!$, and $\mu$ says how the
# rates vary among the holders. Only the family changes: the solver is the same. Holders with equal
# counts give equal terms in $f$, so we keep one term for each count, and multiply it by their
# number. There are only eight different counts, and the theorem then allows at most eight atoms,
# however many holders there are.

# %%
claims, holders = datasets.insurance_claims()
rates = ms.grid((0, 7), mesh=0.001)
chances = stats.poisson.pmf(claims[:, None], rates)
portfolio = ms.minimize(ms.MixtureLikelihood(chances, rates, counts=holders), tol=1e-10)

one_rate = stats.poisson.pmf(claims, np.average(claims, weights=holders))
print(f"log-likelihood {-portfolio.value:.2f}; with one rate, {holders @ np.log(one_rate):.2f}")

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.2))
kinds = portfolio.measure.merged(0.01)
left.stem(kinds.points, kinds.weights, bottom=1e-4, basefmt="none")
left.set(xlabel="rate of claims", ylabel="share of the holders", yscale="log", ylim=(1e-4, 1))
right.semilogy(claims, holders, "o", color="black", label="observed")
right.semilogy(claims, holders.sum() * chances @ portfolio.measure.weights, label="mixture")
right.semilogy(claims, holders.sum() * one_rate, "--", label="one rate")
right.set(xlabel="claims", ylabel="policy holders", ylim=(0.1, None))
right.legend()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The estimated distribution of the rates, and the numbers of holders that it predicts,
# both on logarithmic scales. A single rate misses the holders with many claims by orders of
# magnitude. The mixture explains them by a small group with a high rate.

# %% [markdown]
# ## The answer
#
# The sample cannot pin down the atoms: we should not conclude that there are exactly so many kinds
# of driver. But it does pin down smooth averages over them, and those are what we use. Take the
# estimate as a *prior*, the distribution of a holder's rate before we see any claims. After $y$
# claims, Bayes' rule gives each rate $x$ the *posterior* probability $p_x(y)\, \mu(\{x\}) /
# p_\mu(y)$. The posterior mean of the rate is the number of claims to expect next year. Learning
# the prior from the data in this way is called **empirical Bayes**, and it is the subject of
# [chapter 18](18_empirical_bayes.ipynb).

# %%
joint = chances * portfolio.measure.weights
expected = joint @ rates / joint.sum(axis=1)
for made, mean in zip(claims[:4], expected, strict=False):
    print(f"{made} claims this year: expect {mean:.2f} next year")

# %% [markdown]
# In the last two examples the measure is the intensity of a random pattern of points. We begin with
# [P-means](06_p_means.ipynb).
#
# ## Exercises
#
# **1.** The EM algorithm replaces each weight by the mean of its posterior probabilities. Write
# that with the gradient. How far is it from the maximum after 10, 100 and 1,000 steps?

# %% [markdown] tags=["solution"]
# *Solution.* It multiplies the weights by $-d_f / n$, which is the multiplicative step of
# [chapter 2](02_steepest_direction.ipynb). It too only dilutes, and so is slow.

# %% tags=["solution"]
weights, behind = uniform, []
for _ in range(1000):
    weights = weights * -gradient(weights) / size
    behind.append(value(weights) - best.value)
print(np.array(behind)[[9, 99, 999]])

# %% [markdown]
# **2.** Two observations lie at $\pm d$, with noise of standard deviation 1. For which $d$ is the
# estimate a single atom?

# %% [markdown] tags=["solution"]
# *Solution.* At $\delta_0$ the gradient is $-2 e^{-x^2 / 2} \cosh(d x)$. Since $\cosh z \le
# e^{z^2 / 2}$, it is least at 0 if $d \le 1$. If $d > 1$ it curves downwards there, and (2.6)
# fails.

# %% tags=["solution"]
splits = {d: len(ms.npmle([-d, d], ms.Normal(1)).measure.table()) for d in (0.9, 1.1)}
print("atoms for each d:", splits)

# %% [markdown]
# **3.** For Poisson counts, show that the posterior mean is $(y + 1)\, p_\mu(y + 1) / p_\mu(y)$,
# which is *Robbins's formula*. Compare the mixture's answer with putting the observed frequencies
# in that formula.

# %% [markdown] tags=["solution"]
# *Solution.* It follows from $x\, p_x(y) = (y + 1)\, p_x(y + 1)$. The frequencies do well where
# they are large. In the tail they go up and down, which a true posterior mean cannot.

# %% tags=["solution"]
by_frequencies = claims[1:] * holders[1:] / holders[:-1]
print("frequencies:", by_frequencies.round(1))
print("mixture:    ", expected[:-1].round(1))

# %% [markdown]
# **4.** Model this one yourself. Six lamps were inspected now and then, and each is known only to
# have failed within some interval of months: $(0, 3]$, $(1, 4]$, $(2, 6]$, $(5, 8]$, $(5, 9]$ and
# $(7, 10]$. Estimate the distribution of a lamp's life. What plays the part of $p_x(y)$, and where
# can the atoms be?

# %% [markdown] tags=["solution"]
# *Solution.* A life of $x$ explains an interval fully if it lies inside, and otherwise not at all,
# so $p_x$ is an indicator. The gradient is then a step function, and is lowest only where a left
# end is followed directly by a right end. Within such a stretch the data cannot say where the mass
# lies.

# %% tags=["solution"]
ends, months = np.array([[0, 3], [1, 4], [2, 6], [5, 8], [5, 9], [7, 10]]), np.arange(0.5, 10)
is_inside = (ends[:, :1] < months) & (months <= ends[:, 1:])
lives = ms.minimize(ms.MixtureLikelihood(1.0 * is_inside, months)).measure.support()
print("months:", lives.points, "chances:", lives.weights)

# %% [markdown]
# ## Notes
#
# [Kiefer and Wolfowitz (1956)](../book/references.bib#kiefer1956) proved that this estimate is
# consistent. [Laird (1978)](../book/references.bib#laird1978) studied its form and computed it by
# the EM algorithm of [Dempster et al. (1977)](../book/references.bib#dempster1977), and
# [Lindsay (1983)](../book/references.bib#lindsay1983) gave the geometry on which our theorem rests.
# The formula of Exercise 3 is from [Robbins (1956)](../book/references.bib#robbins1956), the paper
# that named empirical Bayes. EM is so slow here that the estimate was long thought impractical.
# [Koenker and Mizera (2014)](../book/references.bib#koenker2014) changed that by treating it as a
# convex program, and [chapter 11](11_newton.ipynb) builds a method that is faster still.

# %% tags=["checks"]
assert np.isclose(value(uniform), f.value(uniform))
assert np.allclose(gradient(uniform), f.gradient(uniform))
assert best.certified and -1e-9 <= fit.value - best.value <= 1e-4 * size
assert np.isclose(best.multipliers[0], -size) and len(atoms.weights) <= size
assert all(optimum.certified for optimum in optima) and min(missing) > -1e-9
assert portfolio.certified and -portfolio.value > holders @ np.log(one_rate) + 100
assert np.allclose(expected[:4], [0.168, 0.363, 0.530, 1.257], atol=2e-3)
assert np.diff(behind).max() < 1e-9 and splits == {0.9: 1, 1.1: 2}
assert np.diff(expected).min() > 0 > np.diff(by_frequencies).min()
if (size, sigma, outlier, seed) == (30, 0.1, 0.892, 0):
    assert len(atoms.weights) == 3 and atoms.points[-1] > 0.8
    assert counts.max() < 10 and np.median(missing) < 0.05
assert set(lives.points) <= {2.5, 5.5, 7.5} and np.count_nonzero(portfolio.measure.weights) <= 8

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(best, atoms=np.count_nonzero(best.measure.weights))
