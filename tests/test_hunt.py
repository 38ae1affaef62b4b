"""A quick seeded sample of what `python -m tests.hunt` runs."""

import pytest

import psplit as ps
from tests import catalogue

hypothesis = pytest.importorskip("hypothesis")
random_problems = pytest.importorskip("tests.random_problems")
hunt = pytest.importorskip("tests.hunt")
mixed = pytest.importorskip("tests.mixed_fits")

quick = hypothesis.settings(max_examples=150, derandomize=True, deadline=None, database=None)


@quick
@hypothesis.given(random_problems.recipes)
def test_no_status_is_false(recipe):
    case = random_problems.Case(recipe)
    answer = case.clarabel()
    for options in ({"threads": 1}, {"threads": 2}, {"reverse": True}):
        result = case.solve(**options)
        if "reverse" in options:
            result.duals.reverse()
        assert not case.grade(result, answer).startswith("false")


@pytest.mark.filterwarnings("ignore::psplit.ConvergenceWarning")
@pytest.mark.parametrize("name", catalogue.ALL)
def test_threads_change_no_bit(name, rng):
    """The maps and the vectors are long enough to be shared out."""
    n, term = 2**15, catalogue.ALL[name](rng, 144, 1)[0]
    loss = ps.Huber(rng.standard_normal(n), 1.0) + ps.Box(-1, 2)
    problem = loss + term @ (rng.standard_normal((144, n)) / n**0.5)
    one, two = (ps.solve(problem, threads=threads, max_iter=20) for threads in (1, 2))
    assert (one.status, one.x.tobytes()) == (two.status, two.x.tobytes())


SAMPLES = {  # the seeds, the trials that must be solved, and those that may be left unsolved
    "random": (200, 180, 2),
    "rewritten": (180, 165, 3),
    "planted": (120, 116, 4),
    "raw": (50, 49, 1),
    "tall": (25, 25, 0),
    "slacks": (100, 98, 0),
    "stacks": (50, 1950, 0),
    "accounts": (18, 100, 0),
    "sharded": (20, 15, 5),  # three are beyond the condition that a Gram matrix can hold
    "cvxpy": (160, 130, 1),
    "cones": (60, 55, 0),
}


@pytest.mark.parametrize("family", hunt.FAMILIES)
def test_a_sample_is_solved_and_nothing_is_false(family):
    count, least, most = SAMPLES[family]
    trials = [trial for seed in range(count) for trial in hunt.trials(family, seed, 2)]
    assert not [trial for trial in trials if trial.verdict in ("false", "raised")]
    verdicts = [trial.verdict for trial in trials]
    assert verdicts.count("solved") >= least
    assert verdicts.count("unsolved") <= most


@pytest.mark.parametrize("seed", range(30))
def test_mixed_problems(seed):
    twin = mixed.generate(seed, sizes=(12, 40))
    assert twin.grade(ps.solve(twin.problem())) in ("solved", "unknown")


def test_a_runaway_point_is_not_solved():
    """Far enough along its ray, rounding hides the slope of this unbounded problem."""
    names = ("linear", "support_function", "second_order_cone", "quadratic")
    terms = tuple(zip(names, (None, None, "single", "operator"), strict=True))
    case = random_problems.Case(random_problems.Recipe(terms, 16, "dependent", 1, 1, 4081))
    assert case.clarabel()[0] == "unbounded"
    assert not case.solve().success


def test_a_fall_from_a_vast_value_is_no_ray():
    assert hunt.trial("planted", 61539, time_limit=1).verdict in ("solved", "unsolved")


@pytest.mark.parametrize("seed", [6178, 6852, 8391])
def test_an_optimum_of_zero_has_right_duals(seed):
    assert hunt.trial("random", seed).grade == "solved"


@pytest.mark.parametrize("seed", [6294, 6418, 6467, 6981])
def test_constraints_with_no_point_strictly_inside(seed):
    assert hunt.trial("random", seed).grade == "solved"


