"""The checks that psplit makes of its own arguments, for code that builds on it.

A check takes a value and `what` to call it, and raises a TypeError or ValueError that names it.
All but `real_array` refuse NaN, and refuse infinity unless `infinite=True` is passed.
"""

from psplit._inputs.arrays import (
    choice,
    count,
    flag,
    integers,
    keywords,
    number,
    positive,
    real_array,
    values,
    vector,
)
from psplit._inputs.deferred import by_rows, from_chunk
from psplit._inputs.each import aligned
from psplit._inputs.labels import index_of, labels_of, leading, order_to_match, vector_index

__all__ = [
    "aligned",
    "by_rows",
    "choice",
    "count",
    "flag",
    "from_chunk",
    "index_of",
    "integers",
    "keywords",
    "labels_of",
    "leading",
    "number",
    "order_to_match",
    "positive",
    "real_array",
    "values",
    "vector",
    "vector_index",
]
