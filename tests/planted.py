"""Problems built backwards from their optimality conditions: `Planted(seed)`.

Pick x, give each term a point (G x, y) on its graph, and make the pulls G'y cancel. Then x is
optimal, and no solver was asked. The first term, the anchor, does the cancelling, and keeps the set
of solutions bounded, so that rounding the data moves the optimum only a little (`truth.blur`).

| shape      | anchor                                            | the pulls cancel by             |
| ---------- | ------------------------------------------------- | ------------------------------- |
| tall       | a loss behind a map of full column rank           | its target, its map, or `Linear`|
| wide       | a loss behind a wide map, beside a norm or a ball | its map                         |
| direct     | a smooth loss on x itself                         | its target                      |
| quadratic  | a definite `Quadratic`                            | its slope                       |
| program    | `Linear`, over a bounded set                      | its slope                       |
| far_corner | `Linear`, bounded only by a small angle           | its slope                       |
| far_wedge  | squares, feasible only by a small angle           | its target                      |

The shapes `clash` and `farkas` are infeasible, and `ray` is unbounded, each by a certificate.

All is built in plain units, where x is about 1. Then the origin is moved, and the variables, the
rows and the objective get units, which are powers of two and so round nothing.
"""

import dataclasses
import math

import numpy as np
import scipy.sparse
from numpy.linalg import norm

import psplit as ps
from tests import catalogue, graphs
from tests import planted_maps as maps
from tests.grading import EPS, WIDE, Known, Truth

MOST_BLUR = 1e-6  # of the optimum's size; the data of a problem with more are drawn again
_ATTEMPTS = 50
_SHAPES = {
    "tall": 0.52,
    "wide": 0.08,
    "direct": 0.07,
    "quadratic": 0.10,
    "program": 0.07,
    "far_corner": 0.02,
    "far_wedge": 0.02,
    "clash": 0.04,
    "farkas": 0.02,
    "ray": 0.06,
}
_DENSE_SHAPES = ("far_corner", "far_wedge", "farkas", "ray")
_RESIDUAL_LOSSES = ("squared_error", "huber", "absolute_error", "quantile", "power")
_SMOOTH_LOSSES = ("squared_error", "squared_error", "power", "conjugate_of_smooth")
_TALL_LOSSES = (
    *_RESIDUAL_LOSSES,
    *("squared_error", "squared_error", "squared_error", "logistic", "logistic", "poisson"),
    *("hinge", "squared_hinge", "poisson_identity", "multinomial", "user_smooth", "user_prox"),
)
_BOUNDED_SETS = ("finite_box", "finite_box", "simplex", "l1_ball", "l2_ball", "nuclear_ball")
_NORMS = ("l1", "l1", "l1", "elastic_net", "group_l2", "l2", "sorted_l1", "nuclear_norm")
_COMMON = ("l1", "l1", "elastic_net", "group_l2", "box")


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


