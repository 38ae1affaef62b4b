"""Models as people write them: flat rows, with slacks, epigraphs, definitions and repeats."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse

import psplit as ps
from tests import dcp_grading, grading


class SlackModel:
    """A bounded problem in a few free columns, to which each habit adds columns and rows.

    A row is a dict from columns to entries. All rows hold at `self.inside`.
    """

    def __init__(self, seed, habits=None):
        self.rng = rng = np.random.default_rng([seed, 3])
        self.inside, self.cost, self.curvature, self.rows = [], [], [], []
        self.cones, self.others = [], []
        self.free = [
            self.column(rng.standard_normal(), rng.standard_normal(), rng.uniform(0.1, 1))
            for _ in range(rng.integers(3, 8))
        ]
        for _ in range(3):
            self.row(self.line(), -rng.exponential(), rng.exponential())
        if habits is None:
            habits = rng.choice(list(HABITS), rng.integers(1, 5))
        for habit in habits:
            for _ in range(rng.integers(3, 8)):
                HABITS[habit](self)
        self.n, self.recipe = len(self.inside), f"{', '.join(habits)}, seed {seed}"
        self.terms, self.twin = self._build()

    def column(self, inside, cost=0.0, curvature=0.0):
        self.inside.append(inside), self.cost.append(cost), self.curvature.append(curvature)
        return len(self.inside) - 1

    def entry(self):
        return self.rng.choice([1.0, -1.0, self.rng.uniform(0.2, 3), -self.rng.uniform(0.2, 3)])

    def line(self):
        picked = self.rng.choice(self.free, self.rng.integers(2, 4), replace=False)
        return {j: self.entry() for j in picked}

    def at(self, line):
        return sum(a * self.inside[j] for j, a in line.items())

    def row(self, line, below=-np.inf, above=np.inf):
        """The limits are relative to its value inside. It is written with any sign and scale."""
        k, value = self.entry(), self.at(line)
        low, high = sorted([k * (value + below), k * (value + above)])
        self.rows.append(({j: k * a for j, a in line.items()}, low, high))

    def _matrix(self, lines):
        A = np.zeros((len(lines), self.n))
        for i, line in enumerate(lines):
            A[i, list(line)] = list(line.values())
        return A

    def _build(self):
        order = self.rng.permutation(len(self.rows))
        lines, low, high = zip(*(self.rows[i] for i in order), strict=True)
        A, low, high = self._matrix(lines), np.array(low), np.array(high)
        x = cp.Variable(self.n)
        stored = scipy.sparse.csr_array if self.rng.random() < 0.7 else np.asarray
        terms = [
            ps.Quadratic(stored(np.diag(self.curvature)), self.cost),
            ps.Box(low, high) @ stored(A),
        ]
        value = self.curvature @ cp.square(x) / 2 + self.cost @ x
        equal = low == high
        above, below = ~equal & (low > -np.inf), ~equal & (high < np.inf)
        held = [A[above] @ x >= low[above], A[below] @ x <= high[below]]
        held += [A[equal] @ x == low[equal]] if equal.any() else []
        for lines, offset in self.cones:
            G = self._matrix(lines)
            terms.append(ps.Shifted(ps.SecondOrderCone(), -offset) @ stored(G))
            held.append(cp.SOC(G[0] @ x + offset[0], G[1:] @ x + offset[1:]))
        for term, twin, columns in self.others:
            terms.append(term @ ps.linops.Selection(columns, self.n))
            value += twin(x[columns])
        return terms, cp.Problem(cp.Minimize(value), held)

    @property
    def truth(self):
        for tol in (1e-9, 1e-8):
            if self.twin.status != "optimal":
                dcp_grading.clarabel(self.twin, tol)
        if self.twin.status != "optimal":
            return grading.Truth("unknown", np.nan)
        return grading.Truth("optimal", self.twin.value, blur=1e-7 * (1 + abs(self.twin.value)))

    def solve(self, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ps.ConvergenceWarning)
            return ps.solve(self.terms, **options)

    def violation(self, x):
        """Return the largest, each beside the most that the promise allows as its scale."""
        shares = [0.0]
        for line, low, high in self.rows:
            parts = np.array([entry * x[j] for j, entry in line.items()])
            near = np.clip(parts.sum(), low, high)
            shares.append(abs(parts.sum() - near) / max(1, abs(near), np.abs(parts).sum()))
        for lines, offset in self.cones:
            v = self._matrix(lines) @ x + offset
            distance = (np.linalg.norm(v[1:]) - v[0]) / np.sqrt(2)
            shares.append(distance / max(1, np.abs(v).max()))
        return np.max(shares)

    def dual_error(self, result):
        """The duals must cancel, and each must be a subgradient of its term."""
        pulls, worst = [], 0
        for term, y in zip(self.terms, result.duals, strict=True):
            plain, G = (term.term, term.G) if hasattr(term, "G") else (term, None)
            v = result.x if G is None else G.matvec(result.x)
            pulls.append(y if G is None else G.rmatvec(y))
            worst = max(worst, np.abs(plain.prox(v + y) - v).max())
        return max(worst, np.abs(sum(pulls)).max()) / max(1, np.abs(pulls).max())

    def grade(self, result):
        truth = self.truth
        if truth.status == "unknown":
            return "unknown"
        if fault := grading.false_bound(truth, result):
            return f"false: {fault}"
        if result.status in ("infeasible", "unbounded"):
            return f"false: it is {truth.status}"
        if not result.success:
            return f"unsolved: {result.status}"
        self.twin.variables()[0].value = result.x
        for value in (self.twin.objective.value, result.objective):
            if not abs(value - truth.optimum) <= 1e-4 * abs(truth.optimum) + truth.blur:
                return f"false: the objective is {value:.9g}, not {truth.optimum:.9g}"
        if not (worst := self.violation(result.x)) <= 1e-5:
            return f"false: a constraint is off by {worst:.1e} of its scale"
        error = self.dual_error(result)
        return "solved" if error < 1e-2 else f"false: the duals are off by {error:.1e}"


def _short_row(own):
    own.row({own.rng.choice(own.free): 1.0}, *[(-0.3, np.inf), (-0.2, 0.2)][own.rng.integers(2)])


def _idle_row(own):
    line = own.line()
    for j in line:
        own.row({j: 1.0}, -1, 1)
    own.row(line, -100, 100)


def _forcing_row(own):
    pair = [own.column(own.rng.integers(3), own.rng.standard_normal(), 0.5) for _ in range(2)]
    for j, side in zip(pair, (1, -1), strict=True):
        own.rows.append(({j: side}, side * own.inside[j], np.inf))
        own.row(own.line() | {j: own.entry()}, -0.2, 0.2)
    line = dict(zip(pair, (2.0, -0.5), strict=True))
    own.rows.append((line, -np.inf, own.at(line)))


def _fixed_column(own):
    j = own.column(own.rng.standard_normal(), own.rng.standard_normal(), own.rng.integers(2))
    own.row({j: 1.0}, 0, 0)
    for _ in range(2):
        own.row(own.line() | {j: own.entry()}, -0.2, 0.2)


def _dominated_column(own):
    j = own.column(1.0, own.rng.exponential())
    own.row({j: 1.0}, -1)
    for _ in range(2):
        own.row(own.line() | {j: 1.0}, above=0)


def _slack(own):
    """A residual, a hinge, a squared hinge, or the three parts of Huber's loss."""
    line, kind, weight = own.line(), own.rng.integers(4), own.rng.uniform(0.2, 2)
    parts = [(0, weight, False), (weight, 0, True), (0, weight, True)]
    for k, (cost, curvature, is_signed) in enumerate(
        [parts[kind]] if kind < 3 else [parts[0], parts[1], parts[1]]
    ):
        j = own.column(own.rng.exponential(), cost, curvature)
        line[j] = (-1) ** k
        if is_signed:
            own.row({j: 1.0}, -own.inside[j])
    own.row(line, 0, np.inf if kind in (1, 2) else 0)


