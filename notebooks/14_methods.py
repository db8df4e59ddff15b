# %% [markdown]
# # 14. A map of the methods
#
# Statisticians, information theorists and people in imaging have each found their own algorithms
# for optimising over measures, and named them in their own ways. **How are these methods related,
# and which should you use?** They all look at the same gradient, and differ only in what they do
# about it. We write six of them in a few lines each, and race them.

# %% tags=["parameters"]
passes = 300  # that each method may make
nodes = 101  # of the grid
seed = 0

# %% tags=["imports"]
import warnings
from itertools import islice, product
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import measures as ms
from measures import datasets, plots
from measures.runner import record

plots.use_style()

# %% [markdown]
# ## The map
#
# A method must answer two questions. Where does new mass go, and where does it come from?
#
# | Method | Adds mass | Takes it from |
# |---|---|---|
# | Frank-Wolfe | at the lowest point | all atoms alike |
# | Vertex exchange | at the lowest point | the highest atom |
# | Steepest descent | at the lowest point | many high atoms |
# | Multiplicative | at all low atoms | all high atoms |
# | Newton | in every valley | where the Hessian says |
# | Sliding Frank-Wolfe | at the lowest point | atoms that also move |
#
# The first four use only slopes. The last two solve a small problem on the atoms before they look
# at the whole space again.
#
# To compare them we count **passes**: evaluations of the gradient on all the nodes. On a large
# problem a pass is the main cost, and its count does not depend on the machine, or on who wrote the
# code. Work on the atoms alone is not counted, which flatters the last two methods. So we also
# measure seconds.
#
# Our three problems are the design of [chapter 4](04_design.ipynb), the mixture of
# [chapter 5](05_mixtures.ipynb) with 200 observations, and the channel of
# [chapter 13](13_moments_channels_spikes.ipynb) with the amplitude 3. Each is a loss of integrals
# on $[0, 1]$, with the mass 1.


# %%
class LogDeterminant:
    convex = True

    def value(self, J):
        eigenvalues = np.linalg.eigvalsh(J.reshape(5, 5))
        return -np.log(eigenvalues).sum() if eigenvalues[0] > 1e-13 else np.inf

    def gradient(self, J):
        return -np.linalg.inv(J.reshape(5, 5)).ravel()


def products(x):
    F = np.vander(2 * x - 1, 5)
    return (F[:, :, None] * F[:, None]).reshape(len(x), -1)


def bells(centres, width):
    return lambda x: np.exp(-(((x[:, None] - centres) / width) ** 2) / 2)


def outputs(x):
    return bells(np.arange(-1, 2, 0.05), 1 / 6)(x) * 0.3 / np.sqrt(2 * np.pi)


problems = {  # the features and the loss
    "design": (products, LogDeterminant()),
    "mixture": (bells(datasets.two_normals(200, seed=seed), 0.1), ms.losses.Log()),
    "channel": (outputs, ms.losses.Entropy()),
}
x = np.linspace(0, 1, nodes)
starts = {
    "uniform start": np.full(nodes, 1 / nodes),
    "seven atoms": np.bincount(np.linspace(0, nodes - 1, 7).round().astype(int)) / 7,
}

# %% [markdown]
# ## Three ways to move mass to the lowest point
#
# The **Frank-Wolfe** method, which is the renormalised method of [chapter 3](03_algorithms.ipynb),
# heads for a single atom at the lowest point of the gradient. Its weakness is that it can take mass
# from a wrong atom only by shrinking all the atoms, the right ones too. It then has to restore
# those, and so it zigzags.
#
# **Vertex exchange**, also called *pairwise Frank-Wolfe*, takes the mass from the one atom where
# the gradient is highest. It can empty that atom, so it ends the zigzag. But it deals with only one
# atom in a pass.
#
# The paper's **steepest descent** is the same idea with many donors: it empties the atoms from the
# top down, until the step has the size that it wants. When the step is small, only the highest atom
# gives, and it *is* vertex exchange.
#
# We give the first two an exact line search, which finds where the slope along the step is zero.
# For steepest descent we run the library's `go.steep`, with Armijo's rule. The first two yield
# their value before every pass.


# %%
def searched(phi, loss, weights, step):
    """The best measure between weights and weights + step."""
    J, change = weights @ phi, step @ phi

    def slope(t):
        return loss.gradient(J + t * change) @ change

    if slope(0) >= 0:
        return weights
    return weights + step * (1 if slope(1 - 1e-9) < 0 else optimize.brentq(slope, 0, 1 - 1e-9))


