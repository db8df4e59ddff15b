# %% [markdown]
# # 14. Beyond the paper
#
# **What else is a problem in measures?** Here are three, from probability, information theory and
# imaging. Each has a literature and algorithms of its own. Each is also a loss of some integrals,
#
# $$ f(\mu) = \text{loss}\Big( \int \phi(x)\, \mu(dx) \Big) + \int \psi(x)\, \mu(dx), $$
#
# whose gradient is $\phi(x) \cdot \nabla\text{loss} + \psi(x)$ by the chain rule. The library calls
# that a `Composite`, with *features* $\phi$ and a *linear* term $\psi$. So each takes about ten
# lines, with no grid, and with a proof.

# %% tags=["parameters"]
mean = 0.3  # of the distribution on [0, 1]
variance = 0.06  # less than mean * (1 - mean)
amplitude = 2.0  # the largest signal that the channel may send
separation = 0.02  # of the two closest stars; the blur has a standard deviation of 0.03
noise = 0.002  # the standard deviation at each pixel
seed = 0

# %% tags=["imports"]
import matplotlib.pyplot as plt
import numpy as np

import measures as ms
from measures import plots
from measures.runner import record

plots.use_style()
np.set_printoptions(precision=4, suppress=True)

# %% [markdown]
# ## Bounds from moments
#
# A random variable lies in $[0, 1]$, and we know only its mean and its variance. How small and how
# large can the mean of $e^{3x}$ be? The functional is linear, so its gradient is $\pm e^{3x}$
# whatever the measure.

# %%
second = variance + mean**2
known = [ms.Moment(lambda x: x, mean, mean), ms.Moment(np.square, second, second)]
unit = ms.Box((0, 1))
least = ms.minimize(ms.Composite(unit, linear=lambda x: np.exp(3 * x)), constraints=known)
most = ms.minimize(ms.Composite(unit, linear=lambda x: -np.exp(3 * x)), constraints=known)
for bound, result in [(least.value, least), (-most.value, most)]:
    atoms = result.measure.support()
    print(f"{result.status}: {bound:.6f}, with masses {atoms.weights} at {atoms.points}")

# %% tags=["hide-input"]
x = ms.grid((0, 1), mesh=0.002)
_, ax = plt.subplots(figsize=(7, 3.4))
ax.plot(x, np.exp(3 * x), "k", label="$e^{3x}$")
for result, sign, colour, name in [(least, 1, "C0", "below"), (most, -1, "C1", "above")]:
    atoms = result.measure.support()
    parabola = sign * result.multipliers @ [x**0, x, x**2]
    ax.plot(x, parabola, "--", color=colour, label=f"the parabola {name}, and the atoms")
    ax.scatter(atoms.points, np.exp(3 * atoms.points), 150 * atoms.weights, colour, zorder=3)
ax.set(xlabel="x")
ax.legend()
plt.show()

# %% [markdown]
# Theorem 2.1 has become a picture that a probabilist would have drawn by hand. The level is a
# parabola, $u_1 + u_2 x + u_3 x^2$, that stays on one side of $e^{3x}$ and touches it at the atoms.
# We know the mean of any parabola, so that is a bound. The atoms attain it, so it is the best.
#
# ## The capacity of a channel
#
# A transmitter sends a number $x$ between $-b$ and $b$, and the receiver gets $y$, which is $x$
# plus standard normal noise. How should $x$ be distributed, to carry the most information? That
# information is the entropy of $y$ less the entropy of the noise, so we minimise
#
# $$ f(\mu) = \int p_\mu(y) \log p_\mu(y)\, dy + \tfrac12 \log 2 \pi e. $$
#
# The features are the chances of $y$ falling in each of many narrow bins. For so smooth a function
# the sum over the bins is the integral, to rounding.


# %%
def channel(amplitude):
    y = np.arange(-amplitude - 8, amplitude + 8, 0.2)

    def outputs(x):
        return 0.2 * np.exp(-((x[:, None] - y) ** 2) / 2) / np.sqrt(2 * np.pi)

    of_noise = np.log(2 * np.pi * np.e) / 2 - np.log(0.2)  # binned in the same way
    f = ms.Composite(ms.Box((-amplitude, amplitude)), outputs, ms.losses.Entropy(), of_noise)
    return ms.minimize(f)


best = channel(amplitude)
signals = best.measure.support()
print(f"{best.status}: {-best.value:.8f} nats")
print("send", signals.points.round(4) + 0, "with chances", signals.weights)

# %% tags=["hide-input"]
_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4))
limits = np.linspace(0.25, 5, 20)
family = [channel(limit) for limit in limits]
for limit, result in zip(limits, family, strict=True):
    atoms = result.measure.support()
    left.scatter(np.full(len(atoms.points), limit), atoms.points, 80 * atoms.weights, "C0")
left.set(xlabel="largest amplitude b", ylabel="signals")
capacities = np.array([-result.value for result in family])
right.plot(limits, capacities, "o-", markersize=3, label="capacity")
right.plot(limits, np.log1p(limits**2) / 2, "--", label="with only the power bounded")
right.set(xlabel="largest amplitude b", ylabel="nats")
right.legend()
plt.show()

# %% [markdown]
# The area of each disc is the chance of that signal. The transmitter may send any number in the
# interval, and it is best to use only a few.
# [Smith (1971)](../book/references.bib#smith1971) proved that this is always so. With little room
# it sends just the two extremes, and new signals are born in the middle as the room grows.
#
# ## Super-resolution
#
# A telescope blurs each star into a bell, and records 60 noisy pixels along a line. The sky is a
# measure, and we look for the one whose image is nearest to the record, by least squares. We do not
# say how many stars there are. A generous bound on the total light makes the gap a proof.

