"""Linear maps that are never formed. Use one wherever a matrix goes: `term @ G`."""

from psplit._convolution import Convolution
from psplit._maps import LinearMap, Product
from psplit._structured import (
    BlockDiagonal,
    Diagonal,
    Difference,
    Gradient,
    HStack,
    Identity,
    Kronecker,
    LowRankPlusDiagonal,
    Selection,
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