def test_a_fall_that_ends_is_no_ray():
    assert hunt.trial("random", 8750).grade == "solved"


def test_a_projection_that_cancels_is_not_trusted():
    assert hunt.trial("planted", 103086, time_limit=1).verdict in ("solved", "unsolved")


def test_a_point_far_along_a_ray_does_not_pass_for_feasible():
    assert not hunt.trial("random", 501617).grade.startswith("false")


def test_a_proof_waits_for_duals_that_are_subgradients():
    assert hunt.trial("random", 500711).grade == "solved"


@pytest.mark.parametrize("seed", [500112, 500175])
def test_an_active_set_that_starts_singular(seed):
    assert hunt.trial("raw", seed).grade == "solved"


def test_a_clash_is_not_solved_by_an_x_so_large_that_rounding_hides_it():
    assert hunt.trial("random", 900037, time_limit=2).verdict == "solved"


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("planted", 602431),  # a user's duals pass their kinks in the model of an estimate
        ("planted", 2003037),  # a bound at a level of 1e7
        ("planted", 2004556),  # gradients whose rounding hides a ray
        ("planted", 2009172),  # the signs of a simplex
        ("random", 2001018),  # a clash that x runs away from
        ("random", 2009543),  # a cone with no point strictly inside
        ("tall", 2000475),  # a null space
        ("stacks", 2004754),  # an optimum of zero, which rounding undercuts
        ("cvxpy", 2007431),  # a ray that was followed only from a tiny x
        ("cvxpy", 2008835),  # duals of symmetry, which hid a remainder
        ("cvxpy", 2014718),  # an estimate on the way to infinity
        ("cvxpy", 5003692),  # an optimum of zero, sized by entries that have run away
        ("cvxpy", 5000370),  # a sparse constant that is broadcast
        ("cvxpy", 6003355),  # a cone that holds where its atom, at a domain's edge, does not
        ("planted", 6001119),  # an estimate far above an earlier point
        ("planted", 7010054),  # an estimate with large residuals
        ("planted", 6007561),  # rounding inside a conjugate
        ("random", 6005860),  # duals that cancel, but are no subgradients
        ("random", 6008552),  # duals outside their domain
        ("random", 8001277),  # a vast dual on an empty row, beside which the others seem to cancel
        ("planted", 8007878),  # an overflow while a method starts, inside a reduction
        ("planted", 9007435),  # an estimate below the bound
        ("cvxpy", 10016068),  # a ray whose fall is lost in the rounding of its cone
        ("cvxpy", 10003731),  # a perspective of a variable at its bound
        ("cvxpy", 11002177),  # an atom that has no value at the edge of its domain
        ("cvxpy", 11011642),  # a slope that passed for rounding beside a vast dual on another bound
        ("planted", 11009580),  # rounding in the basis of an affine set
        ("cvxpy", 12009884),  # a certificate that is only the rounding of duals that are gone
        ("cvxpy", 12010199),  # and one that is the rounding of a cone's offset
        ("rewritten", 12002083),  # a clash that is small beside a far start, where a loss is flat
        ("planted", 13007769),  # a logistic loss that passed for zero, far from the origin
        ("planted", 13004634),  # an estimate of a second solve, above a point of the first
        ("cvxpy", 7001296),  # a ball that seems to hold beside an x that has run away
        ("cvxpy", 2002533),  # parts that cancel only since x has run away
        ("cvxpy", 14016576),  # the same, with no better point on the way
    ],
)
def test_statuses_that_were_false(family, seed):
    graded = {trial.verdict for trial in hunt.trials(family, seed, 1)} - {"unknown"}
    assert graded
    assert graded <= {"solved", "unsolved"}


def test_a_shard_that_has_overflowed_still_steps():
    """Its separation is NaN, which also marks a shard that is busy and so is not asked."""
    assert hunt.trial("sharded", 9500024, time_limit=30).verdict in ("solved", "unsolved")
