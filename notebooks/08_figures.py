# %% [markdown]
# # The figures, and the claims
#
# **Does the paper reproduce?** This chapter redraws its four figures with its own algorithms, saves
# them as PNG and PDF, and sets each claim of its section 7 beside what we compute.

# %% tags=["parameters"]
figure_folder = "figures"  # where the files go
seed = 0  # for the samples of Figs. 2 and 3, which the paper does not list

# %%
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
p_means = {a: ms.minimize(clusters, a) for a in (1, 5, 8, 12, 18, 25, 35, 50, 70, 100)}
descents = [ms.go_steep(clusters, a, tol=1e-3 * p_means[a].value / a) for a in (1, 5, 25, 100)]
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
# Each verdict comes from a test, so it would change if the numbers did. Where a claim concerns the
# optimum and not an algorithm, we test the certified optimum.

# %%
table = ["| Section | The paper says | We compute | Verdict |", "|---|---|---|---|"]


def claim(section, says, computed, holds, verdict="agrees", otherwise="differs"):
    table.append(f"| {section} | {says} | {computed} | {verdict if holds else otherwise} |")


IN_KIND = "agrees in kind, on another sample"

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

# %%
mixing = ms.minimize(mixture, tol=1e-10).measure
low, middle, high = np.histogram(x, [0, 0.5, 0.75, 1], weights=mixing.weights)[0]
count, last = np.count_nonzero(mixing.weights), mixing.support().points[-1]
claim(
    "7.2",
    "The estimate has 15 atoms.",
    f"It has {count}. Steepest descent has more until it is close to the end.",
    count >= 12,
    IN_KIND,
    "differs: 15 suggests an early stop",
)
claim(
    "7.2",
    "Masses of 0.3017 and 0.666 lie near 0.4 and 0.6.",
    f"{low:.3f} lies below 0.5, and {middle:.3f} between 0.5 and 0.75.",
    abs(low - 0.3017) < 0.1 and abs(middle - 0.666) < 0.1,
    IN_KIND,
)
claim(
    "7.2",
    "The outlier causes an atom of mass 0.0323 at 0.859.",
    f"{high:.3f} lies above 0.75, with the last atom at {last:.2f}.",
    0 < high < 0.07 and 0.8 < last < 0.9,
    IN_KIND,
)


# %%
def distances(targets):
    nearest = cdist(square, targets).min(axis=1)
    return {a: result.measure.weights @ nearest / a for a, result in p_means.items()}


to_data, to_centres = distances(data), distances(centres)
clumps = {a: len(p_means[a].measure.merged(0.04).weights) for a in (1, 25)}
sharpest = min(to_centres, key=to_centres.get)
claim(
    "7.3",
    "A small mass gives fewer peaks than observations.",
    f"Adjoining atoms form {clumps[1]} clump at mass 1, and {clumps[25]} at mass 25.",
    max(clumps.values()) < len(data),
    IN_KIND,
)
claim(
    "7.3",
    "A large mass gathers on the observations.",
    f"Its mean distance from them is {to_data[5]:.3f} at mass 5, and {to_data[100]:.3f} at 100.",
    to_data[100] < to_data[25] < to_data[5],
    IN_KIND,
)
claim(
    "7.3",
    "A mass near half the sample size shows the clusters best.",
    f"Of ten masses, {sharpest} lies closest to the true centres: {sharpest / 69:.2f} of the size.",
    1 / 3 <= sharpest / len(data) <= 2 / 3,
    IN_KIND,
    "differs: the best mass is not that large here",
)

# %%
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
# ## The answer
#
# Every claim about the examples that the paper specifies in full is reproduced. Those that rest on
# its unpublished samples can agree only in kind, and the table says where they do not. That ends
# the paper. The remaining chapters put its idea to work, starting with a functional of [your
# own](09_your_own_functional.ipynb).

# %%
assert all(row.endswith("| agrees |") for row in table if row.startswith(("| 7.1", "| 7.4")))
Markdown("\n".join(table))

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(free_value=free.value, constrained_value=best.value)