def frank_wolfe(features, loss, start):
    phi, weights, atom = features(x), start, np.eye(nodes)
    while True:
        yield loss.value(weights @ phi)
        gradient = phi @ loss.gradient(weights @ phi)
        weights = searched(phi, loss, weights, atom[gradient.argmin()] - weights)


def vertex_exchange(features, loss, start):
    phi, weights, atom = features(x), start, np.eye(nodes)
    while True:
        yield loss.value(weights @ phi)
        gradient = phi @ loss.gradient(weights @ phi)
        worst = np.where(weights > 0, gradient, -np.inf).argmax()
        step = weights[worst] * (atom[gradient.argmin()] - atom[worst])
        weights = searched(phi, loss, weights, step)


def steepest(features, loss, start):
    f = ms.Composite(x, features, loss)
    with warnings.catch_warnings(action="ignore", category=ms.ConvergenceWarning):
        history = ms.go_steep(f, start=start, tol=1e-12, max_iter=passes).history
    return np.array([history["seconds"], history["value"]])


# %% [markdown]
# ## Multiplicative steps
#
# The **EM algorithm** for a mixture multiplies each weight by $-g(x) / n$. The same rule, with the
# number of parameters for $n$, is the *multiplicative algorithm* for designs. The **Blahut-Arimoto
# algorithm** for a channel multiplies by $e^{-g(x)}$, and scales back to the mass. To first order,
# all three change each weight in proportion to itself and to its gradient less the mean gradient.
# They need no line search: the sources in the notes prove that each step lowers the value. A weight
# of zero stays zero, so they must start with mass on every node.


# %%
def multiplicative(features, loss, start):
    phi, weights = features(x), start
    while True:
        yield loss.value(weights @ phi)
        gradient = phi @ loss.gradient(weights @ phi)
        weights = weights * (np.exp(-gradient) if features is outputs else -gradient)
        weights /= weights.sum()


# %% [markdown]
# ## Solving on the atoms
#
# A *fully corrective* method adds new points, and then finds the best weights on all its points
# before the next pass. In [chapter 11](11_newton.ipynb) we added every valley, and took one
# **constrained Newton** step. Here we let the library's Newton steps run to the end on that working
# set.
#
# The **sliding Frank-Wolfe** method of [chapter 12](12_off_the_grid.ipynb) adds only the lowest
# point, but then improves the places as well as the weights. We hand that small problem, which is
# not convex, to a general quasi-Newton solver. The derivative by a place is the weight times the
# slope of the gradient there.


# %%
def newton(features, loss, start):
    phi, weights = features(x), start.copy()
    while True:
        yield loss.value(weights @ phi)
        g = np.r_[np.inf, phi @ loss.gradient(weights @ phi), np.inf]
        few = (weights > 0) | ((g[1:-1] <= g[:-2]) & (g[1:-1] <= g[2:]))
        small = ms.Composite(x[few], phi[few], loss)
        weights[few] = ms.minimize(small, start=weights[few], tol=1e-10).measure.weights


def sliding(features, loss, start):
    def objective(both):
        places, weights = np.split(both, 2)
        J = weights @ features(places) / weights.sum()
        if not np.isfinite(value := loss.value(J)):
            return 1e10, 0 * both
        g, right, left = (features(places + s) @ loss.gradient(J) for s in (0, 1e-6, -1e-6))
        by_places, by_weights = weights * (right - left) / 2e-6, g - g @ weights / weights.sum()
        return value, np.r_[by_places, by_weights] / weights.sum()

    places, weights = x[start > 0], start[start > 0]
    while True:
        yield loss.value(J := weights @ features(places))
        both = np.r_[places, x[np.argmin(features(x) @ loss.gradient(J))], weights, 0]
        limits = {"bounds": [(0, 1)] * len(both), "tol": 1e-15, "options": {"maxiter": 200}}
        places, weights = np.split(optimize.minimize(objective, both, jac=True, **limits).x, 2)
        places, weights = places[weights > 0], weights[weights > 0] / weights.sum()


# %% [markdown]
# ## The race
#
# The start matters, so we try two: the uniform measure, as the paper does, and seven evenly spaced
# atoms. The multiplicative step can use only the first. We measure each method's error against the
# minimum of its own space: the grid for the first five, and the whole interval for sliding
# Frank-Wolfe. The last two get only six passes.

# %%
methods = {
    "Frank-Wolfe": frank_wolfe,
    "vertex exchange": vertex_exchange,
    "steepest descent": steepest,
    "multiplicative": multiplicative,
    "Newton": newton,
    "sliding Frank-Wolfe": sliding,
}


