# %% [markdown]
# # 8. The figures, and the claims
#
# **Does the paper reproduce?** This chapter redraws its four figures with its own algorithms, saves
# them as PNG and PDF, and sets each claim of its section 7 beside what we compute.

# %% tags=["parameters"]
figure_folder = "figures"  # where the files go
seed = 0  # for the samples of Figs. 2 and 3, which the paper does not list

# %% tags=["imports"]
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from IPython.display import Markdown
from scipy import stats
from scipy.optimize import LinearConstraint
from scipy.spatial.distance import cdist

import measures as ms
from measures import datasets, plots
from measures.runner import record

plots.use_style()
Path(figure_folder).mkdir(parents=True, exist_ok=True)


def save(name):
    for suffix in ("png", "pdf"):
        plt.savefig(Path(figure_folder, f"{name}.{suffix}"))
    plt.show()


# %% [markdown]
# ## Fig. 1: optimal design
#
# A polynomial of degree 4 on $[0, 1]$, without and with a fixed barycentre. Dots on a gradient mark
# the atoms, and the dashed line is the level of Theorem 2.1.

# %%
x = ms.grid((0, 1), mesh=0.01)
design = ms.DOptimality(np.vander(x, 5, increasing=True), x)
free, tilted = ms.go_steep(design), ms.go_renorm(design, h=[x**0, x], a=[1, 0.7])
plots.figure_1(free, tilted)
save("fig1")

# %% [markdown]
# ## Fig. 2: a mixture
#
# Thirty observations about 0.4 and 0.6, with the paper's outlier in place of the last.

# %%
y = np.r_[datasets.two_normals(seed=seed)[:-1], 0.892]
mixture = ms.MixtureLikelihood(stats.norm.pdf(y[:, None], x, 0.1), x)
plots.figure_2(ms.go_steep(mixture, tol=3e-3), y)
save("fig2")

# %% [markdown]
# ## Fig. 3: P-means
#
# Crosses are the 69 observations, and discs the atoms. The contours are smoothed by a Gaussian of
# standard deviation 0.03.

# %%
data, centres = datasets.five_clusters(seed)
square = ms.grid((0, 1), (0, 1), mesh=0.025)
clusters = ms.PMeans(data, square, cap=2**0.5)
least = {a: ms.minimize(clusters, a).value for a in (1, 5, 25, 100)}
descents = [ms.go_steep(clusters, a, tol=1e-3 * least[a] / a) for a in least]
plots.figure_3(descents, data)
save("fig3")

# %% [markdown]
# ## Fig. 4: coverage
#
# A total mass of 10, with a radius that is 0.2 or has that mean.

# %%
field = ms.grid((0, 1), (0, 1), mesh=0.05)
coverage = [ms.UncoveredVolume(field, radius) for radius in (0.2, stats.expon(scale=0.2))]
plots.figure_4(*(ms.go_steep(f, mass=10) for f in coverage))
save("fig4")

# %% [markdown]
# ## The claims of section 7
#
# Each verdict below comes from a test, so it would change if the numbers did. Where a claim
# concerns the optimum and not an algorithm, we test the certified optimum. Where it concerns a
# sample that the paper does not list, one sample of ours would prove nothing. So we draw many,
# whatever the `seed` above, and ask whether the paper's could be one of them.

# %%
table = ["| Section | The paper says | We compute | Verdict |", "|---|---|---|---|"]


def claim(section, says, computed, holds, verdict="agrees", otherwise="differs"):
    table.append(f"| {section} | {says} | {computed} | {verdict if holds else otherwise} |")


# %% [markdown]
# ### Designs and coverage
#
# The paper specifies these in full.

# %%
best = ms.minimize(design, constraints=LinearConstraint(x, 0.7, 0.7))
u = best.multipliers
claim(
    "7.1",
    "In Fig. 1b the gradient is constant and least on the support.",
    f"At every atom it is {free.gradient.min():.3f}, its minimum.",
    ms.is_optim(free.measure.weights, free.gradient, tol=1e-4, supp_tol=0),
)
claim(
    "7.1",
    "In Fig. 1d it is affine on the support.",
    f"It rests on the line {u[0]:.3f} + {u[1]:.3f} x.",
    ms.is_optim_renorm(best.measure.weights, best.gradient, [x**0, x], tol=1e-5, supp_tol=0),
)
claim(
    "7.1",
    "The renormalised method finds a feasible start by itself.",
    f"Given none, it reaches mass {tilted.measure.mass:.3f} and mean {tilted.measure.mean():.3f}.",
    tilted.converged and np.isclose(tilted.measure.mean(), 0.7),
)

