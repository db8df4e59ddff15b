# %% [markdown]
# # 8. The figures, and the claims
#
# **Does the paper reproduce?** It does, but for its count of fifteen atoms and its rule of half the
# sample size. [The paper in ten minutes](../docs/ten_minutes.md) has the verdicts on one page. This
# chapter redraws its four figures with its own algorithms, saves them as PNG and PDF, and sets each
# claim of its section 7 beside what we compute.
#
# To reproduce a computation is more than to get a similar picture. The paper makes three kinds of
# claim, and each needs its own kind of check. Some are about a problem that it specifies in full,
# and those we can recompute to many digits, with a gap to show that the digits are right. Some are
# about a random sample that it does not list, and for those we can only ask whether its numbers are
# typical of such samples. And some are general remarks drawn from one example, which we test by
# changing the example.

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
# This is the problem of [chapter 4](04_design.ipynb): a polynomial of degree 4 on $[0, 1]$, without
# and with a fixed barycentre. The paper calls it a polynomial of order 4, which we read as five
# parameters. The first design comes from steepest descent, and the second from the renormalised
# method.

# %%
x = ms.grid((0, 1), mesh=0.01)
design = ms.DOptimality(np.vander(x, 5, increasing=True), x)
free, tilted = ms.go_steep(design), ms.go_renorm(design, h=[x**0, x], a=[1, 0.7])
plots.figure_1(free, tilted)
save("fig1")

# %% [markdown] tags=["caption"]
# *Figure.* The paper's Fig. 1, with two optimal designs on the left and their gradients on the
# right. Each gradient rests on its dashed level at the atoms: a constant in (b), and a rising line
# in (d).

# %% [markdown]
# ## Fig. 2: a mixture
#
# This is the problem of [chapter 5](05_mixtures.ipynb): thirty observations about 0.4 and 0.6, with
# the paper's outlier in place of the last. The paper maximises the likelihood, so its gradient is
# ours upside down.

# %%
y = np.r_[datasets.two_normals(seed=seed)[:-1], 0.892]
mixture = ms.MixtureLikelihood(stats.norm.pdf(y[:, None], x, 0.1), x)
estimate = ms.go_steep(mixture, tol=3e-3)
plots.figure_2(estimate, y)
save("fig2")

# %% [markdown] tags=["caption"]
# *Figure.* The paper's Fig. 2, with the estimated mixing distribution below its sample, and its
# gradient. The gradient is nearly flat across the bulk of the data, and the inset shows where it
# touches the level.

# %% [markdown]
# ## Fig. 3: P-means
#
# This is the problem of [chapter 6](06_p_means.ipynb), for 69 observations in five clusters. The
# paper draws contours of a density. On a grid the P-mean has atoms, so we smooth them by a Gaussian
# of standard deviation 0.03 to draw contours, and show the atoms as well.

# %%
data, centres = datasets.five_clusters(seed)
square = ms.grid((0, 1), (0, 1), mesh=0.025)
clusters = ms.PMeans(data, square, cap=2**0.5)
least = {a: ms.minimize(clusters, a).value for a in (1, 5, 25, 100)}
descents = [ms.go_steep(clusters, a, tol=1e-3 * least[a] / a) for a in least]
plots.figure_3(descents, data)
save("fig3")

# %% [markdown] tags=["caption"]
# *Figure.* The paper's Fig. 3, with P-means of four total masses as discs and shading, and the
# observations as rings. At the largest mass nearly every disc lies inside a ring.

# %% [markdown]
# ## Fig. 4: coverage
#
# This is the problem of [chapter 7](07_coverage.ipynb), with a total mass of 10, and a radius that
# is 0.2 or has that mean.

# %%
field = ms.grid((0, 1), (0, 1), mesh=0.05)
coverage = [ms.UncoveredVolume(field, radius) for radius in (0.2, stats.expon(scale=0.2))]
intensities = [ms.go_steep(f, mass=10) for f in coverage]
plots.figure_4(*intensities)
save("fig4")

# %% [markdown] tags=["caption"]
# *Figure.* The paper's Fig. 4, with the two optimal intensities as surfaces on one vertical scale.
# Both avoid the edge, and the exponential radius gives much the higher peaks.

# %% [markdown]
# ## The figures, proved
#
# How near are these measures to the best on their grids? We save a proof for each beside its
# figure, and have it checked by a separate program that believes nothing of ours.
# [Chapter 12](12_off_the_grid.ipynb) explains how. Each minimum lies in the interval below, whose
# ends we round outwards. The paper's loose tolerances set the widths. The checker does not know the
# functional of Fig. 3.

