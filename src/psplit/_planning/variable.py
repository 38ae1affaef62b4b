"""The length of the variable, on which all terms must agree."""

from __future__ import annotations

from collections.abc import Sequence

from psplit._terms.term import Term


def length_of_variable(terms: Sequence[Term], start: int | None, start_name: str) -> int:
    """Return the length of the variable, on which every term and the start must agree."""
    n, first, least = start, -1, 0

    def source() -> str:
        return start_name if first < 0 else f"{terms[first]._name} (term {first})"

    for k, term in enumerate(terms):
        size = term._size
        if term._least_size > least:
            least = term._least_size
        if size is None or size == n:
            continue
        if n is not None:
            raise ValueError(
                f"{term._name} (term {k}) needs a variable of length {term._size}, "
                f"but {source()} has length {n}"
            )
        n, first = size, k
    if n and n >= least:
        return n
    if n is None and not least:
        raise ValueError("no term fixes the length of the variable: pass x0")
    if n == 0:
        raise ValueError(f"the variable is empty: {source()} has length 0")
    for k, term in enumerate(terms if n else ()):
        term._check_size(
            n or 0, f"in term {k}, an index is out of range: the length of the variable"
        )
    return least
