"""The scheduler, the incumbent and the check schedule, each alone and with scripted methods."""

import itertools
import math
import time

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import psplit as ps
from psplit import _core

TOL, STEP = 1e-6, 2000.0  # a step is a little more work than a pass over the scripted problem


def linear(rate):
    return lambda k, x: (STEP, rate**k)


def finishes(k, x):
    return STEP, 0.0


def row(name, price, script, asked=0.0):
    return name, price, asked, script


def schedule(*rows, best=None, winner="", most=10**5):
    """Return each turn as a name and a count of steps."""
    names = _core.schedule(rows, TOL, most, best, winner)
    return [(name, len(list(steps))) for name, steps in itertools.groupby(names)]


def test_the_cheapest_row_goes_first():
    rows = row("dear", 1e6, finishes), row("unfit", math.inf, finishes), row("cheap", 1e5, finishes)
    assert schedule(*rows) == [("cheap", 1)]


def test_a_row_that_asks_more_than_it_listed_is_passed_over():
    assert schedule(row("a", 1e6, finishes), row("b", 1e5, finishes, asked=1e8)) == [("a", 1)]


def test_a_fast_method_is_left_to_finish():
    assert schedule(row("fast", 1e5, linear(0.9)), row("sure", 1e6, finishes)) == [("fast", 132)]


@pytest.mark.parametrize("price", [2e5, 1e6, 1e8])
@pytest.mark.parametrize("rate", [0.99999, 1.0])
def test_a_slow_method_makes_way_before_it_has_cost_more_than_the_next(rate, price):
    (first, steps), second = schedule(row("slow", 1e5, linear(rate)), row("sure", price, finishes))
    assert (first, second) == ("slow", ("sure", 1))
    assert steps * STEP <= price


def test_a_rate_that_only_promises_is_believed_up_to_the_next_price():
    def promising(k, x):
        return STEP, TOL * (1 + 1e3 / k**2)

    (_, steps), second = schedule(row("a", 1e5, promising), row("sure", 1e6, finishes))
    assert second == ("sure", 1)
    assert steps * STEP <= 1e6 + STEP


def test_the_next_method_starts_where_the_last_stood():
    starts = []

    def notes(k, x):
        starts.append(x)
        return STEP, 0.0

    (_, steps), _ = schedule(row("slow", 1e5, linear(1.0)), row("sure", 1e6, notes))
    assert starts == [steps]


@pytest.mark.parametrize("failure", [-0.5, math.nan, math.inf])
def test_an_earlier_row_takes_over_from_the_best_point_when_the_last_fails(failure):
    starts = []

    def notes(k, x):
        starts.append(x)
        return STEP, 0.0

    def fails(k, x):
        return STEP, 0.5**k if k < 4 else failure

    turns = schedule(row("first", 1e6, notes), row("last", 1e5, fails), best=-7.0)
    assert [name for name, _ in turns] == ["last", "first"]
    assert starts == [-7.0]


def test_it_ends_when_every_method_diverges():
    calls = []

    def diverges(k, x):
        calls.append(k)
        return STEP, math.nan

    schedule(row("a", 1e5, diverges), row("b", 1e6, diverges))
    assert calls == [1, 1]


def test_a_warm_start_goes_back_to_the_method_that_won():
    rows = row("lost", 1e5, finishes), row("won", 2e5, finishes)
    assert schedule(*rows) == [("lost", 1)]
    assert schedule(*rows, winner="won") == [("won", 1)]


def offer(incumbent, label, objective, bound=-math.inf, violation=0.0, residual=TOL, n=1):
    incumbent.offer(np.full(n, float(label)), objective, bound, violation, residual)


@pytest.fixture
def incumbent():
    return _core.Incumbent(TOL, math.inf)


def test_the_best_point_and_the_best_bound_are_kept_apart(incumbent):
    offer(incumbent, 1, 5.0, bound=1.0)
    offer(incumbent, 2, 4.0, bound=0.0)
    offer(incumbent, 3, 6.0, bound=2.0)
    offer(incumbent, 4, 3.0, violation=0.5)
    assert (incumbent.x[0], incumbent.lower_bound, incumbent.is_solved) == (2, 2.0, False)


