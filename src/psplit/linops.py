"""Linear maps that are never formed. Use one wherever a matrix goes: `term @ G`."""

from psplit._maps.convolution import Convolution
from psplit._maps.linear_map import LinearMap, Product, Selection
from psplit._maps.structured import (
    BlockDiagonal,
    Diagonal,
    Difference,
    Gradient,
    HStack,
    Identity,
    Kronecker,
    LowRankPlusDiagonal,
    VStack,
)

__all__ = [
    "BlockDiagonal",
    "Convolution",
    "Diagonal",
    "Difference",
    "Gradient",
    "HStack",
    "Identity",
    "Kronecker",
    "LinearMap",
    "LowRankPlusDiagonal",
    "Product",
    "Selection",
    "VStack",
]