fixed, random = (ms.minimize(f, mass=10).measure.weights for f in coverage)
claim(
    "7.4",
    "Both optimal measures have peaks.",
    f"They use {np.mean(fixed > 0):.0%} and {np.mean(random > 0):.0%} of the nodes.",
    max(np.mean(fixed > 0), np.mean(random > 0)) < 0.5,
)
claim(
    "7.4",
    "The peaks are more marked for the exponential radius.",
    f"Its largest atom is {random.max():.2f}, against {fixed.max():.2f}.",
    random.max() > fixed.max(),
)

# %% [markdown]
# ### Mixtures
#
# We fit 200 samples, each with the outlier. A number of the paper's is *typical* if it lies within
# the middle 90% of ours.


# %%
def mixing(seed):
    y = np.r_[datasets.two_normals(seed=seed)[:-1], 0.892]
    f = ms.MixtureLikelihood(stats.norm.pdf(y[:, None], x, 0.1), x)
    return ms.minimize(f, tol=1e-10).measure.weights


def typical(says, theirs, ours, digits=2, otherwise="differs"):
    low, high = np.quantile(ours, [0.05, 0.95], method="nearest")
    computed = f"From {low:.{digits}f} to {high:.{digits}f} in 90% of samples."
    claim("7.2", says, computed, low <= theirs <= high, "typical", otherwise)


fits = np.array([mixing(other) for other in range(200)])
low, middle, high = np.add.reduceat(fits, [0, 50, 75], axis=1).T  # split at 0.5 and at 0.75
typical("There are 15 atoms.", 15, np.sum(fits > 0, axis=1), 0, "differs: an early stop?")
typical("A mass of 0.3017 lies near 0.4.", 0.3017, low)
typical("A mass of 0.666 lies near 0.6.", 0.666, middle)
typical("The outlier has a mass of 0.0323.", 0.0323, high, 3)
typical("That atom is at 0.859.", 0.859, [x[weights > 0].max() for weights in fits])

# %% [markdown]
# ### P-means
#
# The paper finds that the clusters show best when the mass is about half the sample size, which is
# 35 here. We measure how far the mass lies from the true centres. The paper does not say how tight
# its clusters are, so we try three spreads, with ten samples each. That of our Fig. 3 is 0.055.

# %%
masses = np.array([1, 5, 8, 12, 18, 25, 35, 50, 70, 100])


def study(spread, seed):
    noise = spread * np.random.default_rng(seed).standard_normal((69, 2))
    data = np.clip(centres[np.arange(69) % 5] + noise, 0, 1)
    f = ms.PMeans(data, square, cap=2**0.5)
    measures = [ms.minimize(f, a, tol=1e-7).measure for a in masses]
    shares = np.array([measure.weights / measure.mass for measure in measures])
    clumps = [len(measure.merged(0.04).weights) for measure in measures]
    return *(shares @ cdist(square, to).min(axis=1) for to in (centres, data)), clumps


spreads = [0.02, 0.035, 0.055]
studies = np.array([[study(spread, other) for other in range(10)] for spread in spreads])
to_centres, to_data, clumps = np.moveaxis(studies, 2, 0)  # each by spread, sample and mass
sharpest = np.median(masses[to_centres.argmin(axis=2)], axis=1) / 69

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(7, 3.2))
for k, spread in enumerate(spreads):
    lines = ax.semilogx(masses[1:], to_centres[k, :, 1:].T, f"C{k}", alpha=0.5, linewidth=1)
    lines[0].set_label(f"spread {spread}")
ax.axvline(69 / 2, color="C6", linestyle="--", linewidth=1, label="half the sample size")
ax.set(xlabel="total mass", ylabel="mean distance to a true centre", ylim=(0, None))
ax.figure.legend(loc="outside upper center", ncols=4)
plt.show()