def timed(method, *problem):
    if method is steepest:
        return steepest(*problem)
    began, count = perf_counter(), 6 if method in (newton, sliding) else passes
    return np.array([(perf_counter() - began, v) for v in islice(method(*problem), count + 1)]).T


seconds, errors = {}, {}
for name, (features, loss) in problems.items():
    on_grid = ms.minimize(ms.Composite(x, features, loss), tol=1e-11)
    anywhere = ms.minimize(ms.Composite(ms.Box((0, 1)), features, loss), tol=1e-10, prove=False)
    for (label, method), (kind, start) in product(methods.items(), starts.items()):
        if start.all() or method is not multiplicative:
            seconds[name, kind, label], values = timed(method, features, loss, start)
            errors[name, kind, label] = values - (anywhere if method is sliding else on_grid).value
    ten = [errors[name, "uniform start", m][10] for m in ("vertex exchange", "steepest descent")]
    print(f"{name}: after ten passes, steepest descent is 20 times nearer: {ten[0] > 20 * ten[1]}")

# %% tags=["hide-input"]
figure, axes = plt.subplots(3, 3, sharey=True, figsize=(9, 7.5))
styles = dict(zip(methods, ["C0:", "C1--", "C2-", "C4-.", "C3o-", "C6s-"], strict=True))
for (name, kind, label), track in errors.items():
    column, track = axes[:, list(problems).index(name)], np.maximum(track, 1e-10)
    counts = np.arange(1, len(track) + 1)
    column[list(starts).index(kind)].loglog(counts, track, styles[label], ms=3, label=label)
    column[list(starts).index(kind)].set(title=f"{name}, {kind}", xlabel="passes + 1")
    if kind == "uniform start":
        column[2].loglog(seconds[name, kind, label][1:], track[1:], styles[label], ms=3)
        column[2].set(title=f"{name}, {kind}", xlabel="seconds")
plt.setp(axes[:, 0], ylabel="value less the minimum")
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
plt.show()

# %% [markdown] tags=["caption"]
# *Figure.* The errors of six methods on three problems, cut off at $10^{-10}$: against passes from
# each start, and against seconds. From the uniform start, steepest descent leads the first-order
# methods in the early passes. From seven atoms it does not.

# %% [markdown]
# From the uniform start, steepest descent shows what it was made for. It empties many wrong nodes
# in one pass, while vertex exchange empties one, so after ten passes its error is tens of times
# smaller. From seven atoms there is little to empty, and the two stay close. On the mixture, whose
# likelihood is nearly flat in many directions, no first-order method gets beyond a few digits from
# either start.
#
# Newton and sliding Frank-Wolfe need only a few passes, but each pass hides a whole solve on the
# atoms. In seconds their lead is smaller, and for a rough answer the multiplicative step is the
# quickest. Steepest descent's passes are dear, since its step rule evaluates $f$ many times.
#
# Passes are not everything. A Newton step on $b$ atoms costs of the order of $b^3$ operations,
# which is nothing for ten atoms and too much for ten thousand. When the optimum is spread out, as
# for coverage by small discs, the library therefore turns to a quasi-Newton method that needs only
# gradients. Sliding Frank-Wolfe makes hundreds of evaluations on its atoms for each pass, and pays
# off when passes are dear or a grid would be too coarse. The multiplicative step is the one to use
# when the gradient is noisy, as in [chapter 15](15_poisson.ipynb), because it does not chase the
# lowest point. And Frank-Wolfe needs nothing but that lowest point, so it still works when the
# space is too large to list.
#
# ## Three geometries
#
# The steepest direction depends on how we measure the size of a step. Three ways are in common use,
# and each gives one of the methods above.
#
# In the **total variation**, the size is the amount of mass that moves, however far it goes.
# [Chapter 2](02_steepest_direction.ipynb) found the steepest step: mass jumps from the top of the
# gradient to the bottom.
#
# In the **Fisher-Rao** metric, the squared size is $\sum_x \eta(x)^2 / \mu(x)$, so it is *relative*
# changes of the weights that count. By Exercise 3 of that chapter, the steepest step is $-(g - \bar
# g)\, \mu$, where $\bar g$ is the mean of $g$ under $\mu$. That is the multiplicative step. Atoms
# grow and shrink where they stand.
#
# In the **Wasserstein** metric, mass must travel. If the mass at $x$ moves by $s(x)$, the squared
# size is $\int s^2\, d\mu$, and $f$ changes by about $\int g'\, s\, d\mu$. By the inequality of
# Cauchy and Schwarz, the steepest choice is a multiple of $s = -g'$. So each atom keeps its weight,
# and moves down the gradient. We stop an atom at the end of the interval.
#
# We run all three from one start, on a small problem of least squares. The target is the blurred
# image of two stars, and the start is ten equal atoms, none of them near the brighter star.