# %%
drawn = {"1a": free, "1c": tilted, "2": estimate, "4a": intensities[0], "4b": intensities[1]}
proved = {}
for name, result in drawn.items():
    result.save_proof(path := Path(figure_folder, f"fig{name}.json"))
    low, high, _ = proved[name] = ms.verify(path)
    print(f"Fig. {name}: [{np.floor(1e3 * low) / 1e3:.3f}, {np.ceil(1e3 * high) / 1e3:.3f}]")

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
# The paper specifies these in full. Its claims about Fig. 1 are instances of Theorem 2.1, so we
# test them with the procedures `is.optim` and `is.optim.renorm`. To say that a measure has peaks,
# we ask that it leave most of the nodes empty.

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
# The paper reports the masses in three parts of the line, the place of the last atom, and the
# number of atoms. All of those vary from sample to sample. We fit 200 samples, each with the
# outlier. A number of the paper's is *typical* if it lies within the middle 90% of ours.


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
# The paper observes that a small mass gives a few broad peaks, that a large one gathers on the
# observations, and that the clusters show best when the mass is about half the sample size. The
# first two we can test directly. The third cannot be a general rule, for a simple reason.
#
# **Proposition (the sample size does not matter).** The P-mean of a given mass depends on the data
# only through their empirical distribution.
#
# *Proof.* The functional (3.2) is a sum over the observations, so it is $n$ times an integral
# against their empirical distribution. A positive factor does not change a minimiser. $\square$
#
# If we list every observation twice, "half the sample size" doubles, while every P-mean stays
# exactly as it was. What does set the best mass? We score a P-mean by the mean distance from its
# mass to the nearest true centre, and find the mass with the least score. We vary both the size of
# the sample and the spread of the clusters, which the paper does not give. That of our Fig. 3 is
# 0.055.

# %%
masses = np.array([1, 5, 8, 12, 18, 25, 35, 50, 70, 100])


def study(spread, size, seed):
    noise = spread * np.random.default_rng(seed).standard_normal((size, 2))
    data = np.clip(centres[np.arange(size) % 5] + noise, 0, 1)
    f = ms.PMeans(data, square, cap=2**0.5)
    measures = [ms.minimize(f, a, tol=1e-7).measure for a in masses]
    shares = np.array([measure.weights / measure.mass for measure in measures])
    clumps = [len(measure.merged(0.04).weights) for measure in measures]
    return *(shares @ cdist(square, to).min(axis=1) for to in (centres, data)), clumps


spreads, sizes = [0.02, 0.055], [20, 69, 690]
studies = np.array([[[study(s, n, k) for k in range(3)] for n in sizes] for s in spreads])
to_centres, to_data, clumps = np.moveaxis(studies, 3, 0)  # by spread, size, sample and mass
sharpest = masses[to_centres.mean(axis=2).argmin(axis=2)]
for spread, row in zip(spreads, sharpest, strict=True):
    print(f"spread {spread}: the best masses for {sizes} observations are {row.tolist()}")

# %% tags=["hide-input"]
_, axes = plt.subplots(1, 2, figsize=(8.5, 3.2))
for ax, spread, scores in zip(axes, spreads, to_centres.mean(axis=2), strict=True):
    for k, size in enumerate(sizes):
        ax.semilogx(masses[2:], scores[k, 2:], f"C{k}.-", label=f"{size} observations")
        ax.axvline(size / 2, color=f"C{k}", linestyle="--", linewidth=1)
    ax.set(xlabel="total mass", title=f"spread {spread}", ylim=(0, None))
axes[0].set(ylabel="mean distance to a true centre")
ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The score of a P-mean against its mass, for three sample sizes and two spreads. Dashed
# lines mark half of each sample size. They are far apart, while the minima of the three curves in a
# panel nearly coincide.

# %% [markdown]
# The best mass depends on the clusters and not on the sample size. It must be several times the
# number of clusters, so that each is nearly sure of a centre and no mass need hedge between them.
# Beyond that, more centres spread out within each cluster. With five tight clusters the best mass
# happens to be near 35, which is half of 69.

