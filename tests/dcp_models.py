"""Small random DCP models over CVXPY's atoms.

Every variable is drawn with a value, and every atom and constraint is placed so that this point is
strictly feasible. Some seeds then add a clash or a free ray.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

IS_NEW_CVXPY = hasattr(cp, "RSOC")  # 1.10 or later
KINDS = ["free"] * 6 + ["nonneg", "nonpos", "pos", "neg", "bounds", "bounds"]
KINDS += ["symmetric", "PSD", "NSD", "diag", "sparsity"]
SHAPES = [(), (1,), (3,), (4,), (6,), (2, 3), (3, 3), (3, 1), (1, 4), (4, 2), (2, 2, 3), (2, 1, 3)]


class Draw:
    """The random choices of one model. `tags` lists the atoms and attributes that it uses."""

    def __init__(self, seed):
        self.rng, self.tags = np.random.default_rng(seed), set()
        self.parametric, self.complex = self.chance(0.3), self.chance(0.04)
        self.variables = [self.variable() for _ in range(self.rng.integers(1, 4))]

    def chance(self, p):
        return bool(self.rng.random() < p)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def one_of(self, makers):
        name = self.pick(list(makers))
        self.tags.add(name)
        return makers[name]()

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def spd(self, n, rank=None):
        F = self.normal(n, rank or n + 2)
        return F @ F.T / n

    def data(self, shape, positive=False):
        value = self.rng.uniform(0.3, 2, shape) if positive else self.rng.standard_normal(shape)
        if self.parametric and self.chance(0.4):
            self.tags.add("Parameter")
            return cp.Parameter(shape, nonneg=positive, value=value)
        if shape and self.chance(0.15):
            value = value * (self.rng.random(shape) < 0.6)
        if len(shape) == 2 and self.chance(0.15):
            return cp.Constant(sp.csr_array(value))
        return cp.Constant(value)

    def broadcastable(self, shape):
        own = tuple(extent if self.chance(0.7) else 1 for extent in shape)
        return own[self.rng.integers(len(own) + 1) :] if self.chance(0.4) else own

    def axis(self, e, tuples=True):
        """Keywords of a reduction."""
        if not e.ndim or self.chance(0.35):
            return {"keepdims": True} if self.chance(0.15) else {}
        axis = int(self.rng.integers(-e.ndim if self.chance(0.2) else 0, e.ndim))
        if tuples and e.ndim == 3 and self.chance(0.3):
            axis = self.pick([(0, 1), (0, 2), (1, 2)])
        return {"axis": axis, "keepdims": self.chance(0.4)}

    def variable(self):
        kind = self.pick(KINDS)
        shape, n = self.pick(SHAPES), int(self.rng.integers(2, 4))
        value = self.rng.standard_normal(shape)
        if self.complex and self.chance(0.7):
            kind = self.pick(["complex", "imag", "hermitian"])
        self.tags.add(f"Variable({kind})")
        attributes = {} if kind == "free" else {kind: True}
        if kind in ("nonneg", "pos", "nonpos", "neg"):
            value = (abs(value) + 0.1) * (1 if kind in ("nonneg", "pos") else -1)
        elif kind == "bounds":
            ends = [
                value - self.rng.uniform(0.1, 2, shape),
                value + self.rng.uniform(0.1, 2, shape),
            ]
            side = self.rng.integers(2)
            ends[side] = self.pick([ends[side], None, float((np.min, np.max)[side](ends[side]))])
            attributes = {"bounds": ends}
        elif kind in ("symmetric", "PSD", "NSD", "hermitian"):
            shape, value = (n, n), self.spd(n) * (-1 if kind == "NSD" else 1)
        elif kind == "diag":
            shape, value = (n, n), np.diag(self.normal(n))
        elif kind == "sparsity":
            mask = (self.rng.random((3, 3)) < 0.4) | np.eye(3, k=1, dtype=bool)
            shape, value, attributes = (3, 3), self.normal(3, 3) * mask, {kind: np.nonzero(mask)}
        elif kind == "imag":
            value = 1j * value
        return cp.Variable(shape, value=value, **attributes)

    # Affine expressions

    def fitted(self, e, shape):
        """Any affine function of e that has this shape."""
        size, flat = int(np.prod(shape)), cp.vec(e, order=self.pick("CF"))
        if size > e.size or self.chance(0.4):
            flat = self.data((size, e.size)) @ flat
        elif size < e.size:
            flat = flat[self.rng.permutation(e.size)[:size]]
        return cp.reshape(flat, shape, order=self.pick("CF"))

    def affine(self, shape=None):
        e = self.pick(self.variables)
        if e.is_complex():
            e = self.pick([cp.real, cp.imag])(cp.multiply(1 + 2j, self.pick([e, cp.conj(e)])))
        for _ in range(self.pick([0, 1, 1, 2, 3])):
            e = self.attempt(lambda e=e: self.moved(e))
            e = e if e.size <= 16 else self.fitted(e, (6,))
        return e if shape is None or e.shape == shape else self.fitted(e, shape)

    def moved(self, e):
        last, first, r = (e.shape or (1,))[-1], (e.shape or (1,))[0], self.rng
        ax = int(r.integers(max(e.ndim, 1)))
        return self.one_of(
            {
                "add": lambda: e + self.data(self.broadcastable(e.shape)),
                "add_wider": lambda: e - self.data((2, *e.shape)),
                "add_variable": lambda: (
                    e + self.fitted(self.real_variable(), self.broadcastable(e.shape))
                ),
                "multiply": lambda: cp.multiply(self.data(self.broadcastable(e.shape)), e),
                "divide": lambda: e / r.uniform(0.5, 2, self.broadcastable(e.shape)),
                "negate": lambda: -2.5 * e,
                "matmul_left": lambda: (
                    self.data((*self.pick([(), (4,), (1,), (2, 3)]), e.shape[-min(2, e.ndim)])) @ e
                ),
                "matmul_right": lambda: e @ self.data((last, *self.pick([(), (3,), (1,)]))),
                "transpose": lambda: self.pick(
                    [e.T, cp.transpose(e, tuple(map(int, r.permutation(e.ndim))))]
                ),
                "moveaxis": lambda: self.pick(
                    [cp.swapaxes(e, 0, -1), cp.moveaxis(e, [0], [e.ndim - 1])]
                ),
                "slice": lambda: e[
                    self.pick([np.s_[::-1], np.s_[1:], np.s_[::2], -1, np.s_[..., 0], None])
                ],
                "fancy": lambda: e[self.pick([r.integers(first, size=4), r.random(e.shape) < 0.7])],
                "reshape": lambda: cp.reshape(
                    e, self.pick([(-1, 1), (2, -1), (1, -1, 1)]), order=self.pick("CF")
                ),
                "squeeze": lambda: cp.squeeze(e),
                "broadcast_to": lambda: cp.broadcast_to(e, (2, *e.shape)),
                "sum": lambda: self.pick([cp.sum, cp.mean])(e, **self.axis(e)),
                "cumsum": lambda: cp.cumsum(e, axis=self.pick([ax, None])),
                "diff": lambda: cp.diff(e, k=self.pick([1, 2]), axis=ax),
                "hstack": lambda: self.pick([cp.hstack, cp.vstack])([e, self.data(e.shape), 2 * e]),
                "concatenate": lambda: cp.concatenate([e, -e], axis=self.pick([ax, None])),
                "stack": lambda: cp.stack([e, self.data(e.shape)], axis=ax),
                "bmat": lambda: cp.bmat([[e, self.data(e.shape)], [-e, e]]),
                "diag": lambda: cp.diag(e, self.pick([0, 0, 1, -1])),
                "trace": lambda: cp.trace(self.pick([e, self.data(e.shape[::-1]) @ e])),
                "upper_tri": lambda: cp.upper_tri(e),
                "vec_to_upper_tri": lambda: cp.vec_to_upper_tri(
                    self.fitted(e, (3,)), strict=self.chance(0.5)
                ),
                "kron": lambda: cp.kron(
                    *[e, self.data((2, self.pick([1, 2])))][:: self.pick([1, -1])]
                ),
                "convolve": lambda: cp.convolve(self.data((self.pick([1, 3]),)), e),
                "outer": lambda: cp.outer(*[e, self.data((2,))][:: self.pick([1, -1])]),
                "vdot": lambda: cp.vdot(self.data(e.shape), e),
                "einsum": lambda: cp.einsum(
                    self.pick(["ij,jk->ki", "ij,jk->j"]), e, self.normal(last, 2)
                ),
                "partial_trace": lambda: cp.partial_trace(self.fitted(e, (4, 4)), (2, 2), ax % 2),
                "partial_transpose": lambda: cp.partial_transpose(
                    self.fitted(e, (4, 4)), (2, 2), ax % 2
                ),
                "conj": lambda: cp.conj(e),
            }
        )

    def real_variable(self):
        return cp.real(v) if (v := self.pick(self.variables)).is_complex() else v

    def attempt(self, make):
        """Draw again until CVXPY accepts the expression, and gives it a finite value."""
        for _ in range(100):
            tags = set(self.tags)
            try:
                e = make()
                if e.size and e.is_dcp() and not e.is_constant() and np.isfinite(at(e)).all():
                    return e
            except Exception:
                pass
            self.tags = tags
        raise RuntimeError("no expression was found")

    def positive(self, shape=None):
        e = self.affine(shape)
        return e if (at(e) > 0.1).all() else e + (self.rng.uniform(0.5, 2, e.shape) - at(e))

    def matrix(self):
        return self.affine(self.pick([(2, 3), (3, 3), (3, 2), (1, 3), (2, 2)]))

    def symmetric(self, definite=False, n=None):
        for v in self.variables:
            if (
                n is None
                and (v.attributes["PSD"] or v.attributes["symmetric"])
                and self.chance(0.7)
            ):
                return v
        n = n or self.pick([2, 3])
        e = self.affine((n, n))
        e = (e + e.T) / 2
        return e + (self.spd(n) + 0.3 * np.eye(n) - at(e)) if definite else e

    # Convex and concave expressions

    def reduced(self, atom, e, *args, **keywords):
        return atom(e, *args, **self.axis(e), **keywords)

    def convex(self, depth=0):
        return self.attempt(lambda: self._convex(depth))

    def concave(self, depth=0):
        return self.attempt(lambda: self._concave(depth))

    def _convex(self, depth):
        a, pos, red = self.affine, self.positive, self.reduced
        c = (lambda: self.convex(depth + 1)) if depth < 2 and self.chance(0.25) else a
        k, approx = self.pick([1, 2]), self.chance(0.6)

        def pair(first, second, swap=True):
            u = first()
            shape = self.broadcastable(u.shape)
            v = self.data(shape, True) if self.chance(0.5) else second(shape)
            return (v, u) if swap and self.chance(0.5) else (u, v)

        def vector():
            return a((self.pick([1, 3, 4]),))

        def perspective():
            s = cp.Variable(nonneg=True, value=1.0)
            self.variables.append(s)
            v = self.pick([v for v in self.variables if v is not s])
            return cp.perspective(self.pick([cp.sum_squares, cp.log_sum_exp])(v) + 1, s)

        def support():
            y = cp.Variable(3)
            return cp.suppfunc(y, [cp.norm(y, self.pick([1, 2])) <= 1, y[0] <= 0.5])(a((3,)))

        return self.one_of(
            {
                "abs": lambda: cp.abs(c()),
                "abs_complex": lambda: cp.abs(
                    self.pick(self.variables) - (1j if self.complex else 1)
                ),
                "exp": lambda: cp.exp(c() / 4),
                "huber": lambda: cp.huber(c(), self.pick([1, 0.2, 0, self.data((), True)])),
                "inv_pos": lambda: cp.inv_pos(pos()),
                "kl_div": lambda: cp.kl_div(*pair(pos, pos)),
                "rel_entr": lambda: cp.rel_entr(*pair(pos, pos)),
                "logistic": lambda: cp.logistic(c()),
                "loggamma": lambda: cp.loggamma(pos()),
                "maximum": lambda: cp.maximum(*pair(c, a), *[0.1] * self.chance(0.3)),
                "pos": lambda: self.pick([cp.pos, cp.neg])(c()),
                "scalene": lambda: cp.scalene(a(), 0.3, 2),
                "square": lambda: cp.square(
                    self.pick([a, c, lambda: cp.pos(c()), lambda: red(cp.norm, a(), 2)])()
                ),
                "power_abs": lambda: cp.power(
                    cp.abs(c()), self.pick([1, 1.5, 2, 3, 4]), approx=approx
                ),
                "power_even": lambda: cp.power(c(), self.pick([2, 4, 8]), approx=approx),
                "power_pos": lambda: cp.power(
                    pos(), self.pick([1.5, 3, 6, -1, -0.5, -2]), approx=approx
                ),
                "xexp": lambda: cp.xexp(cp.pos(a() / 4)),
                "cummax": lambda: cp.cummax(c(), axis=self.pick([0, 1])),
                "cvar": lambda: cp.cvar(vector(), self.pick([0.3, 0.5, 0.9])),
                "dotsort": lambda: cp.dotsort(a(), self.normal(self.pick([1, 2, 3]))),
                "log_sum_exp": lambda: red(cp.log_sum_exp, c()),
                "max": lambda: red(cp.max, c()),
                "ptp": lambda: red(cp.ptp, a()),
                "std": lambda: red(self.pick([cp.std, cp.var]), a()),
                "norm1": lambda: red(cp.norm1, c()),
                "norm2": lambda: red(cp.norm, c(), 2),
                "norm_inf": lambda: red(cp.norm_inf, c()),
                "pnorm": lambda: red(cp.pnorm, c(), self.pick([2, 2, 1.5, 3]), approx=approx),
                "matrix_norm": lambda: cp.norm(
                    self.matrix(), self.pick([1, 2, "inf", "fro", "nuc"])
                ),
                "normNuc": lambda: cp.normNuc(self.matrix()),
                "mixed_norm": lambda: cp.mixed_norm(
                    self.matrix(), self.pick([1, 2, "inf"]), self.pick([1, 2, 3])
                ),
                "sum_squares": lambda: red(cp.sum_squares, c()),
                "quad_over_lin": lambda: red(
                    cp.quad_over_lin, c(), self.pick([pos(()), self.data((), True)])
                ),
                "quad_form": lambda: cp.quad_form(
                    v := vector(), self.spd(v.size, self.pick([1, None]))
                ),
                "matrix_frac": lambda: cp.matrix_frac(
                    a((3,)), self.pick([self.spd(3), self.symmetric(True, 3)])
                ),
                "sum_largest": lambda: red(cp.sum_largest, c(), k),
                "tv": lambda: cp.tv(*[self.pick([a, self.matrix])()] * self.pick([1, 1, 2])),
                "inv_prod": lambda: cp.inv_prod(pos((self.pick([2, 3]),))),
                "lambda_max": lambda: cp.lambda_max(self.symmetric()),
                "lambda_sum_largest": lambda: cp.lambda_sum_largest(self.symmetric(), k),
                "tr_inv": lambda: cp.tr_inv(self.symmetric(True)),
                "perspective": perspective,
                "suppfunc": support,
                "minus_concave": lambda: -self.concave(depth + 1),
                "affine_of_convex": lambda: self.moved(self.convex(depth + 1)),
            }
        )

    def _concave(self, depth):
        a, pos, red, approx = self.affine, self.positive, self.reduced, self.chance(0.6)
        c = (lambda: self.concave(depth + 1)) if depth < 2 and self.chance(0.2) else a
        return self.one_of(
            {
                "log": lambda: cp.log(pos()),
                "log_concave": lambda: cp.log((e := c()) + (1 - at(e))),
                "log1p": lambda: cp.log1p(pos() - 1),
                "entr": lambda: cp.entr(pos()),
                "sqrt": lambda: cp.power(pos(), self.pick([0.5, 0.5, 0.25, 0.7]), approx=approx),
                "log_normcdf": lambda: cp.log_normcdf(a()),
                "minimum": lambda: cp.minimum(
                    e := c(), self.pick([a, self.data])(self.broadcastable(e.shape))
                ),
                "min": lambda: red(cp.min, c()),
                "geo_mean": lambda: cp.geo_mean(
                    pos((3,)), self.pick([None, [1, 2, 1], [0, 1, 3]]), approx=approx
                ),
                "harmonic_mean": lambda: cp.harmonic_mean(pos((3,))),
                "pnorm_concave": lambda: cp.pnorm(pos((3,)), self.pick([0.5, -1]), approx=approx),
                "sum_smallest": lambda: red(cp.sum_smallest, c(), self.pick([1, 2])),
                "quad_form_negative": lambda: cp.quad_form(a((3,)), -self.spd(3)),
                "log_det": lambda: cp.log_det(self.symmetric(True)),
                "lambda_min": lambda: cp.lambda_min(self.symmetric()),
                "lambda_sum_smallest": lambda: cp.lambda_sum_smallest(self.symmetric(), 2),
                "von_neumann_entr": lambda: cp.von_neumann_entr(self.symmetric(True, 2)),
            }
        )

    def summand(self):
        e = self.convex() if self.chance(0.72) else -self.concave()
        if self.chance(0.4):
            e = cp.multiply(self.data(self.broadcastable(e.shape), True), e)
        return cp.sum(e)

    def constraint(self):
        def room(e):
            return self.rng.uniform(0.05, 1, e.shape)

        def below(e):
            level = at(e) + room(e)
            level = level.max() if self.chance(0.4) else level
            return e <= (
                cp.Parameter(level.shape, value=level)
                if self.parametric and self.chance(0.4)
                else level
            )

        def lifted(e, floor):
            return e + (floor + room(e) - at(e))

        def second_order():
            X, axis = self.pick([self.matrix(), self.affine((3,))]), self.pick([0, 1])
            norms = np.linalg.norm(at(X), axis=axis if X.ndim == 2 else None)
            return cp.SOC(
                lifted(self.affine(norms.shape), norms), X, axis=axis if X.ndim == 2 else 0
            )

        def exponential():
            x = self.affine()
            x, y = x - at(x), self.positive(x.shape)
            return cp.ExpCone(x, y, lifted(self.affine(x.shape), at(y)))

        def power():
            z = self.affine((self.pick([1, 3]),))
            x, y = (lifted(self.affine(z.shape), abs(at(z))) for _ in range(2))
            return cp.PowCone3D(
                x, y, z, self.rng.uniform(0.1, 0.9, self.pick([(), z.shape])).tolist()
            )

        def power_nd():
            z = self.affine(())
            return cp.PowConeND(lifted(self.affine((3,)), abs(at(z))), z, np.array([0.2, 0.3, 0.5]))

        return self.one_of(
            {
                "<=": lambda: below(self.affine()),
                "==": lambda: (e := self.affine(self.pick([(), (1,), (2,), (1, 2)]))) == at(e),
                "NonNeg": lambda: cp.NonNeg(lifted(self.affine(), 0)),
                "Zero": lambda: cp.Zero((e := self.affine((1,))) - at(e)),
                "convex<=": lambda: below(self.convex()),
                "convex<=again": lambda: below(self.convex()),
                "ball": lambda: below(
                    self.pick([cp.norm1, cp.norm2, cp.norm_inf, cp.sum_squares, cp.abs])(
                        self.affine()
                    )
                ),
                "concave>=": lambda: (e := self.concave()) >= at(e) - room(e),
                "convex<=affine": lambda: (
                    (e := self.convex()) <= lifted(self.affine(e.shape), at(e))
                ),
                "SOC": second_order,
                "ExpCone": exponential,
                "PowCone3D": power,
                "PowConeND": power_nd,
                ">>": lambda: self.symmetric(True) >> 0,
            }
        )

    # What CVXPY 1.10 added

    def new_convex(self):
        a, axes = self.affine, self.pick([(0, 1), (2, 0), (1, 2), (1,)])

        def support():
            y = cp.Variable(3)
            cone = cp.PowCone3D(1 - y[0], 1 + y[0], y[1], self.rng.uniform(0.1, 0.9))
            return cp.suppfunc(y, [cone, cp.exp(y[2]) <= 2, y[2] >= -1])(a((3,)))

        return self.one_of(
            {
                "huber_scaled": lambda: cp.huber(a(), self.data((), True), self.positive(())),
                "cvar_axis": lambda: self.reduced(cp.cvar, a(), self.pick([0.3, 0.5, 0.9])),
                "norm_axes": lambda: cp.norm(
                    a((2, 2, 3)), self.pick([1, 2, "inf", "fro", "nuc"]), axes, self.chance(0.4)
                ),
                "block": lambda: cp.abs(cp.block([[e := a(), self.data(e.shape)], [-e, e]])),
                "suppfunc_power": support,
            }
        )

    def rotated_cone(self):
        self.tags.add("RSOC")
        X = self.pick([self.matrix(), self.affine((3,))])
        axis = self.pick([0, 1]) if X.ndim == 2 else 0
        u = self.positive((squares := (at(X) ** 2).sum(axis)).shape)
        t, least = self.affine(u.shape), squares / (2 * at(u))
        return cp.RSOC(t + (least + self.rng.uniform(0.05, 1, u.shape) - at(t)), u, X, axis)


def at(e):
    """The value of an expression, dense and of its shape."""
    value = e.value.toarray() if sp.issparse(e.value) else np.asarray(e.value)
    return value.reshape(e.shape)


def model(seed, tags=None):
    """Return the problem of this seed; the set `tags` gets the names of what it uses."""
    d = Draw(seed)
    objective = sum(d.summand() for _ in range(d.pick([1, 1, 2, 3])))
    constraints = [d.constraint() for _ in range(d.pick([0, 1, 1, 2, 3]))]
    if IS_NEW_CVXPY and seed % 7 == 2:  # the other seeds give the same model in every version
        objective += cp.sum(d.attempt(d.new_convex))
        constraints += [d.rotated_cone() for _ in range(d.pick([0, 1]))]
    if d.chance(0.5):
        objective += cp.sum(cp.multiply(d.normal(*(e := d.affine()).shape), e))
    for v in d.variables if d.chance(0.92) else []:  # what keeps it bounded
        if d.chance(0.5):
            constraints.append(cp.abs(v) <= 6)
        else:
            objective += d.rng.uniform(0.1, 1) * cp.sum_squares(v - d.normal(*v.shape))
    if d.chance(0.06):
        d.tags.add("clash")
        e = d.affine()
        constraints += [cp.sum_squares(e - at(e)) <= 1, cp.sum(e - at(e)) >= 1.2 * e.size**0.5]
    if d.chance(0.03):
        d.tags.add("ray")
        t = cp.Variable(2)
        objective, constraints = objective - t[0], [*constraints, cp.abs(t[0]) <= t[1] + 1]
    if tags is not None:
        tags |= d.tags
    return cp.Problem(
        cp.Maximize(3 - objective) if d.chance(0.3) else cp.Minimize(objective), constraints
    )


def move_parameters(problem, seed):
    """Change every parameter by some 10%, and now and then make an entry zero."""
    rng = np.random.default_rng([seed, 1])
    for p in problem.parameters():
        p.value = (
            p.value * rng.uniform(0.9, 1.1, p.shape) * (rng.random(p.shape) > 0.1 * bool(p.shape))
        )
