# %% [markdown]
# # 18. Empirical Bayes
#
# Five thousand effects have been measured, each with its own standard error. Most are probably nil,
# and the largest measurements are partly luck. **What is the best estimate of each effect, and how
# sure is its sign?** If we knew how the effects are distributed, Bayes' rule would say. We do not,
# but five thousand measurements say a good deal about that.

# %% tags=["parameters"]
size = 5000  # the number of effects
null_share = 0.7  # of the effects that are exactly zero
seed = 0

# %% tags=["imports"]
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()

# %% [markdown]
# We simulate, so that the truth is known. An effect is zero, or else normal about 3 with standard
# deviation 1. Nothing below is told that, except the *oracle*, which we use to keep score.

# %%
rng = np.random.default_rng(seed)
effects = np.where(rng.random(size) < null_share, 0, rng.normal(3, 1, size))
sd = rng.uniform(0.5, 2, size)
y = effects + sd * rng.normal(size=size)

# %% [markdown]
# ## The fit
#
# The model has two stages. Each effect $x_i$ is drawn from an unknown distribution $\mu$, the
# **prior**, and each measurement is $y_i = x_i + \text{noise}$, with a known standard deviation
# $\sigma_i$. So the measurements are a sample from a mixture, and we estimate $\mu$ by maximum
# likelihood, as in [chapter 5](05_mixtures.ipynb). Bayes' rule then gives each effect its
# **posterior** distribution,
#
# $$ \mathbf{P}(x_i = x \mid y_i) = \frac{p_x(y_i)\, \mu(\{x\})}{p_\mu(y_i)}, $$
#
# whose mean is the estimate with the least mean squared error. It may seem strange that other
# effects should bear on this one, when they may have nothing to do with it. They tell us what sort
# of effect is common. If most are zero, a measurement of two standard errors is probably luck, and
# the estimate should be pulled towards zero. That pull is called **shrinkage**.
#
# The function `npmle` solves this problem with no grid, by the method of
# [chapter 12](12_off_the_grid.ipynb). There is nothing to tune, and the number of atoms comes out
# of the fit.

# %%
fit = ms.npmle(y, ms.Normal(sd))
print(f"log-likelihood {fit.log_likelihood:.3f}")

# %% tags=["hide-input"]
fit.plot()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The data with the fitted density, the fitted prior, each posterior mean against its
# measurement, and the gradient. Most of the prior's mass is near zero, and the rest is around 3.

# %% [markdown]
# The shrinkage is a fan and not one curve, because a noisy measurement is pulled harder than a
# precise one. It is also far from linear: small values go almost to zero, and large ones towards 3.
#
# ## How close to the oracle?
#
# The oracle applies Bayes' rule with the true distribution, and no method can beat it on average.
# We also try the measurements as they are, and the classical shrinkage that assumes a normal prior.

# %%
slab = (1 - null_share) * stats.norm.pdf(y, 3, np.hypot(1, sd))
is_real = slab / (slab + null_share * stats.norm.pdf(y, 0, sd))
spread = max(y.var() - np.mean(sd**2), 0)

estimates = {
    "as measured": y,
    "normal prior": y.mean() + spread / (spread + sd**2) * (y - y.mean()),
    "npmle": fit.posterior_mean(),
    "oracle": is_real * (3 + (y - 3) / (1 + sd**2)),
}
errors = {name: np.mean((guess - effects) ** 2) for name, guess in estimates.items()}
for name, error in errors.items():
    print(f"{name:>12}: mean squared error {error:.3f}")

# %% [markdown]
# Not knowing the distribution costs less than 3%. A normal prior shrinks every measurement linearly
# towards the overall mean, which here lies between the two groups, where there are hardly any
# effects. It gets only part of the gain. Exercise 1 shows why the atoms do so well, although they
# are nothing like the true prior.
#
# ## Which signs can we trust?
#
# The *local false sign rate* of an effect is the posterior chance that its likelier sign is wrong,
# where an effect of zero makes either sign wrong. A small rate is what lets us announce a
# discovery. For this purpose the fitted atoms are a dangerous prior. To see that, we fit 1,000
# measurements of pure noise, and count the effects whose rate is below 5%.


