"""A design's problem, as the terms of a proof."""

from functools import partial
from typing import Any

import numpy as np

from ...engine import Measure
from ...solver.support.posed import NO_ROWS, LossTerm, Posed, beyond_reach
from .models.model import traced_regressors
from .solve import Solver


def posed_design(solver: Solver, measure: Measure) -> Posed:
    if solver.name in ("Ds", "E"):
        raise beyond_reach(f"the criterion {solver.name!r}")
    if solver.is_worst_case or solver.limits:
        raise beyond_reach("worst_case" if solver.is_worst_case else "at_most")
    aim, experiment, f = solver.aim, solver.experiment, solver.on(measure.points)[0]
    present, terms = getattr(solver, "_stand_in", np.asarray), []
    parts: list[Any] = f.parts
    for nominal, part in enumerate(parts):
        model, k = experiment.model.owners[nominal]
        coding = aim._conversions[id(model)] if aim.is_coded else None
        if experiment.box:
            features: Any = partial(_traced, model, k, coding, present)
        else:
            features = _coded(experiment.F[nominal], coding).reshape(len(measure.points), -1)
        G = part._coded_basis @ part._gradient_matrix(f._on_rows(nominal, measure.weights))
        made = _coded(experiment.made[nominal], coding).reshape(-1, len(G))
        known = made * ((solver.options.mass or 1.0) / (solver.n_runs or 1)) ** 0.5
        loss, K = "trace(K' inverse(M) K)", NO_ROWS
        if solver.name == "D":
            loss = "-log det M"
        elif solver.name == "I":  # K K' is the mean of F'F over the region
            rows = _coded(aim._fine_region[nominal], coding)
            K = np.asarray(np.linalg.qr(rows / len(rows) ** 0.5, "r")).T
            G = _for_another_root(G, part._coded_basis.T @ K, part._K)
        else:
            K = aim._combinations(solver.name, model, k, len(G))
        terms.append(LossTerm(loss, features, K, f.shares[nominal], G, known))
    rows = solver.given(measure.points)
    return Posed(terms, solver.options, rows, experiment.box, present=present)


def _for_another_root(G: Any, K: Any, own: Any) -> Any:
    """Return inv(M) K from G = inv(M) own, where K and `own` are roots of one matrix."""
    return G @ np.linalg.lstsq(own, K)[0]


def _coded(F: Any, coding: Any) -> Any:
    return F if coding is None else F @ coding


def _traced(model: Any, k: int, coding: Any, present: Any, point: Any) -> Any:
    return _coded(traced_regressors(model, point, present)[k], coding)