# %%
claim(
    "7.3",
    "A small mass gives a few broad peaks.",
    f"At mass 5, adjoining atoms form at most {clumps[:, 1, :, 1].max():.0f} clumps.",
    clumps[:, 1, :, 1].max() <= 2 * len(centres),
)
away = to_data[:, 1]  # for samples of the paper's size
gathers = (away[..., -1] < away[..., 5]) & (away[..., 5] < away[..., 1])
claim(
    "7.3",
    "A large mass gathers on the observations.",
    f"It nears them from mass 5 to 25 to 100 in {gathers.sum()} of {gathers.size} samples.",
    gathers.all(),
)
claim(
    "7.3",
    "A mass near half the sample size shows the clusters best.",
    "For 20, 69 and 690 observations in tight clusters, it is {}, {} and {}.".format(*sharpest[0]),
    np.all(np.abs(sharpest / sizes - 1 / 2) <= 1 / 6),
)

# %% [markdown]
# ## The answer

# %%
Markdown("\n".join(table[:2] + sorted(table[2:], key=lambda row: row[:5])))

# %% [markdown]
# The paper reproduces, with two exceptions. The count of atoms is out of line, and
# [chapter 5](05_mixtures.ipynb) shows how an early stop would give it. And half the sample size,
# which the paper offers only as an observation about its example, is a coincidence of that example.
# The [page on the paper](../docs/paper.md) lists these with its few slips of the pen, and apart
# from them the choices that we made where it is silent.
#
# That ends the paper. The [next chapter](09_duality.ipynb) proves what we have so far assumed: that
# minimisers and multipliers exist.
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
# **3.** The renormalised method never empties a point, unless it takes a full step. Start it from
# the uniform measure for Fig. 1a. How much mass is left away from the optimal atoms when it stops?

# %% [markdown] tags=["solution"]
# *Solution.* Every node keeps some. It is too little to see in a figure, and it is what the paper's
# `supp.tol` is for.

# %% tags=["solution"]
diluted = ms.go_renorm(design, h=[x**0], a=[1], start=np.ones(len(x))).measure.weights
is_far = cdist(x[:, None], free.measure.support().points[:, None]).min(axis=1) > 0.025
print(f"{np.count_nonzero(diluted)} nodes have mass; under 1% is far: {diluted @ is_far < 0.01}")

# %% [markdown]
# **4.** Design a test of your own. Fig. 1a looks symmetric about $x = 1/2$, but the paper does not
# say that it must be. State a claim that covers this, prove it, and test it on the coverage
# problem, where the square has eight symmetries.

# %% [markdown] tags=["solution"]
# *Solution.* Let a convex $f$ be unchanged by a finite group of symmetries of $X$. The images of a
# minimiser are minimisers, and by convexity their average is no worse. So *some* minimiser is
# symmetric, and if there is only one, it is. The test must therefore compare values and not
# weights.

# %% tags=["solution"]
grid = fixed.reshape(21, 21)
images = [np.rot90(side, turns) for side in (grid, grid.T) for turns in range(4)]
values = [coverage[0].value(w.ravel()) for w in (grid, np.mean(images, axis=0))]
print("the optimum {:.6f}, and the average of its images {:.6f}".format(*values))

# %% [markdown]
# ## Notes
#
# All four examples are from section 7 of
# [Molchanov and Zuyev (2002)](../book/references.bib#molchanov2002), whose authors computed them in
# S-PLUS and R. Our data for Figs. 2 and 3 are our own draws from the models that they describe. For
# the right way to scale a P-mean with the mass, see the high-intensity limit in
# [chapter 15](15_poisson.ipynb), and [Graf and Luschgy (2000)](../book/references.bib#graf2000) for
# the same law with a fixed number of centres.

# %% tags=["checks"]
verdicts = [row.split("|")[-2].strip() for row in table[2:]]
assert verdicts[:5] == ["agrees"] * 5 and verdicts[5].startswith("differs")
assert verdicts[6:] == ["typical"] * 4 + ["agrees"] * 2 + ["differs"]
assert np.all(sharpest.max(axis=1) <= 2 * sharpest.min(axis=1)) and np.isclose(*values)
doubled = ms.PMeans(np.r_[data, data], square, cap=2**0.5)
assert np.isclose(ms.minimize(doubled, 25).value, 2 * least[25])
assert 0.2 < is_close.mean() < 0.65 and all(one < other for one, other in peaks.values())
assert all(-1e-9 < r.value - proved[k].lower < r.gap + 1e-9 for k, r in drawn.items())
assert all(abs(r.value - proved[k].upper) < 1e-8 for k, r in drawn.items())
assert diluted.min() > 0 and diluted @ is_far < 0.01

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(free_value=free.value, constrained_value=best.value)
