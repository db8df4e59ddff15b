# %% [markdown]
# # The steepest direction
#
# A measure is not yet optimal, and we may move a little of its mass. **Which mass should go, and
# where to?** In a vector space the answer is "against the gradient". Here that would drive weights
# below zero and change the total. Section 4 of the paper finds what to do instead.

# %% tags=["parameters"]
epsilon = 0.5  # the total variation of the step
trials = 200  # random cases on which Corollary 4.2 is checked
seed = 0

# %%
import matplotlib.pyplot as plt
import numpy as np

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=4, suppress=True)

# %% [markdown]
# ## The problem
#
# Write $g$ for the gradient at $\mu$. Under $k$ linear constraints $\int h_i\, d\mu = a_i$, the
# steepest step of size $\varepsilon$ is the signed measure $\eta = \eta^+ - \eta^-$ that solves
#
# $$ \min \int g\, d\eta \quad \text{subject to} \quad \mu + \eta \ge 0, \quad \int h\, d\eta = 0,
# \quad \|\eta\| \le \varepsilon. $$
#
# Everything here is linear in the pair $(\eta^+, \eta^-)$, so this is a linear program.
#
# ## With only the mass fixed
#
# Half of $\varepsilon$ is added and half removed, and the two halves do not interact. The added
# mass costs least at a minimum of $g$, and nothing limits how much a point can take. The removed
# mass saves most at the maximum of $g$, but a point can give only what it has. So we empty the
# highest point, then the next, until we have enough.
#
# **Corollary 4.2.** The steepest step puts $\varepsilon / 2$ on the minimisers of $g$. It removes
# all the mass where $g$ is above a threshold $t$, and as much as is still needed where $g = t$.
#
# Here is one such step from the uniform measure, for the design problem of
# [chapter 4](04_design.ipynb) on a coarse grid.

# %%
x = ms.grid((0, 1), mesh=0.05)
f = ms.DOptimality(np.column_stack([x**0, x, np.exp(-4 * x)]), x)
weights = np.full(len(x), 1 / len(x))
gradient = f.gradient(weights)

step = ms.take_step(epsilon, weights, gradient) - weights
threshold = gradient[step < 0].min()
assert np.allclose(step[gradient > threshold], -weights[gradient > threshold])
assert np.all(gradient[step > 0] == gradient.min())


# %%
def draw(step, ax):
    ax.bar(x, np.maximum(step, 0), 0.03, color="C2", label="added")
    ax.bar(x, np.minimum(step, 0), 0.03, color="C3", label="removed")
    ax.axhline(0, color="C6", linewidth=0.8)
    ax.set(xlabel="x", ylabel="change in mass")
    ax.figure.legend(loc="outside upper center", ncols=4)


_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4.6))
top.plot(x, gradient, ".-", label="gradient")
top.axhline(threshold, color="C6", linestyle="--", linewidth=1, label="threshold t")
top.set(ylabel="gradient")
draw(step, bottom)
plt.show()

# %% [markdown]
# Only the *order* of the gradient's values matters, so the step costs one sort.
#
# ### Ties
#
# The paper states the corollary with two thresholds, (4.3) and (4.4), and takes the last portion of
# mass from between them. On a grid the two coincide, and there is nothing between them. What works
# is to take the same fraction of every atom *at* the threshold. And if less than $\varepsilon / 2$
# lies off the minimisers, only that much can usefully move.

# %%
tied = ms.take_step(0.5, weights=[0.1, 0.2, 0.4, 0.3], gradient=[3, 2, 2, 0])
short = ms.take_step(0.5, weights=[0.1, 0.9], gradient=[1, 0])
assert np.allclose(tied, [0, 0.15, 0.3, 0.55]) and np.allclose(short, [0, 1])
print(tied, short)

# %% [markdown]
# ### Against the linear program
#
# `steepest_direction` knows nothing of the corollary: it hands the problem above to a linear
# programming solver. The two must find the same slope $\int g\, d\eta$. We use small whole numbers
# as gradients, so that ties are common, and leave some points empty.

# %%
rng = np.random.default_rng(seed)
for _ in range(trials):
    w = rng.random(12) * (rng.random(12) < 0.7)
    g = rng.integers(-3, 4, 12)
    size = rng.uniform(0, 8)
    by_sorting = ms.take_step(size, w, g) - w
    by_program = ms.steepest_direction(w, g, size)
    assert np.isclose(g @ by_sorting, g @ by_program, atol=1e-9)
print(f"the slopes agree in all {trials} cases")

# %% [markdown]
# ## With more constraints
#
# **Theorem 4.1.** Suppose that the total mass is one of the $k$ constraints. Then some steepest
# step adds at most $k$ atoms. What it removes is a convex combination of at most $k + 1$
# restrictions of $\mu$ to sets.
#
# The idea of the proof is to hold one half of the step still and improve the other. With $\eta^-$
# fixed, $\eta^+$ ranges over the measures with $k$ given integrals. A linear cost is least at an
# extreme point of that set, and an extreme point has at most $k$ atoms: with more, some shift of
# mass among them would keep all $k$ integrals and could be made in either direction. With $\eta^+$
# fixed, $\eta^-$ ranges over $0 \le \eta^- \le \mu$, whose extreme points take each atom whole or
# not at all. Cutting that set with $k$ equations leaves mixtures of at most $k + 1$ of them. On a
# grid this means that all but a few atoms are emptied or untouched.
#
# Let us hold the barycentre as well as the mass, so that $k = 2$.

# %%
h = np.array([x**0, x])
balanced = ms.steepest_direction(weights, gradient, epsilon, h)
partly_emptied = (balanced < -1e-12) & (balanced > 1e-12 - weights)

assert np.allclose(h @ balanced, 0, atol=1e-9)
assert np.sum(balanced > 1e-12) <= 2 and partly_emptied.sum() <= 3
assert gradient @ step <= gradient @ balanced + 1e-9
print(f"slope {gradient @ step:.4f} with the mass fixed, {gradient @ balanced:.4f} with both")

_, ax = plt.subplots(figsize=(7, 2.8))
draw(balanced, ax)
plt.show()

# %% [markdown]
# To keep the balance, the added mass is split between the two ends, and the step is less steep.
#
# The paper states the theorem without our first sentence, but it is needed. The size of the step is
# one more linear condition on $\eta^+$, which comes free only if the mass is already among the
# constraints. Otherwise $k + 1$ atoms may be necessary. Below, $k = 1$: the only constraint is
# $\int x\, d\mu = 0$ on the points $\pm 1$, and more mass is good everywhere.

# %%
both = ms.steepest_direction([0, 0], gradient=[-1, -1], epsilon=1, h=[[-1, 1]])
assert np.allclose(both, [0.5, 0.5])
print("the only steepest step has two atoms:", both)

# %% [markdown]
# ## The answer
#
# Take mass from the top of the gradient and put it at the bottom. With only the mass fixed that is
# a sort, and with more constraints it is a linear program whose solution touches few new points.
# The [next chapter](03_algorithms.ipynb) repeats the step until it arrives.

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(moved=np.abs(step).sum() / 2, slope=step @ gradient, step=step)