# %%
def by_bare_atoms(y, sd):
    """Bayes' rule with the fitted atoms as the prior."""
    atoms = ms.npmle(y, ms.Normal(sd)).measure.support()
    x, chances = atoms.points, atoms.weights * stats.norm.pdf(y[:, None], atoms.points, sd[:, None])
    chances /= chances.sum(axis=1, keepdims=True)
    lower, upper = (x[np.argmax(chances.cumsum(axis=1) >= q, axis=1)] for q in (0.025, 0.975))
    rates = 1 - np.maximum(chances @ (x > 0), chances @ (x < 0))
    columns = {"posterior_mean": chances @ x, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"false_sign_rate": rates})


noise = np.random.default_rng(0).normal(size=1000)
fooled = np.sum(by_bare_atoms(noise, np.ones(1000)).false_sign_rate < 0.05)
places = ms.npmle(noise, ms.Normal(1)).measure.support().points
print(f"atoms at {places.round(2)}, and {fooled} discoveries out of 1000")

# %% [markdown]
# Every true effect is zero, but the fit puts its main atom at $-0.04$. Posterior means are then off
# by only about 0.04. Yet nearly all of every posterior lies below zero, so every effect is declared
# negative with near certainty. Intervals fail for the same reason: a posterior on a few atoms
# claims that the effect is exactly one of those numbers.
#
# The fault is that we took the estimate for the truth. The data determine the density of the
# measurements well, but very different priors give nearly that density. A mean is about the same
# under all of them, while a sign or an interval is not. So for those we should choose, among the
# priors that fit, one that claims little.
#
# One way is to take the smoothest. Blur each atom by a normal kernel, fit again, and widen the blur
# until the log-likelihood has fallen by 3. The library's intervals come from that prior, except
# that an outlier's own atom is replaced by a wide kernel, so that no row is its own evidence.
#
# [Stephens (2017)](../book/references.bib#stephens2017) has another way, called *adaptive
# shrinkage*, which assumes that the effects have one peak, at zero. Let each effect be normal with
# mean 0 and a standard deviation $x$ of its own. Then $y$ is normal with variance $x^2 + \sigma^2$,
# and we estimate the distribution of $x$ as before. The atoms are now scales, and the prior of the
# effects is smooth but for its mass at zero.
#
# Neither way can tell zero from tiny, so for signs both favour zero. They add $9 \log \mu(\{0\})$
# to the log-likelihood, as nine effects known to be zero would. That picks the largest share of
# nulls that the data allow, which errs on the safe side, and the problem is still convex.
#
# Does that work? We simulate three worlds, five times each. Of the signs whose false sign rate is
# below 5%, at most 5% should be wrong.

# %%
worlds = {
    "no effects": lambda rng: np.zeros(1000),
    "80% nulls": lambda rng: rng.normal(0, 3, 1000) * (rng.random(1000) < 0.2),
    "heavy tails": lambda rng: rng.standard_t(2, 1000),
}
methods = {
    "bare atoms": by_bare_atoms,
    "smoothest": lambda y, sd: ms.npmle(y, ms.Normal(sd)).summary(),
    "shrinkage": lambda y, sd: ms.npmle(y, ms.ScaleMixture(sd), null_weight=10).summary(),
}


def trial(world, method, seed):
    rng = np.random.default_rng(seed)
    truth, sd = worlds[world](rng), rng.uniform(0.5, 2, 1000)
    found = methods[method](rng.normal(truth, sd), sd)
    is_wrong = (np.sign(found.posterior_mean) != np.sign(truth))[found.false_sign_rate < 0.05]
    return np.mean((found.lower <= truth) & (truth <= found.upper)), len(is_wrong), is_wrong.sum()


scores = {}
for world in worlds:
    for method in methods:
        covered, called, wrong = np.mean([trial(world, method, k) for k in range(5)], axis=0)
        scores[world, method] = covered, called, wrong / (called or 1)
        print(
            f"{world:>11}, {method:>10}: 95% intervals cover {covered:4.0%};",
            f"{called / 1000:4.0%} of signs are called, {wrong / (called or 1):4.0%} wrongly",
        )