@dataclasses.dataclass(frozen=True)
class Recipe:
    seed: int
    shape: str
    anchor: str
    cancel: str  # "target", "map" or "linear"
    terms: tuple  # of (row of the catalogue, whether it is behind a map)
    n: int  # the variables, without an intercept
    intercept: bool
    sparse: bool
    condition: float  # of the maps before units, or of a Quadratic; or 1 / the small angle
    weak: float  # from 0 to 1: how far x leans towards the weak directions
    level: float  # added to the intercept if there is one, or else to all of x
    spread: int  # the units of the variables, and of the rows, span 2 ** spread
    constant: str  # "none", "large" or "cancelling"

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng([seed, 0])
        shape = str(rng.choice(list(_SHAPES), p=list(_SHAPES.values())))
        sparse, size = rng.random() < 0.3 and shape not in _DENSE_SHAPES, rng.random()
        if size < 0.006 and shape not in _DENSE_SHAPES:
            sparse = rng.random() < 0.85
            side = _pick(rng, (32, 40, 48, 64)) if sparse else 32
        else:
            side = _pick(rng, (10, 12, 16, 20) if size < 0.05 else (2, 3, 3, 4, 4, 4, 5, 5, 6, 7))
        side = max(side, 3) if shape == "wide" else side
        anchor, cancel, terms = _draw_terms(rng, shape)
        condition = 10.0 ** _pick(rng, (0, 0, 1, 2, 3, 4, 5, 6, 7, 8))
        if shape in ("far_corner", "far_wedge"):
            condition = 10.0 ** rng.integers(2, 8)
        elif shape in ("farkas", "ray") or (shape == "direct" and not any(m for _, m in terms)):
            condition = 1.0
        weak = _pick(rng, (0, 0.5, 1, 1))
        level = float(10 ** rng.integers(2, 9) // condition**weak) * (rng.random() < 0.25)
        return cls(
            *(seed, shape, catalogue.in_turn(anchor, seed), cancel, terms, side**2),
            intercept=shape == "tall" and anchor != "multinomial" and rng.random() < 0.4,
            sparse=sparse,
            condition=float(condition),
            weak=weak,
            level=0.0 if shape in ("clash", "farkas") else level,
            spread=_pick(rng, (0, 0, 7, 20)),
            constant=_pick(rng, ("none",) * 6 + ("large", "cancelling")),
        )

    def __str__(self):
        terms = "".join(f" + {name}{' @ G' * mapped}" for name, mapped in self.terms)
        named = ("intercept", "sparse", "condition", "weak", "level", "spread")
        details = [f"{name}={getattr(self, name):g}" for name in named if getattr(self, name)]
        details += [f"constant={self.constant}"] * (self.constant != "none")
        return (
            f"{self.shape} {self.anchor}{terms}, by {self.cancel}, n={self.n} {' '.join(details)}"
        )


def _draw_terms(rng, shape):
    """Return the anchor, the way to cancel, and the other terms. The first direct one shapes x."""
    kinds = (_COMMON, catalogue.PENALTIES, catalogue.SETS, list(catalogue.ROWS))
    names = [_pick(rng, _pick(rng, kinds)) for _ in range(_pick(rng, (0, 1, 1, 1, 1, 2, 2, 3)))]
    terms = [
        (name, rng.random() < 0.25 or (k > 0 and name in graphs.PICKY))
        for k, name in enumerate(names)
    ]

    def led_by(leads):
        rest = [(name, mapped or name in graphs.PICKY) for name, mapped in terms[1:]]
        return ((_pick(rng, leads), False), *rest)

    if shape == "tall":
        anchor = _pick(rng, _TALL_LOSSES)
        ways = ("map", "map", "linear") + ("target",) * 3 * (not graphs.has_own_point(anchor))
        return anchor, _pick(rng, ways if anchor in graphs.FITTED else ways[:3]), tuple(terms)
    if shape == "wide":
        kept = tuple(t for t in led_by(_NORMS + _BOUNDED_SETS) if t[0] not in graphs.TILTED)
        return _pick(rng, _RESIDUAL_LOSSES), "map", kept
    if shape == "direct":
        return _pick(rng, _SMOOTH_LOSSES), "target", tuple(terms) or led_by(_COMMON)
    if shape == "quadratic":
        return _pick(rng, ("quadratic",) * 3 + ("factor_model",)), "target", tuple(terms)
    if shape in ("program", "clash"):
        anchor = "linear" if shape == "program" or rng.random() < 0.5 else "squared_error"
        rows = _pick(rng, _pick(rng, (("box",), catalogue.SETS)))
        return anchor, "target", (*led_by(_BOUNDED_SETS), (rows, True))
    if shape == "ray":
        return "linear", "target", tuple((name, True) for name in names)
    return ("linear" if shape == "far_corner" else "squared_error"), "target", ()


@dataclasses.dataclass
class Part:
    """`weight f(G x - offset)`, planted at `v`. With no map, it acts on x's first entries."""

    piece: graphs.Piece
    v: np.ndarray
    G: object = None
    weight: float = 1.0
    offset: object = 0.0

    def image(self, x):
        return x[: self.v.size] if self.G is None else self.G @ x

    def scale(self, sizes):
        return sizes[: self.v.size] if self.G is None else abs(self.G) @ sizes

    def pull(self, n):
        y = self.weight * self.piece.y.astype(WIDE)
        return np.append(y, np.zeros(n - y.size)) if self.G is None else self.G.T @ y

    def value(self, x):
        return self.weight * self.piece.value(self.image(x) - self.offset)


class _Plain:
    """A problem in plain units: `x`, `parts` and `status`."""

    def __init__(self, recipe, rng):
        self.recipe, self.rng, self.parts, self.status = recipe, rng, [], "optimal"
        self.whiten = np.asarray  # divides a pull by the anchor's singular values
        self.reach = recipe.n  # the squared distance between solutions, after whitening
        direct = [name for name, mapped in recipe.terms[:1] if not mapped]
        self.x = np.zeros(recipe.n)
        while not self.x.any():
            self.x = graphs.point(direct[0] if direct else "linear", rng, recipe.n)
        self.slopes = self.x
        if recipe.intercept:
            self.x = np.append(self.x, rng.normal(0, 0.5))
        if recipe.shape != "ray":
            self.parts = [self._term(*term) for term in recipe.terms]
        getattr(self, f"_{recipe.shape}")()

    def pull(self, parts=None):
        pulls = (part.pull(self.x.size) for part in (self.parts if parts is None else parts))
        return sum(pulls, np.zeros(self.x.size, WIDE))

    def _term(self, name, mapped):
        recipe, rng, build = self.recipe, self.rng, graphs.ROWS[name]
        if not mapped and recipe.intercept and name in graphs.FREEING:
            return Part(build(rng, self.x, free=True), self.x)
        if not mapped:
            return Part(build(rng, self.slopes), self.slopes)
        side = math.isqrt(recipe.n)
        m = _pick(rng, (2, max(2, side // 2), side, side + 1) if side < 10 else (2, side // 2)) ** 2
        alone = recipe.shape in ("direct", "program", "clash")  # the anchor has no conditioning
        condition = recipe.condition if alone or rng.random() < 0.3 else 1.0
        weak = recipe.weak * (recipe.shape == "program")
        G = maps.conditioned(rng, m, self.slopes, condition, weak, recipe.sparse)
        if name in graphs.SYMMETRIC:
            G = (G + G[np.arange(m).reshape(math.isqrt(m), -1).T.ravel()]) / 2
        v = graphs.point(name, rng, m)
        G = maps.aimed(G, self.slopes, v)
        return Part(build(rng, v), v, maps.with_column(G, 0.0) if recipe.intercept else G)

    def _cancel_directly(self, name, **given):
        y = -self.pull().astype(float)
        self.parts.insert(0, Part(graphs.ROWS[name](self.rng, self.x, y, **given), self.x))

    def _direct(self):
        self._cancel_directly(self.recipe.anchor)

    _program = _direct

    def _quadratic(self):
        recipe = self.recipe
        if recipe.anchor == "factor_model":
            return self._cancel_directly("factor_model", condition=recipe.condition)
        T = maps.Mixing(self.rng, self.x, recipe.condition**0.5, recipe.weak, recipe.sparse).T
        P = T.T @ T
        return self._cancel_directly("quadratic", P=(P + P.T) / 2)

    def _wide(self):
        recipe = self.recipe
        m = max(2, math.isqrt(recipe.n) * 2 // 3) ** 2
        G = maps.conditioned(self.rng, m, self.x, recipe.condition, 0, recipe.sparse)
        v = self.rng.standard_normal(m)
        self._cancel_by_map(maps.aimed(G, self.x, v), v, firm=m // 3)

    def _tall(self):
        recipe, rng, n = self.recipe, self.rng, self.x.size
        m = 12 * math.ceil(n * (rng.uniform(3, 5) if n < 100 else 3) / 12)
        mixing = maps.Mixing(rng, self.slopes, recipe.condition, recipe.weak, recipe.sparse)
        B = maps.spreading(rng, m, recipe.n, recipe.sparse)
        G, self.whiten, self.reach = B @ mixing.T, mixing.whiten, m
        v = graphs.point(recipe.anchor, rng, m) if graphs.has_own_point(recipe.anchor) else None
        if v is not None:
            G = maps.aimed(G, self.slopes, v - self.x[-1] * recipe.intercept)
        if recipe.intercept:
            B, G = maps.with_column(B, 1.0), maps.with_column(G, 1.0)
        v = (G @ self.x.astype(WIDE)).astype(float) if v is None else v
        # Against a linear slope, only n rows with room in their duals keep the solutions bounded.
        tilted = recipe.cancel == "linear" or any(name in graphs.TILTED for name, _ in recipe.terms)
        firm = n if tilted else math.ceil(n * rng.uniform(0.3, 1))
        if recipe.anchor not in graphs.FITTED:
            self._cancel_by_weight(G, v)
        elif recipe.cancel == "target":
            self._cancel_by_target(G, B, v, firm)
        elif recipe.cancel == "map":
            self._cancel_by_map(G, v, firm)
        else:
            self._add_loss(G, v, None, firm)
            self._cancel_directly("linear")

    def _add_loss(self, G, v, y, firm, weight=1.0):
        piece = graphs.ROWS[self.recipe.anchor](self.rng, v, y, firm)
        self.parts.insert(0, Part(piece, v, G, weight))

    def _cancel_by_target(self, G, B, v, firm):
        """Solve `G'y = -pull` through `G = B T`, refining in long double against the rounded G."""
        solve, pull = maps.gram_solver(B), self.pull()
        needed = norm(B @ solve(self.whiten(pull))) / np.sqrt(v.size)
        weight = 2.0 ** math.ceil(math.log2(max(needed, 1)))
        y = self.rng.standard_normal(v.size).astype(WIDE)
        for _ in range(3):
            y -= B @ solve(self.whiten(G.T @ y + pull / weight))
        self._add_loss(G, v, y.astype(float), firm, weight)

    def _cancel_by_map(self, G, v, firm):
        """Choose y with `y'v = -pull'x`, so that the change of G leaves `G x` alone."""
        pull, y, along = self.pull(), self.rng.standard_normal(v.size), v
        if self.recipe.intercept:
            y, along = y - y.mean(), v - v.mean()
        y -= along * float(y @ v + pull @ self.x) / (along @ v)
        self._add_loss(maps.pulling(G, y, -pull, self.recipe.intercept), v, y, firm)

    def _cancel_by_weight(self, G, v):
        """A loss that chooses its own y meets `y'v = -pull'x` by its weight, where it can."""
        piece, pull = graphs.ROWS[self.recipe.anchor](self.rng, v), self.pull()
        weight = float(-(pull @ self.x) / (piece.y @ v))
        if self.recipe.cancel == "map" and 1e-2 < weight < 1e2:
            G = maps.pulling(G, piece.y, -pull / weight, self.recipe.intercept)
            self.parts.insert(0, Part(piece, v, G, weight))
        else:
            self.recipe = dataclasses.replace(self.recipe, cancel="linear")
            self.parts.insert(0, Part(piece, v, G))
            self._cancel_directly("linear")

    def _narrow_rows(self, sign):
        """Add n active rows `A x <= b` with `A x = sign angle u` for some u > 0, and duals that
        cancel but for the angle. With sign 1 the origin is feasible, and x is nearly a ray from it.
        With -1 the duals are nearly a proof that nothing is feasible.
        """
        rng, x, angle = self.rng, self.x, 1 / self.recipe.condition
        y, u = rng.uniform(0.5, 2, (2, x.size))
        A = maps.aimed(maps.spreading(rng, x.size, x.size, False), x, 0)
        A = maps.pulling(A, y, 0) + sign * angle * np.outer(u, x) / (x @ x)
        b = (A @ x.astype(WIDE)).astype(float)
        self.parts.append(Part(graphs.between(y * (x @ x) / (angle * (y @ u)), -np.inf, b), b, A))
        self._direct()

    def _far_corner(self):
        self._narrow_rows(1)

    def _far_wedge(self):
        self._narrow_rows(-1)

    def _margin(self, scale):
        """How far a certificate is from failing: at least 100 times what a row may be off."""
        return scale * 10 ** self.rng.uniform(-3, -0.5)

    def _clash(self):
        """The sets' duals prove `a'z >= a'x` on all of them. Ask for less. One set is bounded."""
        self._direct()
        sets = [part for part in self.parts if part.piece.excess and not part.value(self.x)]
        a, sizes = -self.pull(sets).astype(float), np.maximum(abs(self.x), 1)
        scale = abs(a) @ sizes + sum(abs(part.piece.y) @ part.scale(sizes) for part in sets)
        self.parts.append(Part(graphs.below(a, a @ self.x - self._margin(scale), 1.0), self.x))
        self.status = "infeasible" if a.any() else None

    def _farkas(self):
        """Rows of integers with `y'A = 0` exactly, `y >= 0` and `y'b < 0`. Nothing is bounded."""
        rng, x = self.rng, self.x
        m = int(rng.integers(2, 2 * x.size))
        A, y = rng.integers(-8, 9, (m, x.size)) / 8, rng.integers(0, 4, m).astype(float)
        y[[0, -1]] = 1
        A[-1] = -y[:-1] @ A[:-1]
        b = A @ x + (y == 0) * rng.random(m)
        b -= self._margin(abs(A) @ np.maximum(abs(x), 1)) * (y > 0)
        self.parts.append(Part(graphs.between(y, -np.inf, b), b, A))
        self._direct()
        self.status = "infeasible"

    def _ray(self):
        """Every term is finite at x. Along `ray`, exactly, none rises as fast as `Linear` falls."""
        rng, x, n = self.rng, self.x, self.x.size
        self.ray = ray = np.append(1.0, rng.integers(-1, 2, n - 1))

        def with_slopes(slopes):
            G = rng.integers(-64, 65, (slopes.size, n)) / 2.0 ** (5 + n.bit_length() // 2)
            G[:, 0] += slopes - G @ ray
            return G

        for name, _ in self.recipe.terms:
            v = graphs.point(name, rng, _pick(rng, (4, 9)))
            G = with_slopes(np.zeros(v.size))
            self.parts.append(Part(graphs.ROWS[name](rng, v), v, G, offset=G @ x - v))
        if rng.random() < 0.6:
            A = with_slopes(-rng.integers(0, 3, rng.integers(1, 2 * n)) / 2)
            b = A @ x + rng.random(len(A))
            self.parts.append(Part(graphs.between(0 * b, -np.inf, b), A @ x, A))
        if rng.random() < 0.5:
            low, high = np.where(ray < 0, -np.inf, x - 1), np.where(ray > 0, np.inf, x + 1)
            self.parts.append(Part(graphs.between(0 * x, low, high), x))
        rise = 0.0
        if rng.random() < 0.3:
            self.parts.append(Part(graphs.l1(rng, x), x))
            rise = self.parts[-1].value(ray)
        c = rng.standard_normal(n)
        c -= ray * (c @ ray + rise + self._margin(abs(c) @ abs(ray) + rise)) / (ray @ ray)
        self.parts.insert(0, Part(graphs.linear(rng, x, c), x))
        self.status = "unbounded"

    def blur(self, origin):
        """Bound, to first order, what rounding does to the optimum and to values near it."""
        blur = norm(self.whiten(self.pull()).astype(float)) * np.sqrt(self.reach)
        sizes = np.maximum(abs(self.x), 1) + abs(origin)
        for part in self.parts:
            slope = abs(part.piece.y) + abs(part.piece.y).mean() + (part.piece.excess is None)
            missed = abs(part.image(self.x.astype(WIDE)) - part.v)
            blur += part.weight * (slope @ (missed + EPS * part.scale(sizes)) + part.piece.noise)
        return float(blur)


class Planted(Known):
    """The problem of this seed, or of this `Recipe`. `x` is a solution, in the user's units."""

    def __init__(self, seed):
        recipe = seed if isinstance(seed, Recipe) else Recipe.draw(seed)
        for attempt in range(1, _ATTEMPTS):
            rng = np.random.default_rng([recipe.seed, attempt])
            self.plain = _Plain(recipe, rng)
            self.recipe, self.n = self.plain.recipe, self.plain.x.size
            moved = np.arange(self.n) == self.n - 1 if recipe.intercept else np.ones(self.n)
            self.origin = recipe.level * moved
            if self._settle(rng):
                break
            weak = recipe.weak if attempt < _ATTEMPTS // 5 else 0.9 * recipe.weak
            recipe = dataclasses.replace(recipe, level=recipe.level // 10, weak=weak)
        else:
            raise RuntimeError(f"rounding blurs every draw of {recipe}")
        self.units = self._units(rng, self.n if rng.random() < 0.8 else None)
        self.x = (self.plain.x + self.origin) * self.units
        terms = [self._dressed(rng, part) for part in self.plain.parts]
        self.problem = ps.Problem(terms) + self.factor * self.constant

    def _settle(self, rng):
        """Choose the constant, set `truth`, and return whether rounding leaves it sharp."""
        plain, kind = self.plain, self.recipe.constant
        self.factor = 2.0 ** _pick(rng, (0, 0, 0, -20, 20))
        self.constant = 0.0
        if plain.status != "optimal":
            self.truth = Truth(plain.status, -np.inf if plain.status == "unbounded" else np.inf)
            return plain.status is not None
        values = np.array([part.value(plain.x.astype(WIDE)) for part in plain.parts])
        total, blur = float(values.sum()), plain.blur(self.origin)
        if kind == "large":
            self.constant = total * rng.choice([-1, 1]) * 10 ** rng.uniform(0.5, 3)
        elif kind == "cancelling":
            self.constant = (
                max(abs(total) * 10 ** rng.uniform(-4, -1), 2 * blur / MOST_BLUR) - total
            )
        optimum, parts = values.sum() + self.constant, abs(values).sum() + abs(self.constant)
        self.truth = Truth("optimal", *(float(self.factor * a) for a in (optimum, parts, blur)))
        return blur < MOST_BLUR * min(abs(optimum), abs(values).sum())

    def _units(self, rng, n):
        half = self.recipe.spread / 2
        return 2.0 ** np.round(rng.uniform(-half, half, n)) if half else 1.0

    def _sees_level(self, part):
        return part.G is not None or not part.piece.level_free

    def _dressed(self, rng, part):
        """Return the part as a term in the user's variable, `(x + origin) * units`."""
        piece, m, G = part.piece, part.v.size, part.G
        offset = part.image(self.origin.astype(WIDE)).astype(float) + part.offset
        offset = offset if offset.any() and self._sees_level(part) else 0.0
        if G is None:
            s = self.units[:m] if np.ndim(self.units) else self.units
            if piece.units != "each" and np.any(s != 1) and (np.ndim(s) or piece.units == "none"):
                G, s = ps.linops.Diagonal(np.ones(m) / s), 1.0
        else:
            s = (
                1.0
                if piece.units == "none"
                else self._units(rng, m if piece.units == "each" else None)
            )
            G = G * (np.ones(m) * s)[:, None] * (np.ones(self.n) / self.units)
            G = G.tocsr() if scipy.sparse.issparse(G) else G
        term = piece.make(s, offset) if piece.shifts else piece.make(s)
        if np.ndim(offset) and not piece.shifts:
            term = ps.Shifted(term, offset * s)
        weight = self.factor * part.weight
        term = term if weight == 1 else weight * term
        term = term if G is None else term @ G
        return (
            term @ ps.linops.Selection(slice(m), self.n) if part.G is None and m < self.n else term
        )

    def measure(self, x):
        """In a row's scale, each variable counts at the largest of |x|, |x*| and its unit."""
        plain = np.asarray(x, WIDE) / self.units - self.origin
        sizes = np.maximum(np.maximum(abs(plain), abs(self.plain.x)), 1).astype(float)
        value, worst = sum(part.value(plain) for part in self.plain.parts) + self.constant, [0.0]
        for part in self.plain.parts:
            if part.piece.excess:
                scale = part.scale(sizes + self.origin * self._sees_level(part)) + abs(part.offset)
                excess = part.piece.excess(part.image(plain) - part.offset, np.maximum(scale, EPS))
                worst.append(np.max(excess))
        return float(self.factor * value), float(np.max(worst))