# %%
claim(
    "7.3",
    "A small mass gives fewer peaks than observations.",
    f"At mass 5, adjoining atoms form at most {clumps[..., 1].max():.0f} clumps in any sample.",
    clumps[..., 1].max() < 69,
)
gathers = (to_data[..., -1] < to_data[..., 5]) & (to_data[..., 5] < to_data[..., 1])
claim(
    "7.3",
    "A large mass gathers on the observations.",
    f"It nears them from mass 5 to 25 to 100 in {gathers.sum()} of {gathers.size} samples.",
    gathers.all(),
)
is_near_half = (sharpest >= 1 / 3) & (sharpest <= 2 / 3)
claim(
    "7.3",
    "A mass near half the sample size shows the clusters best.",
    "For the three spreads, the best share is {:.2f}, {:.2f} and {:.2f}.".format(*sharpest),
    is_near_half.all(),
    otherwise="agrees for tight clusters" if is_near_half[0] else "differs",
)

# %% [markdown]
# ## The answer

# %%
Markdown("\n".join(table[:2] + sorted(table[2:], key=lambda row: row[:5])))

# %% [markdown]
# The paper reproduces. Only the count of atoms is out of line, and [chapter 5](05_mixtures.ipynb)
# shows how an early stop would give it. Half the sample size is no general rule, but the paper
# offers it only as an observation, and for tight clusters it is right.
#
# That ends the paper. The remaining chapters put its idea to work, starting with a functional of
# [your own](09_your_own_functional.ipynb).
#
# ## Exercises
#
# **1.** How far would one sample have misled us? Find the share of samples whose masses near 0.4
# and 0.6 both lie within 0.1 of the paper's.

# %% [markdown] tags=["solution"]
# *Solution.* A test on one sample would be little better than the toss of a coin.

# %% tags=["solution"]
is_close = (np.abs(low - 0.3017) < 0.1) & (np.abs(middle - 0.666) < 0.1)
print(f"{is_close.mean():.0%}")

# %% [markdown]
# **2.** Does the claim about peaks survive a finer grid? Compare the largest atoms of the two
# coverage problems at other meshes.

# %% [markdown] tags=["solution"]
# *Solution.* Yes, the exponential radius has the larger one at each of these meshes.

# %% tags=["solution"]
peaks = {}
for mesh in (0.1, 0.05, 0.025):
    nodes = ms.grid((0, 1), (0, 1), mesh=mesh)
    problems = [ms.UncoveredVolume(nodes, radius) for radius in (0.2, stats.expon(scale=0.2))]
    peaks[mesh] = [ms.minimize(f, mass=10).measure.weights.max() for f in problems]
    print("mesh {}: fixed {:.2f}, exponential {:.2f}".format(mesh, *peaks[mesh]))

# %% [markdown]
# **3.** The renormalised method never empties a point. Start it from the uniform measure for
# Fig. 1a. How much mass is left away from the optimal atoms when it stops?

# %% [markdown] tags=["solution"]
# *Solution.* Every node keeps some. It is too little to see in a figure, and it is what the paper's
# `supp.tol` is for.

# %% tags=["solution"]
diluted = ms.go_renorm(design, h=[x**0], a=[1], start=np.ones(len(x))).measure.weights
is_far = cdist(x[:, None], free.measure.support().points[:, None]).min(axis=1) > 0.025
print(f"{np.count_nonzero(diluted)} nodes have mass; under 1% is far: {diluted @ is_far < 0.01}")

# %% tags=["checks"]
verdicts = [row.split("|")[-2].strip() for row in table[2:]]
assert verdicts[:5] == ["agrees"] * 5 and verdicts[5].startswith("differs")
assert verdicts[6:] == ["typical"] * 4 + ["agrees"] * 2 + ["agrees for tight clusters"]
assert 0.2 < is_close.mean() < 0.65 and all(one < other for one, other in peaks.values())
assert diluted.min() > 0 and diluted @ is_far < 0.01

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(free_value=free.value, constrained_value=best.value)