# %% [markdown]
# The bare atoms fail in every world, even where the effects are far from zero. Both of the other
# priors cover as often as they claim, and call no sign where there is nothing to find.
#
# ## Denoising in the plane
#
# Nothing needed $x$ to be a number. Here the truths lie on two circles, and each is seen with a
# normal error of standard deviation 1. The prior is a measure on the plane, and the gradient, the
# level and Lindsay's theorem are all as before. The fit is not told of any circles.

# %%
again = np.random.default_rng(0)
angles = again.uniform(0, 2 * np.pi, 1000)
places = again.choice([2, 6], (1000, 1)) * np.c_[np.cos(angles), np.sin(angles)]
seen = places + again.normal(size=places.shape)
plane = ms.npmle(seen, ms.MultivariateNormal(np.eye(2)), ms.grid((-9, 9), (-9, 9), mesh=0.2))
denoised = plane.posterior_mean()

rings = np.outer([2, 6], np.exp(2j * np.pi * np.arange(200) / 200)).reshape(-1, 1).view(float)
near = np.exp(-np.sum((seen[:, None] - rings) ** 2, axis=2) / 2)
oracle = near @ rings / near.sum(axis=1, keepdims=True)
distances = [np.sum((guess - places) ** 2, axis=1).mean() for guess in (seen, denoised, oracle)]
print("mean squared error {:.2f} as seen, {:.2f} denoised, {:.2f} by the oracle".format(*distances))

# %% tags=["hide-input"]
_, axes = plt.subplots(1, 3, sharex=True, sharey=True, figsize=(9, 3.2))
axes[0].plot(*seen.T, "k.", markersize=2)
plane.measure.plot(axes[1])
axes[2].plot(*denoised.T, "C0.", markersize=2)
for ax, title in zip(axes, ["as seen", "the fitted prior", "posterior means"], strict=True):
    for radius in (2, 6):
        ax.add_patch(plt.Circle((0, 0), radius, fill=False, color="C1", linewidth=0.8))
    ax.set(title=title, aspect="equal", xlabel="x1", ylabel="x2")
    ax.label_outer()
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* Noisy points, the prior that is fitted to them, and their posterior means, with the two
# true circles in orange. The prior's atoms find the circles, and the means move back towards them.

# %% [markdown]
# ## How well is the distribution itself known?
#
# Much less well than the means are. Recovering $\mu$ means undoing a normal blur, which damps fine
# detail faster than any power of its frequency. So each finer detail of the prior needs vastly more
# data. To see the uncertainty we use the *bootstrap*: draw a new sample of the same size from the
# measurements, with replacement, fit again, and repeat.

# %%
band = fit.bootstrap(samples=100, level=0.9, seed=seed)
truth = null_share * (band.x >= 0) + (1 - null_share) * stats.norm.cdf(band.x, 3)

# %% tags=["hide-input"]
_, ax = plt.subplots()
ax.fill_between(band.x, band.lower, band.upper, step="post", alpha=0.25, label="90% band")
ax.step(band.x, band.estimate, where="post", label="estimate")
ax.step(band.x, truth, "k--", where="post", linewidth=1, label="truth")
ax.set(xlabel="effect", ylabel="distribution function", xlim=(-2, 7))
ax.legend(loc="lower right")
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The estimated and the true distribution functions of the effects, with a bootstrap band.
# The estimate is a staircase, and the band is wide beside each of its steps.

# %% [markdown]
# The band shows how the estimate moves from sample to sample, one point at a time. It is not a
# confidence band for the truth: every refit is discrete and shares the estimate's bias, and near a
# jump the truth can lie outside it.
#
# ## The answer
#
# Estimate the distribution of the effects without assuming its shape, and use it as the prior. The
# atoms are not to be taken literally, but the posterior means are nearly as good as an oracle's.
# For intervals, take the smoothest prior that fits, and for signs add a penalty that favours zero.
# If the effects have one peak, at zero, `ScaleMixture` says so.
#
# ## Exercises
#
# **1.** Prove Tweedie's formula: the posterior mean is $y + \sigma^2\, p_\mu'(y) / p_\mu(y)$. It
# explains why the means are known so much better than the atoms.

