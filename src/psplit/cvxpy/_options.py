"""The options of a CVXPY solve, some of which were meant for another solver."""

from __future__ import annotations

import difflib
import inspect
import warnings
from typing import Any

import psplit as ps
from psplit import inputs

_OWN = inspect.signature(ps.solve).parameters
DEFAULT_TOL: float = _OWN["tol"].default

_SLIP = 0.85  # the likeness to one of psplit's options from which a name is a misspelling of it

# CVXPY's own keywords that say how it is to form a cone program, or to bisect.
_CVXPYS = {
    *("solver", "enforce_dpp", "ignore_dpp", "canon_backend", "use_quad_obj"),
    *("solver_verbose", "bibtex", "qcp", "low", "high", "max_iters_interval_search"),
}
_TOLERANCES = {
    *("eps", "eps_abs", "eps_rel", "abstol", "reltol", "feastol"),
    *("tol_gap_abs", "tol_gap_rel", "tol_feas"),
}
_SYNONYMS = {
    **dict.fromkeys(("max_iters", "maxiters", "maxiter"), "max_iter"),
    **dict.fromkeys(("time_limit_secs", "time_limit_sec", "TimeLimit"), "time_limit"),
    **dict.fromkeys(("max_threads", "Threads"), "threads"),
}


def own_options(given: dict[str, Any], stacklevel: int) -> dict[str, Any]:
    """Return them as options of `psplit.solve`, and warn of those that it has no use for."""
    options = {name: value for name, value in given.items() if name in _OWN}
    for name in given.keys() & _SYNONYMS.keys():
        if given[name]:  # zero is no limit
            options.setdefault(_SYNONYMS[name], given[name])
    # Another solver's tolerance promises more than a `tol` of that size, so it can only tighten.
    asked = [inputs.number(given[name], name, least=0) for name in given.keys() & _TOLERANCES]
    if any(asked):
        options.setdefault("tol", min(DEFAULT_TOL, *filter(None, asked)))
    if unused := sorted(given.keys() - {*_OWN, *_SYNONYMS, *_TOLERANCES, *_CVXPYS}):
        tunable = _OWN.keys() - {"problem", "warm_start"}
        slips = (name for name in unused if difflib.get_close_matches(name, tunable, 1, _SLIP))
        inputs.keywords(slips, "option", tunable)
        warnings.warn(
            f"psplit ignores these options: {', '.join(unused)}. Its own are those of psplit.solve",
            stacklevel=stacklevel + 1,
        )
    return options
