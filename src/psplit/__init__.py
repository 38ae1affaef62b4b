"""Fast projective splitting for convex problems with several constraints and penalties."""

import importlib as _importlib
import types as _types

from psplit import _storage, linops
from psplit._batch.result import BatchResult
from psplit._batch.solve import solve_batch, solve_iter, solve_path
from psplit._cluster.solve import solve_in_place as _solve_in_place
from psplit._inputs.each import Each
from psplit._parametric.model import Parametric
from psplit._planning.blocks import Block
from psplit._solving.observer import Info
from psplit._solving.qp import QPResult, solve_qp
from psplit._solving.result import History, Result, State
from psplit._solving.solve import Elsewhere as _Elsewhere
from psplit._solving.solve import solve
from psplit._solving.solve import solve_prox as _solve_prox
from psplit._solving.status import ConvergenceWarning, Status
from psplit._solving.workspace import Workspace
from psplit._terms.calculus import Conjugate, SeparableSum, Shifted
from psplit._terms.check_operator import check_operator
from psplit._terms.cones import ExponentialCone, PowerCone, SecondOrderCone
from psplit._terms.losses import (
    AbsoluteError,
    Hinge,
    Huber,
    Logistic,
    Multinomial,
    Poisson,
    Power,
    Quantile,
    SquaredError,
    SquaredHinge,
    Tweedie,
)
from psplit._terms.penalties import (
    L1,
    L2,
    ElasticNet,
    GroupL2,
    LInf,
    Monomial,
    NegEntropy,
    SortedL1,
    TotalVariation,
)
from psplit._terms.piecewise_linear import PiecewiseLinear
from psplit._terms.polyhedra import Box, Halfspace, Hyperplane, Simplex
from psplit._terms.problem import Problem
from psplit._terms.quadratic import Linear, Quadratic
from psplit._terms.registered import register, registered
from psplit._terms.sets import AffineSet, Isotonic, L1Ball, L2Ball
from psplit._terms.spectral import NegLogDet, NuclearBall, NuclearNorm, PSDCone
from psplit._terms.term import Term
from psplit._terms.user import Monotone, Prox, Smooth, get_include

__version__ = "0.2.0"

__all__ = [
    "L1",
    "L2",
    "AbsoluteError",
    "AffineSet",
    "BatchResult",
    "Block",
    "Box",
    "Conjugate",
    "ConvergenceWarning",
    "Each",
    "ElasticNet",
    "ExponentialCone",
    "GroupL2",
    "Halfspace",
    "Hinge",
    "History",
    "Huber",
    "Hyperplane",
    "Info",
    "Isotonic",
    "L1Ball",
    "L2Ball",
    "LInf",
    "Linear",
    "Logistic",
    "Monomial",
    "Monotone",
    "Multinomial",
    "NegEntropy",
    "NegLogDet",
    "NuclearBall",
    "NuclearNorm",
    "PSDCone",
    "Parametric",
    "PiecewiseLinear",
    "Poisson",
    "Power",
    "PowerCone",
    "Problem",
    "Prox",
    "QPResult",
    "Quadratic",
    "Quantile",
    "Result",
    "SecondOrderCone",
    "SeparableSum",
    "Shifted",
    "Simplex",
    "Smooth",
    "SortedL1",
    "SquaredError",
    "SquaredHinge",
    "State",
    "Status",
    "Term",
    "TotalVariation",
    "Tweedie",
    "Workspace",
    "check_operator",
    "get_include",
    "linops",
    "register",
    "registered",
    "solve",
    "solve_batch",
    "solve_iter",
    "solve_path",
    "solve_qp",
]

Term._solve_prox, _Elsewhere.solve = _solve_prox, _solve_in_place
_storage.alias_former_modules()


def __getattr__(name: str) -> _types.ModuleType:
    """Import a public module when it is first used, as it may need an extra."""
    if name not in (
        "cvxpy",
        "estimators",
        "inputs",
        "jax",
        "plot",
        "portfolio",
        "storage",
        "torch",
    ):
        raise AttributeError(f"module 'psplit' has no attribute {name!r}")
    return _importlib.import_module(f"psplit.{name}")
