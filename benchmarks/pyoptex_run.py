"""Prints pyoptex's time and design for one problem. It needs its own environment: see the docs."""

import json
import sys
from time import perf_counter

import numpy as np
from pyoptex._seed import set_seed
from pyoptex.doe.fixed_structure import (
    Factor,
    RandomEffect,
    create_fixed_structure_design,
    create_parameters,
    default_fn,
)
from pyoptex.doe.fixed_structure.metric import Dopt
from pyoptex.utils.model import model2Y2X, partial_rsm_names

count, levels, n_runs, kind, size, hard = json.loads(sys.argv[1])
answers = []
for seed in (0, 0, 1, 2, 3, 4):  # the first run warms up
    set_seed(seed)
    began = perf_counter()
    blocks = RandomEffect(np.arange(n_runs) // size, ratio=1) if size else None
    values = np.linspace(-1, 1, levels)
    factors = [Factor(f"x{i}", blocks if i < hard else None, levels=values) for i in range(count)]
    model = partial_rsm_names({factor.name: kind for factor in factors})
    functions = default_fn(factors, Dopt(), model2Y2X(model, factors))
    parameters = create_parameters(
        factors, functions, n_runs, [blocks] if size and not hard else []
    )
    runs, _ = create_fixed_structure_design(parameters)
    answers.append([perf_counter() - began, runs.to_numpy(float).tolist()])
print(json.dumps(answers[1:]))