@pytest.mark.parametrize("n", [1, 200_000])
def test_a_proven_answer_outlasts_worse_points(incumbent, n):
    offer(incumbent, 1, 1.0, bound=1 - TOL, n=n)
    offer(incumbent, 2, 2.0, n=n)
    offer(incumbent, 3, math.nan, violation=math.nan, residual=math.nan, n=n)
    assert (incumbent.x[0], incumbent.x.size, incumbent.is_solved) == (1, n, True)


def test_an_answer_falls_with_the_bound_that_it_rested_on(incumbent):
    offer(incumbent, 1, 1.0, bound=1 - TOL)
    assert incumbent.is_solved
    offer(incumbent, 2, 0.9)
    assert (incumbent.x[0], incumbent.lower_bound, incumbent.is_solved) == (2, -math.inf, False)


def test_an_earlier_feasible_point_refutes_a_later_proof(incumbent):
    offer(incumbent, 1, 1.0)
    offer(incumbent, 2, 5.0, bound=5 - TOL)
    assert (incumbent.x[0], incumbent.lower_bound, incumbent.is_solved) == (1, -np.inf, False)


def test_a_point_that_breaks_a_constraint_refutes_nothing(incumbent):
    offer(incumbent, 1, 1.0, bound=1 - TOL)
    offer(incumbent, 2, 0.9, violation=1e-3)
    assert (incumbent.x[0], incumbent.lower_bound, incumbent.is_solved) == (1, 1 - TOL, True)


def checks(residual, steps, shortfall):
    """Return the steps at which checks fall, and the work that their repairs were granted."""
    plan, due, granted = _core.CheckSchedule(1e6), [], 0.0
    plan.aim_at(TOL)
    for k in range(1, steps + 1):
        if plan.is_due(residual(k), k, k * 1e6):
            effort = plan.repair_effort(k * 1e6)
            plan.record(residual(k), k, k * 1e6, shortfall, effort)
            due.append(k)
            granted += effort
    return due, granted


def test_a_check_falls_on_the_step_that_meets_the_target():
    assert checks(lambda k: 0.2**k, 9, 1.0)[0] == [9]


def test_checks_of_a_slow_solve_thin_out_but_go_on():
    due, _ = checks(lambda k: 1.0, 10_000, 1e6)
    assert len(due) <= 12
    assert due[-1] >= 5000


def test_checks_and_repairs_keep_to_their_shares_when_the_residual_misleads():
    due, granted = checks(lambda k: 0.0, 10_000, 2.0)
    assert 3 * len(due) <= 0.55 * 10_000  # a check is three passes
    assert 0.5e10 <= granted <= 1.01e10


class Counted(LinearOperator):
    """A matrix known only by its products, each of which takes `nap` seconds."""

    def __init__(self, matrix):
        super().__init__(float, matrix.shape)
        self.matrix, self.products, self.nap = matrix, 0, 0.0

    def _matvec(self, v):
        self.products += 1
        time.sleep(self.nap)
        return self.matrix @ v

    def _rmatvec(self, v):
        self.products += 1
        time.sleep(self.nap)
        return self.matrix.T @ v


def test_the_time_limit_holds_in_the_last_repair_of_the_duals(rng):
    A = Counted(
        rng.standard_normal((400, 200)) * np.geomspace(1, 1e-3, 200) @ rng.random((200, 200))
    )
    problem = ps.AbsoluteError(rng.standard_normal(400)) @ A

    def products_after_the_last_step(nap, **options):
        def slow_down(info):
            if info.iteration == 3:
                A.nap, A.products = nap, 0

        ps.solve(problem, max_iter=3, callback=slow_down, disable="polish", warn=False, **options)
        A.nap = 0.0
        return A.products

    assert products_after_the_last_step(0.0) > 100
    assert products_after_the_last_step(0.05, time_limit=0.5) < 40


def test_a_path_keeps_its_factor(rng):
    D, b = Counted(rng.standard_normal((600, 150))), rng.standard_normal(600)
    problems = [ps.AbsoluteError(b) @ D + ps.L1(weight) for weight in np.geomspace(20, 10, 8)]
    result = None
    for problem in problems:
        result = ps.solve(problem, warm_start=result)
    apart, D.products = D.products, 0
    assert all(result.success for result in ps.solve_path(problems))
    # A factor is made from the entries, which take a product for each column.
    assert D.products <= apart - 6 * 150
