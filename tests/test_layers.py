"""The layers for PyTorch and JAX, held to those libraries' own checks, and to `Parametric`."""

import copy
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psplit as ps

R = np.random.default_rng(0)
N, K = 6, 4
ROOT, MEANS = R.standard_normal((8, N)), R.standard_normal((K, N))
HELD, G = R.dirichlet(np.ones(N), K), R.standard_normal((K, N))


def portfolio(mean, held, root, fee):
    risk = ps.SquaredError() @ root
    return risk - ps.Linear(mean) + ps.AbsoluteError(held, fee) + ps.Simplex()


def robust_fit(b, radius):
    """No exact method solves this, so its answers have to be finished."""
    return ps.Huber(b, 0.5) @ ROOT + ps.GroupL2(np.arange(N) // 2, 0.3) + ps.L2Ball(radius)


CASES = {
    "portfolio": (portfolio, (MEANS[0], HELD[0], ROOT, np.array(0.2))),
    "robust fit": (robust_fit, (R.standard_normal(8), np.array(0.4))),
}


@pytest.fixture(params=["torch", "jax"])
def lib(request):
    """The same few functions from either library."""
    module = pytest.importorskip(request.param)
    if request.param == "torch":
        own, array = module.func, module.tensor

        def compiled_grad(loss, *given):
            leaves = [tensor.clone().requires_grad_() for tensor in given]
            return module.autograd.grad(module.compile(loss, backend="aot_eager")(*leaves), leaves)

    else:
        module.config.update("jax_enable_x64", True)
        own, array = module, module.numpy.asarray

        def compiled_grad(loss, *given):
            return module.jit(module.grad(loss, tuple(range(len(given)))))(*given)

    names = {name: getattr(own, name) for name in ("grad", "vmap", "jacrev", "jacfwd")}
    layer = getattr(ps, request.param).layer
    return types.SimpleNamespace(layer=layer, array=array, compiled_grad=compiled_grad, **names)


@pytest.mark.parametrize("name", CASES)
def test_gradcheck(name):
    torch = pytest.importorskip("torch")
    function, arguments = CASES[name]
    tensors = [torch.tensor(own, requires_grad=True) for own in arguments]
    assert torch.autograd.gradcheck(ps.torch.layer(function), tensors, check_forward_ad=True)


def test_gradcheck_of_a_stack():
    torch = pytest.importorskip("torch")
    layer = ps.torch.layer(portfolio)
    tensors = [torch.tensor(own, requires_grad=True) for own in (MEANS, HELD[0], ROOT)]
    assert torch.autograd.gradcheck(lambda m, h, r: layer(-2 * ps.Each(m), h, r, 0.2), tensors)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_check_grads(name, jit):
    jax = pytest.importorskip("jax")
    from jax.test_util import check_grads

    jax.config.update("jax_enable_x64", True)
    function, arguments = CASES[name]
    layer = ps.jax.layer(function)
    check_grads(jax.jit(layer) if jit else layer, arguments, order=1)


def known_gradients():
    model = ps.Parametric(portfolio)
    results = [model.solve(mean, HELD[0], ROOT, 0.2) for mean in MEANS]
    gradients = [model.vjp(result, g) for result, g in zip(results, G, strict=True)]
    return [r.x for r in results], *map(np.array, zip(*gradients, strict=True))


@pytest.mark.parametrize("way", ["vmap", "each", "jit"])
def test_a_batch_is_one_stack(way, lib, monkeypatch):
    x, d_means, _, d_roots, _ = known_gradients()
    layer, solves, solve = lib.layer(portfolio), [], ps.Parametric.solve
    monkeypatch.setattr(ps.Parametric, "solve", lambda *a, **k: solves.append(a) or solve(*a, **k))

    def solutions(means, root):
        if way == "each":
            return layer(ps.Each(means), held, root, 0.2)
        return lib.vmap(lambda mean: layer(mean, held, root, 0.2))(means)

    given, held, g = (lib.array(MEANS), lib.array(ROOT)), lib.array(HELD[0]), lib.array(G)

    def loss(*both):
        return (solutions(*both) * g).sum()

    found = lib.compiled_grad(loss, *given) if way == "jit" else lib.grad(loss, (0, 1))(*given)
    assert len(solves) == 1
    assert_allclose(solutions(*given), x, atol=1e-9)
    assert_allclose(found[0], d_means, atol=1e-8)
    assert_allclose(found[1], d_roots.sum(0), atol=1e-8)


def test_a_gradient_for_each_problem(lib):
    _, d_means, _, d_roots, _ = known_gradients()
    layer = lib.layer(portfolio)

    def gradients(mean, g):
        loss = lib.grad(lambda mean, root: (layer(mean, HELD[0], root, 0.2) * g).sum(), (0, 1))
        return loss(mean, lib.array(ROOT))

    found = lib.vmap(gradients)(lib.array(MEANS), lib.array(G))
    assert_allclose(found[0], d_means, atol=1e-8)
    assert_allclose(found[1], d_roots, atol=1e-8)


@pytest.mark.parametrize("mode", ["jacrev", "jacfwd"])
def test_jacobians_inside_and_outside_a_batch(mode, lib):
    d_means, layer = known_gradients()[1], lib.layer(portfolio)

    def solution(mean):
        return layer(mean, HELD[0], ROOT, 0.2)

    each = np.asarray(lib.vmap(getattr(lib, mode)(solution))(lib.array(MEANS)))
    whole = np.asarray(getattr(lib, mode)(lib.vmap(solution))(lib.array(MEANS)))
    assert_allclose(np.einsum("ki,kij->kj", G, each), d_means, atol=1e-8)
    assert_allclose(np.einsum("ki,kilj->lj", G, whole), d_means, atol=1e-8)


def test_batches_of_batches(lib):
    layer = lib.layer(portfolio)

    def row(held):
        return lib.vmap(lambda mean: layer(mean, held, ROOT, 0.2))(lib.array(MEANS))

    x = np.asarray(lib.vmap(row)(lib.array(HELD[:3])))
    assert_allclose(x[2, 1], ps.solve(portfolio(MEANS[1], HELD[2], ROOT, 0.2)).x, atol=1e-9)


def test_float32_stays_float32(lib):
    d_means, layer = known_gradients()[1], lib.layer(portfolio)
    mean, held, root, g = (
        lib.array(own.astype(np.float32)) for own in (MEANS[0], HELD[0], ROOT, G[0])
    )
    gradient = lib.grad(lambda mean: (layer(mean, held, root, 0.2) * g).sum())(mean)
    assert layer(mean, held, root, 0.2).dtype == gradient.dtype == mean.dtype
    assert_allclose(gradient, d_means[0], atol=1e-5)


def test_an_unsolved_problem(lib):
    layer = lib.layer(lambda cap: ps.SquaredError(MEANS[0]) + ps.Simplex() + ps.Box(0, cap))
    with pytest.raises(ValueError, match="infeasible"):
        layer(lib.array(0.1))
    with pytest.warns(ps.ConvergenceWarning, match="1 of 2"):
        x = np.asarray(lib.vmap(layer)(lib.array([0.1, 0.5])))
    assert np.isnan(x[0]).all()
    assert x[1].sum() == pytest.approx(1)


def test_second_derivatives_are_refused(lib):
    layer = lib.layer(robust_fit)
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        lib.grad(lib.grad(lambda radius: layer(np.ones(8), radius)[0]))(lib.array(0.4))


def test_a_bad_option_is_named_at_once(lib):
    with pytest.raises(TypeError, match="unknown option 'tolerance'"):
        lib.layer(portfolio, tolerance=1e-3)


def test_a_module_can_be_copied():
    torch = pytest.importorskip("torch")
    layer, given = ps.torch.layer(portfolio), (torch.tensor(MEANS[0]), HELD[0], ROOT, 0.2)
    assert_allclose(layer(*given), copy.deepcopy(layer)(*given), atol=1e-12)