def _epigraph(own):
    line = own.line() if own.rng.random() < 0.5 else {own.rng.choice(own.free): 1.0}
    side = own.rng.choice([-1, 1])
    t = own.column(0.0, side * own.rng.uniform(0.2, 2))
    for slope in [1, -1, 0, 2.5, -0.3][: own.rng.integers(2, 6)]:
        scaled = {j: slope * a for j, a in line.items() if slope}
        own.row(scaled | {t: side}, -own.rng.exponential(0.5))


def _budget(own):
    """A limit on a sum of sizes, each an epigraph or two positive parts, with or without a cost."""
    total = {}
    for _ in range(own.rng.integers(4, 7)):
        line = own.line() if own.rng.random() < 0.5 else {own.rng.choice(own.free): 1.0}
        use, costs = own.entry(), own.rng.integers(2) * own.rng.uniform(0, 1, 2)
        if own.rng.random() < 0.5:
            t = own.column(own.rng.standard_normal(), use * costs[0])
            for side in (1, -1):
                own.row({j: side * a for j, a in line.items()} | {t: use}, -own.rng.random() / 9)
            total[t] = use * own.rng.uniform(0.5, 2)
            continue
        for side, cost, scale in zip((1, -1), costs, (use, own.entry()), strict=True):
            j = own.column(own.rng.random() / (9 * scale), scale * cost)
            own.rows.append(({j: scale}, 0, np.inf))
            line[j], total[j] = side * scale, scale
        own.row(line, 0, 0)
    own.row(total, above=own.rng.exponential())


