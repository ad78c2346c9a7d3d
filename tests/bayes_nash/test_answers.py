"""Compares Bayes-Nash equilibria with closed forms and published values."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import sisams_tf as st
from tests.bayes_nash.games import inspection, known_solution
from tools.bayesian_games import KNOWN_EQUILIBRIA, UNIFORM, auction, cournot, entry

VALUES = np.linspace(0, 1, 21)


def solved(game, **settings):
    solution = st.solve(game, **settings)
    assert solution.converged, solution
    return solution


def first_price(a, b, types):
    wins = np.heaviside(a - b, 0.5)
    return wins * (types[0] - a), (1 - wins) * (types[1] - b)


@pytest.mark.parametrize("name", KNOWN_EQUILIBRIA)
def test_a_known_equilibrium_is_found(name):
    solution, known = known_solution(name), KNOWN_EQUILIBRIA[name]
    assert solution.converged and known.distance(solution) <= known.accuracy


def test_a_second_price_auction_has_no_regret():
    solution = known_solution("second price")
    assert solution.worst_type_regrets.max() < 1e-13 and solution.values == pytest.approx(1 / 6)


def test_revenue_and_efficiency_are_the_published_ones():
    def outcomes(a, b, types):
        return max(a, b), (a > b) == (types[0] > types[1])

    revenue, efficiency = known_solution("first price, values up to 1 and 2").expect(outcomes)
    # The weak bidder with the value v ties with the strong one whose value is v / sqrt(1 - 3 v^2 / 4).
    inefficiency, _ = integrate.quad(lambda v: (v / math.sqrt(1 - 0.75 * v**2) - v) / 2, 0, 1)
    assert revenue == pytest.approx(0.4590051, abs=2e-7) and efficiency == pytest.approx(1 - inefficiency, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_and_infinite_bounds_change_nothing(unit):
    game = st.Game([(0, math.inf)] * 2, first_price, types=[stats.uniform(unit, unit)] * 2)
    np.testing.assert_allclose(solved(game).strategies[0](unit * (1 + VALUES)) / unit, 1 + VALUES / 2, atol=1e-6)


def test_unbounded_values():
    values = np.array([0.1, 1, 3, 8])
    bids = solved(auction(values=[stats.expon()] * 2, highest_bid=100)).strategies[0](values)
    # Only one value in 3,000 is above 8, and such rare types are solved less accurately.
    assert (np.abs(bids - 1 + values / np.expm1(values)) < [1e-5, 1e-5, 1e-5, 1e-3]).all()


def test_a_symmetric_utility_may_return_one_payoff_and_be_a_black_box():
    def own_payoff(bid, rival_bid, types):
        return types[0] - bid if bid > rival_bid else 0.0

    game = st.Game([(0, 1)] * 2, own_payoff, types=[UNIFORM] * 2, symmetric=True, black_box=True)
    np.testing.assert_allclose(solved(game).strategies[1](VALUES), VALUES / 2, atol=1e-6)


@pytest.mark.parametrize("reserve", [0.02, 0.97])
def test_a_threshold_that_the_grid_is_too_coarse_to_see_is_found(reserve):
    assert solved(auction(reserve=reserve)).strategies[0].thresholds == pytest.approx([reserve], abs=1e-4)


def test_firms_with_high_costs_pool_at_an_output_of_zero():
    # A firm produces (100 - mean - cost) / 2 if that is positive, and the mean output follows from it.
    mean = optimize.brentq(lambda mean: (60 - mean) ** 2 / 4 / 80 - mean, 0, 60)
    costs = np.linspace(40, 120, 17)
    outputs = solved(cournot(*[stats.uniform(40, 80)] * 2)).strategies[0](costs)
    np.testing.assert_allclose(outputs, np.maximum(100 - mean - costs, 0) / 2, atol=1e-6)


def test_finite_actions_give_a_threshold_to_rounding():
    policy = solved(entry(stats.powerlaw(2))).strategies[0]
    assert policy.thresholds == pytest.approx([(math.sqrt(5) - 1) / 2], abs=1e-11)  # The root of c = 1 - c^2.
    assert policy.given(0.6).labels == ["in"] and policy.given(0.62).labels == ["out"]


def test_an_equilibrium_need_not_be_monotone():
    def payoffs(a, b, types):
        return -((a - np.sin(6 * types[0]) - b / 2) ** 2), -((b - types[1]) ** 2)

    policy = solved(st.Game([(-5, 5)] * 2, payoffs, types=[UNIFORM] * 2)).strategies[0]
    np.testing.assert_allclose(policy(VALUES), np.sin(6 * VALUES) + 0.25, atol=1e-5)


def test_a_vector_action_on_a_simplex():
    def payoff(shares, types):
        return -np.sum((shares - np.array([types[0], 0.5, 0.2])) ** 2)

    policy = solved(st.Game([st.Simplex(3)], payoff, types=[stats.uniform(0, 2)])).strategies[0]
    np.testing.assert_allclose(policy([0.3, 1.1, 2]), [[0.3, 0.5, 0.2], [0.8, 0.2, 0], [1, 0, 0]], atol=1e-5)


def test_a_global_game_has_the_threshold_of_bayes_rule():
    def payoffs(a, b, state):
        return a * (state + b - 1), b * (state + a - 1)

    def gain_at_threshold(signal):
        mean, variance = (0.3 * 0.09 + signal) / 1.09, 0.09 / 1.09
        return mean - 1 + stats.norm.sf(signal, mean, math.sqrt(variance + 0.09))

    game = st.Game([st.Choice([0, 1])] * 2, payoffs, state=stats.norm(0.3, 1), types=lambda s: [stats.norm(s, 0.3)] * 2)
    assert solved(game).strategies[0].thresholds == pytest.approx([optimize.brentq(gain_at_threshold, 0, 1)], abs=1e-5)


def test_an_uninformed_bidder_mixes_against_an_informed_one():
    def payoffs(a, b, types):
        return first_price(a, b, [types[0]] * 2)

    informed, uninformed = solved(st.Game([(0, 1)] * 2, payoffs, types=[UNIFORM, None])).strategies
    np.testing.assert_allclose(informed(VALUES), VALUES / 2, atol=1e-6)
    assert stats.kstest(uninformed.sample(20_000, seed=0), stats.uniform(0, 0.5).cdf).pvalue > 1e-6


def test_types_that_do_not_matter_do_the_mixing():
    game = st.Game.zero_sum(
        [st.Choice([0, 1])] * 2, lambda a, b, types: [[2, -1], [-1, 1]][a][b], types=[UNIFORM, stats.norm()]
    )
    assert solved(game).expect(lambda a, b: (a, b)) == pytest.approx([0.6, 0.6])


def test_a_payoff_may_jump_in_the_type_itself():
    game = st.Game([(0, 100)], lambda a, types: -((a - (50 if types[0] > 0.9999 else types[0])) ** 2), types=[UNIFORM])
    assert solved(game).strategies[0]([0.9998, 0.99995]) == pytest.approx([0.9998, 50])


def test_a_symmetric_payoff_of_vector_actions_is_not_taken_for_two_payoffs():
    game = st.Game(
        [st.Box([0, 0], [1, 1])] * 2, lambda a, b, types: a[0] * types[0], types=[UNIFORM] * 2, symmetric=True
    )
    assert st.evaluate(game, [[0.1, 0.2], [1, 0.9]]).values == pytest.approx([0.05, 0.5])


def test_finite_types_mix_and_are_proved():
    solution = solved(inspection())
    firm, inspector = solution.strategies
    # The inspector is indifferent if a quarter of all firms cheat, and a sloppy firm if 2 in 5 are inspected.
    assert firm.given("honest").labels == ["comply"] and firm("sloppy") == pytest.approx(0.25 / 0.4)
    assert solution.proved and inspector.probabilities == pytest.approx([0.6, 0.4])


def test_finite_types_in_an_auction_have_a_density():
    policy = solved(auction(values=[{1: 0.5, 2: 0.5}] * 2)).strategies[0]
    assert policy([1, 2]) == pytest.approx([1, 2 - math.log(2)], abs=1e-5)
    assert stats.kstest(policy.sample([2] * 20_000, seed=0), lambda bid: (bid - 1) / (2 - bid)).pvalue > 1e-6


def test_finite_types_are_correlated_through_a_finite_state():
    def payoffs(a, b, state):
        return -((a - (state == "high")) ** 2), -((b - a) ** 2)

    def signals(state):
        return [{"good": 0.8, "bad": 0.2} if state == "high" else {"good": 0.2, "bad": 0.8}] * 2

    first, second = solved(st.Game([(0, 1)] * 2, payoffs, state={"high": 0.5, "low": 0.5}, types=signals)).strategies
    assert first("good") == pytest.approx(0.8) and second("good") == pytest.approx(0.68 * 0.8 + 0.32 * 0.2)


def test_a_shared_constraint_holds_for_every_profile_of_types():
    capacity = st.Constraint(lambda x, y: x + y, at_most=50)
    solution = solved(cournot(*[{10: 0.5, 30: 0.5}] * 2, constraints=[capacity]))
    # The cheap type is capped at 25. The other solves 70 - 2 q - (25 + q) / 2 = 0.
    assert solution.strategies[0]([10, 30]) == pytest.approx([25, 23])
    assert solution.multipliers[0] == pytest.approx([32, 0, 0, 0]) and solution.binding[0]["types"] == [10, 10]


def test_a_discrete_distribution_of_scipys_gives_finite_types():
    policy = solved(cournot(*[stats.randint(19, 22)] * 2)).strategies[0]
    assert policy.types == [19, 20, 21] and policy(19) == pytest.approx((81 - 80 / 3) / 2)
