# %% [markdown]
# # One P-mean
#
# The P-mean of the sample in Fig. 3, for one total mass. To see how well it shows the clusters, we
# measure how far its mass lies from their true centres, and from the observations.

# %% tags=["parameters"]
mass = 25  # the mean number of centres
mesh = 0.025  # of the grid
seed = 0  # of the sample

# %%
from scipy.spatial.distance import cdist

import measures as ms
from measures import datasets
from measures.runner import record

data, centres = datasets.five_clusters(seed)
points = ms.grid((0, 1), (0, 1), mesh=mesh)
result = ms.minimize(ms.PMeans(data, points, cap=2**0.5), mass)
assert result.certified

# %%
to_centres = result.measure.weights @ cdist(points, centres).min(axis=1) / mass
to_data = result.measure.weights @ cdist(points, data).min(axis=1) / mass
print(f"value {result.value:.6g}; {to_centres:.3f} from the centres, {to_data:.3f} from the data")
record(result, to_centres=to_centres, to_data=to_data)
