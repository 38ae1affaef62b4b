"""What it costs to trade and to hold."""

from __future__ import annotations

from typing import Any

import psplit as ps

from ._assets import Assets

_IMPACT_POWER = 1.5


def costs_of(assets: Assets, held: Any, **given: Any) -> ps.Problem:
    """Return the terms of `costs`, `sell_costs`, `impact` and `borrow`, unless they are None."""
    rates = {
        name: assets.read(own, name, least=0) for name, own in given.items() if own is not None
    }
    terms: dict[str, ps.Term] = {}
    if "costs" in rates:
        buying = ps.Quantile(held, 0.0, rates["costs"]) if "sell_costs" in rates else None
        terms["costs"] = buying or ps.AbsoluteError(held, rates["costs"])
    if "sell_costs" in rates:
        terms["sell_costs"] = ps.Quantile(held, 1.0, rates["sell_costs"])
    if "impact" in rates:
        terms["impact"] = _IMPACT_POWER * ps.Power(_IMPACT_POWER, held, rates["impact"])
    if "borrow" in rates:
        terms["borrow"] = ps.Quantile(0.0, 1.0, rates["borrow"])
    return ps.Problem(term.named(name) for name, term in terms.items())


def further_terms(assets: Assets, terms: Any) -> ps.Problem:
    """Return the user's own terms, in the order of the assets."""
    listed = [terms] if isinstance(terms, ps.Term | ps.Problem) else terms or []
    if not isinstance(listed, list | tuple) or not all(
        isinstance(own, ps.Term | ps.Problem) for own in listed
    ):
        raise TypeError("terms must be a list of psplit's terms, such as [psplit.L2(0.1)]")
    total: ps.Problem = assets.in_order(ps.Problem(listed), "terms")
    return total
