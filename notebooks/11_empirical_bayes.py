# %% [markdown]
# # 11. Empirical Bayes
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
# `npmle` solves the problem of [chapter 5](05_mixtures.ipynb). There is no grid to choose and
# nothing to tune: the atoms move freely, and their number comes out of the fit.

# %%
fit = ms.npmle(y, ms.Normal(sd))
print(f"log-likelihood {fit.log_likelihood:.3f}")

# %% tags=["hide-input"]
fit.plot()
plt.show()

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
# With the defaults, not knowing the distribution costs less than 3%.
#
# ## Which signs can we trust?
#
# The *local false sign rate* of an effect is the posterior chance that its likelier sign is wrong,
# where an effect of zero makes either sign wrong. That needs care. The free fit puts its large atom
# *near* zero, on one side or the other, and so would call every null effect positive, or every one
# negative. The cure is a side constraint. Here we suppose that the share of nil effects is known,
# and ask for at least that much mass at zero.

# %%
held = ms.npmle(y, ms.Normal(sd), null_mass=null_share)
rates = held.false_sign_rate()
called = rates <= max(rates.min(), 0.1)
wrong = np.sign(held.posterior_mean()[called]) != np.sign(effects[called])

print(f"{called.sum()} signs: {rates[called].mean():.1%} expected wrong, {wrong.mean():.1%} are")
print(f"the constraint costs {fit.log_likelihood - held.log_likelihood:.2f} in log-likelihood")

# %% [markdown]
# ## How well is the distribution itself known?
#
# Much less well than the means are. The band comes from refitting to resampled data.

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

# %% [markdown]
# The band shows how the estimate moves from sample to sample, one point at a time. It is not a
# confidence band for the truth: every refit is discrete and shares the estimate's bias, and near a
# jump the truth can lie outside it.
#
# ## The answer
#
# Estimate the distribution of the effects without assuming its shape, and use it as the prior. The
# atoms are not to be taken literally, but the posterior means are nearly as good as an oracle's.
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
# **3.** What if the standard errors that you report are a fifth too small?

# %% [markdown] tags=["solution"]
# *Solution.* The fit takes the surplus noise for real effects, and shrinks too little. Nothing in
# the likelihood warns of it.

# %% tags=["solution"]
misled = np.mean((ms.npmle(y, ms.Normal(0.8 * sd)).posterior_mean() - effects) ** 2)
print(f"mean squared error {misled:.2f}, against {errors['npmle']:.2f}")

# %% tags=["checks"]
assert fit.converged and errors["npmle"] < errors["oracle"] + 60 / size
assert abs(wrong.mean() - rates[called].mean()) < 0.02 + 2 / called.sum() ** 0.5
assert np.allclose(tweedie, fit.posterior_mean()[:3], atol=1e-6)
if (size, null_share, seed) == (5000, 0.7, 0):
    assert errors["npmle"] < 1.03 * errors["oracle"] < 0.85 * errors["normal prior"]
    assert abs(luck[1]) < 0.3 < 2 < luck[0] and misled > errors["npmle"]

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(fit, **{f"error of {name}": error for name, error in errors.items()})
