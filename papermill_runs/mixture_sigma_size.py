# %% [markdown]
# # One kind of mixture
#
# The problem of Fig. 2, for one noise level and one sample size. The error is the Wasserstein
# distance from the true mixing distribution, as a mean over several independent samples. Each
# observation picks its component at random, so the sizes of the two groups vary too.

# %% tags=["parameters"]
sigma = 0.1  # the standard deviation of the noise
size = 30  # of a sample
samples = 10
seed = 0

# %%
import numpy as np
from scipy.stats import wasserstein_distance

import measures as ms
from measures.runner import record

means, shares = [0.4, 0.6], [1 / 3, 2 / 3]
rng = np.random.default_rng([seed, size])
data = rng.normal(rng.choice(means, (samples, size), p=shares), sigma)
fits = [ms.npmle(sample, ms.Normal(sigma)) for sample in data]
assert all(fit.converged for fit in fits)
found = [fit.measure.support() for fit in fits]
distance = np.mean([wasserstein_distance(m.points, means, m.weights, shares) for m in found])
atoms = np.mean([np.sum(m.weights > 1e-4) for m in found])

# %%
print(f"first value {fits[0].value:.6g}; on average {distance:.4f} from the truth")
record(fits[0], distance=distance, atoms=atoms)