# %% [markdown] tags=["solution"]
# *Solution.* For the normal density, $p_x'(y) = p_x(y)\, (x - y) / \sigma^2$. Integrate over $x$.
# So the means depend on $\mu$ only through the density of the data, which is easy to learn.

# %% tags=["solution"]
atoms = fit.measure.support()
above, below = (
    np.log(stats.norm.pdf(y[:3, None] + shift, atoms.points, sd[:3, None]) @ atoms.weights)
    for shift in (1e-5, -1e-5)
)
tweedie = y[:3] + sd[:3] ** 2 * (above - below) / 2e-5
print(tweedie.round(3), fit.posterior_mean()[:3].round(3))

# %% [markdown]
# **2.** Take the 2% of the measurements that are largest. By how much do they overstate their
# effects? Do the posterior means?

# %% [markdown] tags=["solution"]
# *Solution.* The winners were partly lucky. A posterior mean already allows for the value of $y$,
# so choosing by $y$ does not bias it.

# %% tags=["solution"]
top = y >= np.quantile(y, 0.98)
luck = [np.mean((guess - effects)[top]) for guess in (y, fit.posterior_mean())]
print("as measured, too high by {:.1f}; after shrinkage, by {:.1f}".format(*luck))

# %% [markdown]
# **3.** Model this one yourself. Each of 400 shops has been rated by between 2 and 200 customers,
# who say only "good" or "bad". Ranking by the share of "good" puts shops with two ratings at the
# top. Find a better ranking, and test it by simulation.

# %% [markdown] tags=["solution"]
# *Solution.* A shop's true share is its $x$, and its count is binomial given $x$. Estimate the
# prior, and rank by the posterior means. A shop with few ratings then stays near the average.

# %% tags=["solution"]
shops = np.random.default_rng(0)
quality, raters = shops.beta(8, 4, 400), np.geomspace(2, 200, 400).astype(int)
good = shops.binomial(raters, quality)
rankings = [good / raters, ms.npmle(good, ms.Binomial(raters)).posterior_mean()]
top_twenty = [quality[np.argsort(-score, kind="stable")[:20]].mean() for score in rankings]
print("true quality of the top twenty: {:.2f} by shares, {:.2f} by the means".format(*top_twenty))

# %% [markdown]
# ## Notes
#
# Empirical Bayes began with [Robbins (1956)](../book/references.bib#robbins1956). Chapters 6, 15
# and 21 of [Efron and Hastie (2016)](../book/references.bib#efron2016) are a fine introduction,
# with Tweedie's formula and the false discovery rate.
# [Koenker and Mizera (2014)](../book/references.bib#koenker2014) showed how well the nonparametric
# estimate does as a prior for means. The false sign rate and the penalty that favours zero are from
# [Stephens (2017)](../book/references.bib#stephens2017). Our rule for the smoothest prior rests on
# simulations and not on a theorem: see its
# [measured coverage](../docs/mixtures.md#how-often-the-intervals-hold).

# %% tags=["checks"]
assert fit.converged and errors["npmle"] < errors["oracle"] + 60 / size
assert fooled == 1000
for cure in ("smoothest", "shrinkage"):
    assert scores["no effects", cure][1] == 0
    assert all(scores[w, cure][0] > 0.93 and scores[w, cure][2] < 0.06 for w in worlds)
assert all(scores[w, "bare atoms"][0] < 0.9 for w in worlds)
assert plane.certified and distances[1] - distances[2] < (distances[0] - distances[2]) / 3
assert np.allclose(tweedie, fit.posterior_mean()[:3], atol=1e-6)
if (size, null_share, seed) == (5000, 0.7, 0):
    assert errors["npmle"] < 1.03 * errors["oracle"] < 0.85 * errors["normal prior"]
    assert abs(luck[1]) < 0.3 < 2 < luck[0]
assert top_twenty[1] > top_twenty[0] + 0.05

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(fit, **{f"error of {name}": error for name, error in errors.items()})