# %%
blur, stars = bells(np.linspace(0, 1, 30), 0.1), ms.Measure([0.25, 0.75], [0.3, 0.7])
image = stars.weights @ blur(stars.points)


def misfit(places, weights):
    return np.mean((weights @ blur(places) - image) ** 2)


def gradient(places, weights, at):
    return 2 * blur(at) @ (weights @ blur(places) - image) / len(image)


def total_variation(places, weights, step):
    return places, ms.take_step(0.6 / (step + 10), weights, gradient(places, weights, places))


def fisher_rao(places, weights, step):
    weights = weights * np.exp(-gradient(places, weights, places))
    return places, weights / weights.sum()


def wasserstein(places, weights, step):
    right, left = (gradient(places, weights, places + s) for s in (1e-6, -1e-6))
    return np.clip(places - 0.01 * (right - left) / 2e-6, 0, 1), weights


grid = np.linspace(0, 1, 41)
flows = {}
for flow in (total_variation, fisher_rao, wasserstein):
    flows[flow] = states = [(grid, np.bincount(np.arange(4, 24, 2), minlength=41) / 10)]
    for step in range(600):
        states.append(flow(*states[-1], step))
    print(f"{flow.__name__:>15}: from {misfit(*states[0]):.3f} to {misfit(*states[-1]):.3f}")
everywhere = grid, np.full(41, 1 / 41)
for step in range(600):
    everywhere = fisher_rao(*everywhere, step)
print(f"Fisher-Rao from the uniform measure: {misfit(*everywhere):.3f}")

# %% tags=["hide-input"]
figure, axes = plt.subplots(1, 3, sharey=True, figsize=(9, 2.8))
titles, stems = ["total variation", "Fisher-Rao", "Wasserstein"], []
for ax, title in zip(axes, titles, strict=True):
    ax.plot(stars.points, stars.weights, "C1*", markersize=9)
    stems.append(ax.vlines(grid, 0, 0, linewidth=2.5))
    ax.set(title=title, xlabel="x", xlim=(0, 1), ylim=(0, 0.85))
axes[0].set(ylabel="mass")


def show(step):
    figure.suptitle(f"step {step}")
    for lines, states in zip(stems, flows.values(), strict=True):
        atoms = ms.Measure(*states[step]).merged(0.02)
        tops = np.c_[atoms.points, atoms.weights]
        lines.set_segments(np.stack([tops * [1, 0], tops], axis=1))


plots.film(figure, show, [0, *np.unique(np.geomspace(1, 600, 14).round().astype(int))])

# %% [markdown] tags=["caption"]
# *Figure.* A film of three steepest descents from one start, with the true stars in orange. In the
# total variation, mass jumps to the stars. Under Fisher-Rao the atoms change weight but cannot
# move, and under Wasserstein they move but cannot change weight.

# %% [markdown]
# For a convex $f$ of bounded curvature, the first descent approaches the minimum from every start,
# by [chapter 3](03_algorithms.ipynb). The Fisher-Rao descent solves the problem on the support of
# its start, so it too succeeds if that is the whole grid, as the last line above shows. The
# Wasserstein descent ends where $g' = 0$ at every inner atom, which is weaker than (2.6): the atoms
# may rest in local minima of $g$ with different values. For $f$ is convex in the weights, but not
# in the atoms' positions. In return, the Wasserstein descent needs no grid, and unlike sliding
# Frank-Wolfe it never searches the whole space. Training a neural network by gradient descent is a
# descent of this kind.
#
# ## The answer
#
# If the optimum has few atoms and the space can be searched, use the gradient to choose points, and
# Newton's method to weigh them. Let them slide if the space is continuous. That is what `minimize`
# does. The simpler methods have their place when atoms are many, gradients are noisy, or the space
# is vast. The paper's method is steepest descent in the total variation, which for a convex
# functional converges from every start. The other two geometries need a start that is spread widely
# enough.
#
# ## Exercises
#
# **1.** Frank-Wolfe is often run with no line search, with the share $2 / (N + 3)$ at step $N$. Try
# that on the channel.

# %% [markdown] tags=["solution"]
# *Solution.* The error still falls like $1 / N$ or better, though not at every step. The rule needs
# no values at all.

