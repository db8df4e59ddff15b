"""Prints lifelines' time and survival curve for intervals. It needs its own environment."""

import json
import sys
from time import perf_counter

import numpy as np
from lifelines import KaplanMeierFitter

low, high = np.load(sys.argv[1]).T
began, fitter = perf_counter(), KaplanMeierFitter()
if np.all((low == high) | (high == np.inf)):
    fitter.fit(low, low == high)
else:
    fitter.fit_interval_censoring(low, high)
seconds, curve = perf_counter() - began, fitter.survival_function_.iloc[:, -1]
print(json.dumps([seconds, curve.index.tolist(), curve.tolist()]))