def _definition(own):
    """Its column is in a loss that cannot be minimised out, or in two more rows."""
    line = own.line()
    j = own.column(own.at(line) + 0.3, own.rng.standard_normal())
    own.row(line | {j: -1.0}, 0, 0)
    if own.rng.random() < 0.5:
        own.others.append((ps.Logistic([-1]), lambda v: cp.sum(cp.logistic(v)), [j]))
    else:
        own.row(own.line() | {j: own.entry()}, -0.2, 0.2)


def _copy(own):
    j = own.column(own.rng.standard_normal(), own.rng.standard_normal(), own.rng.integers(2))
    own.row({j: 1.0}, -0.3)
    own.row({j: 1.0, own.rng.choice(own.free): own.entry()}, 0, 0)
    for _ in range(2):
        own.row(own.line() | {j: own.entry()}, -0.5, 0.5)


def _parallel_rows(own):
    line = own.line()
    for limits in [(-0.1, np.inf), (-np.inf, 0.1), (-0.3, 0.05)]:
        own.row(line, *limits)


def _parallel_columns(own):
    pair = [own.column(own.rng.exponential(), own.rng.uniform(0.2, 2)) for _ in range(2)]
    factor = -own.rng.choice([1, 0.4])
    for j in pair:
        own.row({j: 1.0}, -own.inside[j])
    for a in own.rng.standard_normal(2):
        own.row(own.line() | {pair[0]: a, pair[1]: factor * a}, 0, 0.1)


def _cone(own):
    """A norm or a sum of squares with a cost, or a ball."""
    tail, kind = [own.line() for _ in range(3)], own.rng.integers(3)
    offset = own.rng.standard_normal(3)
    size = np.linalg.norm([own.at(line) for line in tail] + offset)
    if kind == 0:
        own.cones.append(([{}, *tail], np.r_[1.1 * size, offset]))
        return
    t = own.column(size**kind, own.rng.uniform(0.2, 2))
    heads, levels = ([{t: 2.0}], [0.3]) if kind == 1 else ([{t: 1.0}, {t: -1.0}], [1, 1])
    own.cones.append(([*heads, *tail], np.r_[levels, offset]))


def _slices(own):
    columns = list(own.rng.choice(own.free, 3, replace=False))
    root, center = own.rng.standard_normal((3, 3)), own.rng.standard_normal(3)
    term = ps.Shifted(ps.Quadratic(root.T @ root), center)
    own.others.append((term, lambda v: cp.sum_squares(root @ (v - center)) / 2, columns))


def _separable(own):
    center, tau = own.rng.standard_normal(len(own.free)), own.rng.random()

    def twin(v):
        return cp.sum(cp.maximum(tau * (center - v), (tau - 1) * (center - v)))

    own.others.append((ps.Quantile(center, tau), twin, own.free))


HABITS = {
    "short rows": _short_row,
    "idle rows": _idle_row,
    "forcing rows": _forcing_row,
    "fixed columns": _fixed_column,
    "dominated columns": _dominated_column,
    "slacks": _slack,
    "epigraphs": _epigraph,
    "budgets": _budget,
    "definitions": _definition,
    "copies": _copy,
    "parallel rows": _parallel_rows,
    "parallel columns": _parallel_columns,
    "cones": _cone,
    "slices": _slices,
    "separable terms": _separable,
}