# %% tags=["solution"]
(features, loss), weights = problems["channel"], starts["seven atoms"]
f = ms.Composite(x, features, loss)
for N in range(passes):
    weights = weights + 2 / (N + 3) * (np.eye(nodes)[f.gradient(weights).argmin()] - weights)
blind = f.value(weights) - ms.minimize(f).value
print(f"an error of the order of 1e{np.log10(blind):.0f}")

# %% [markdown]
# **2.** Combine the Fisher-Rao and Wasserstein steps, so that atoms both move and change weight.
# Does that reach the stars?

# %% [markdown] tags=["solution"]
# *Solution.* It does. An atom that reaches the brighter star can now grow there. This is called
# *conic particle descent*, and it finds the minimum if it starts with enough atoms, spread widely
# enough.

# %% tags=["solution"]
state = flows[wasserstein][0]
for step in range(600):
    state = wasserstein(*fisher_rao(*state, step), step)
print(f"the misfit falls to {misfit(*state):.4f}")

# %% [markdown]
# **3.** Model this one yourself. Find the point nearest to $(2, 2, 2, 2, 2, 2)$ that is a mixture
# of rearrangements of $(0, 0, 1, 2, 4, 8)$. There are hundreds of rearrangements, and for longer
# vectors far too many to list. Which method can do without the list?

# %% [markdown] tags=["solution"]
# *Solution.* The space is the set of rearrangements, and the gradient at one of them is its product
# with the residual. That is lowest when the largest entry goes where the residual is least, and so
# on, which takes one sort. So Frank-Wolfe needs no list, and need keep only the mixture's mean. All
# mixtures have the sum 15, so the answer is 2.5 everywhere.

# %% tags=["solution"]
entries = np.array([8.0, 4, 2, 1, 0, 0])
mean = entries
for N in range(3000):
    lowest = entries[np.argsort(np.argsort(mean - 2))]
    mean = mean + 2 / (N + 3) * (lowest - mean)
print(mean.round(1))

# %% [markdown]
# ## Notes
#
# The first method is due to [Frank and Wolfe (1956)](../book/references.bib#frank1956), and for
# designs to [Wynn (1970)](../book/references.bib#wynn1970) and
# [Fedorov (1972)](../book/references.bib#fedorov1972).
# [Lacoste-Julien and Jaggi (2015)](../book/references.bib#lacoste2015) prove geometric rates for
# its pairwise and fully corrective variants. Steps away from the worst atom are due to
# [Atwood (1973)](../book/references.bib#atwood1973), and vertex exchange to
# [Böhning (1986)](../book/references.bib#bohning1986). The multiplicative steps are those of
# [Silvey, Titterington and Torsney (1978)](../book/references.bib#silvey1978) for designs, and of
# [Dempster et al. (1977)](../book/references.bib#dempster1977),
# [Blahut (1972)](../book/references.bib#blahut1972) and
# [Arimoto (1972)](../book/references.bib#arimoto1972). Constrained Newton is from
# [Wang (2007)](../book/references.bib#wang2007), and sliding from
# [Denoyelle et al. (2020)](../book/references.bib#denoyelle2020). Descent in the Wasserstein metric
# became a subject with [Jordan et al. (1998)](../book/references.bib#jordan1998), who showed that
# diffusion is the steepest descent of a free energy.
# [Peyré and Cuturi (2019)](../book/references.bib#peyre2019) introduce that metric, and
# [Chizat (2022)](../book/references.bib#chizat2022) analyses the combined descent of Exercise 2.

# %% tags=["checks"]
assert all(track.min() > -1e-7 for track in errors.values())
for name, kind in product(problems, starts):
    assert errors[name, kind, "Newton"][-1] < 1e-9
if (passes, nodes, seed) == (300, 101, 0):
    for name in problems:
        ten = {key[1:]: track[:11][-1] for key, track in errors.items() if key[0] == name}
        assert (
            ten["uniform start", "vertex exchange"] > 20 * ten["uniform start", "steepest descent"]
        )
        assert ten["seven atoms", "vertex exchange"] < 10 * ten["seven atoms", "steepest descent"]
        assert ten["seven atoms", "sliding Frank-Wolfe"] < 1e-6
    slow = [t[-1] for (name, _, _), t in errors.items() if name == "mixture" and len(t) > 7]
    assert min(slow) > 1e-5
ends = [misfit(*states[-1]) for states in flows.values()]
assert ends[0] < 1e-4 < ends[2] < ends[1] and misfit(*state) < 1e-4 and misfit(*everywhere) < 1e-3
assert blind < 1 / passes and np.allclose(mean, 2.5, atol=0.01)

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(**{", ".join(key): track[-1] for key, track in errors.items()})
