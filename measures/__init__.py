"""Optimisation over measures, after Molchanov and Zuyev (2002).

A functional gives a value and a gradient. A solver moves mass until the gradient proves that no
move helps. Here, the best places to measure a parabola:

>>> import numpy as np, measures as ms
>>> x = ms.grid((-1, 1), mesh=0.01)
>>> result = ms.minimize(ms.DOptimality(np.vander(x, 3), x))
>>> result.measure.support().points, result.certified
(array([-1.,  0.,  1.]), True)
"""

import lazy_loader

__version__ = "0.4.0"

# The names are listed in __init__.pyi. A solve loads only what it uses, and a sweep's worker none.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