# %%
pixels, rng = np.linspace(0, 1, 60), np.random.default_rng(seed)
stars = ms.Measure([0.3, 0.3 + separation, 0.7], [1, 0.7, 0.5])


def blur(x):
    return np.exp(-(((x[:, None] - pixels) / 0.03) ** 2) / 2)


def resolve(image):
    f = ms.Composite(unit, blur, ms.losses.Squares(image))
    return ms.minimize(f, mass=None, constraints=ms.Moment(np.ones_like, ub=10), atol=1e-10)


clean = stars.weights @ blur(stars.points)
image = clean + noise * rng.normal(size=len(pixels))
skies = {"without noise": resolve(clean), "with noise": resolve(image)}
for name, sky in skies.items():
    bright = sky.measure.table().query("weight > 0.02").to_numpy().round(3)
    print(f"{name}: {sky.status}, with the bright stars {bright[:, 1]} at {bright[:, 0]}")

# %% tags=["hide-input"]
_, ax = plt.subplots(figsize=(7.5, 3.2))
ax.plot(pixels, image, ".-", color="0.6", label="the image")
found = skies["with noise"].measure.support()
ax.vlines(found.points, 0, found.weights, "C0", label="found")
ax.plot(stars.points, stars.weights, "C1*", markersize=9, label="the stars")
ax.set(xlabel="place", ylabel="brightness")
ax.legend()
plt.show()

# %% [markdown]
# With the defaults the image has one hump where there are two stars, and the fit tells them apart.
# Nothing in the loss asks for few atoms. The cone does that: light cannot be negative, so a spread
# of wrong stars has no way to cancel its own excess.
#
# ## The answer
#
# Whenever the unknown is a distribution, a mixture, a spectrum or a sum of spikes, write down which
# integrals of it matter. If the loss of those is convex, the gradient finds the atoms, and its
# level proves them.
#
# ## Exercises
#
# **1.** Rediscover Cantelli's inequality: with mean 0 and variance at most 1, how large can the
# chance of $x \ge t$ be? Guess the formula from the numbers.

# %% [markdown] tags=["solution"]
# *Solution.* It is $1 / (1 + t^2)$, with atoms at $t$ and $-1 / t$.

# %% tags=["solution"]
standard, tails = [ms.Moment(lambda x: x, 0, 0), ms.Moment(np.square, ub=1)], {}
for t in (1, 2, 3):
    tail = ms.Composite(ms.Box((-10, 10)), linear=lambda x, t=t: -1.0 * (x >= t))
    tails[t] = -ms.minimize(tail, constraints=standard).value
    print(f"t = {t}: {tails[t]:.6f}")

# %% [markdown]
# **2.** At what amplitude does the channel's third signal appear? Find it from the gradient of the
# two-point input, with no optimisation.

# %% [markdown] tags=["solution"]
# *Solution.* It appears when the gradient at 0 comes down to the level at the two ends.

# %% tags=["solution"]
b, y = np.linspace(1, 2, 1001)[:, None], np.arange(-12, 12, 0.1)
at_end, at_zero = np.exp(-((y - b) ** 2) / 2), np.exp(-(y**2) / 2)
excess = np.sum((at_zero - at_end) * np.log(at_end + np.exp(-((y + b) ** 2) / 2)), axis=1)
birth = b[np.argmax(excess < 0), 0]
sizes = [len(channel(birth + shift).measure.table()) for shift in (-0.01, 0.01)]
print(f"at {birth:.3f}; just before and after, the optimum has {sizes} signals")

# %% [markdown]
# **3.** Let light be negative, and fit the noisy image by plain least squares on a grid. What
# happens?

# %% [markdown] tags=["solution"]
# *Solution.* The fit to the pixels is perfect, noise included, and the sky is nonsense: huge
# positive and negative lights that cancel.

# %% tags=["solution"]
nodes = ms.grid((0, 1), mesh=0.01)
signed = np.linalg.lstsq(blur(nodes).T, image)[0]
_, ax = plt.subplots(figsize=(7, 2.4))
ax.vlines(nodes, 0, signed)
ax.set(xlabel="place", ylabel="brightness")
plt.show()

# %% tags=["checks"]
# Two atoms, one of them at an end, are fixed by the moments.
low, high = second / mean, mean - variance / (1 - mean)
assert np.isclose(least.value, 1 + mean / low * np.expm1(3 * low))
assert np.isclose(-most.value, np.interp(mean, [high, 1], np.exp([3 * high, 3])))
assert all(result.certified for result in [least, most, best, *family, *skies.values()])
assert np.all(capacities < np.log1p(limits**2) / 2) and np.all(np.diff(capacities) > 0)
assert np.allclose(capacities[[3, 7]], [0.33683082, 0.65286881], atol=1e-8)
assert skies["without noise"].value < 1e-9
assert all(np.isclose(chance, 1 / (1 + t**2)) for t, chance in tails.items()) and sizes == [2, 3]
if (separation, noise, seed) == (0.02, 0.002, 0):
    assert np.allclose(bright[:, 0], stars.points, atol=0.002) and signed.min() < -10

# %% tags=["remove-cell"]
# The results that a sweep of this chapter keeps.
record(best, least=least.value, most=-most.value)
