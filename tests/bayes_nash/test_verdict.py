"""Tests that the regrets in a game with private types are not understated, against a Monte Carlo judge."""

import numpy as np
import pytest
from scipy import stats

import sisams_tf as st
from sisams_tf.runs.api import check_strategies
from sisams_tf.solver.settings import Settings
from tests.bayes_nash.games import inspection, known_solution
from tools.bayesian_games import UNIFORM, auction, cournot, local_local_global, unequal_uniform_bid


def monte_carlo_regret(payoff, own_bid, draw_rivals, top_value=1.0):
    """Returns an estimate of a lower bound on a bidder's mean regret, and its standard error.

    Each value's best bid is picked on one sample of the rivals and scored on another, so that luck cannot inflate it.
    """
    rng = np.random.default_rng(0)
    values, bids = top_value * rng.random(300), np.linspace(0, 1, 101)[:, None]
    picking, gains = draw_rivals(rng, 4000), []
    for value in values:
        best = bids[payoff(value, bids, *picking).mean(axis=1).argmax()]
        scoring = draw_rivals(rng, 20_000)
        gains.append(np.mean(payoff(value, best, *scoring) - payoff(value, own_bid(value), *scoring)))
    return np.mean(gains), stats.sem(gains)


BID_FUNCTIONS = {
    "truthful": lambda v: v,
    "shaded too far": lambda v: 0.4 * v,
    "rounded": lambda v: np.round(v / 2, 1),
    "not monotone": lambda v: 0.25 + 0.2 * np.sin(9 * v),
    "constant": lambda v: 0.2 + 0 * v,
    "equilibrium": lambda v: v / 2,
}


@pytest.mark.parametrize("name", BID_FUNCTIONS)
def test_the_regret_of_a_bidding_rule_agrees_with_monte_carlo(name):
    bid = BID_FUNCTIONS[name]
    estimate, error = monte_carlo_regret(
        lambda value, own, rival: np.heaviside(own - rival, 0.5) * (value - own),
        bid,
        lambda rng, count: [bid(rng.random(count))],
    )
    evaluation = st.evaluate(auction(), [bid] * 2)
    # The judge's bids are 0.01 apart, so it may lose that much against an atom.
    assert estimate - 4 * error <= evaluation.regrets[0] <= max(estimate, 0) + 4 * error + 0.01
    assert evaluation.worst_type_regrets[0] >= evaluation.regrets[0] and (evaluation.regrets[0] < 1e-12) == (
        name == "equilibrium"
    )


def test_a_solutions_regret_is_not_below_that_of_monte_carlo():
    solution = known_solution("first price, values up to 1 and 2")
    weak, strong = solution.strategies
    estimate, error = monte_carlo_regret(
        lambda value, own, rival: (own > rival) * (value - own), strong, lambda rng, count: [weak(rng.random(count))], 2
    )
    assert estimate - 4 * error <= solution.regrets[1] < 1e-8


def test_the_regret_of_truthful_local_bidders_agrees_with_monte_carlo():
    def payoff(value, own, other, both):
        vcg_price = np.maximum(0, both - other)
        return (own + other >= both) * (value - (both + vcg_price - np.maximum(0, both - own)) / 2)

    estimate, error = monte_carlo_regret(
        payoff, lambda v: v, lambda rng, count: [rng.random(count), 2 * rng.random(count)]
    )
    regrets = st.evaluate(local_local_global(), [lambda v: v] * 3).regrets
    assert regrets[0] == pytest.approx(estimate, abs=4 * error + 2e-4) and estimate > 10 * error and regrets[2] < 1e-6


def test_regrets_and_values_match_a_closed_form():
    evaluation = st.evaluate(auction(), [lambda v: v] * 2)  # The best bid is v / 2, and earns v^2 / 4.
    assert evaluation.regrets == pytest.approx(1 / 12, rel=1e-6) and evaluation.values == pytest.approx(0, abs=1e-12)
    assert evaluation.worst_type_regrets == pytest.approx(0.25) and evaluation.deviations[0] == pytest.approx(
        0.5, abs=1e-5
    )


def test_a_narrow_range_of_types_that_bid_badly_is_counted():
    evaluation = st.evaluate(auction(), [lambda v: 0 if 0.7003 < v < 0.7013 else v / 2, lambda v: v / 2])
    assert evaluation.regrets[0] == pytest.approx((0.7013**3 - 0.7003**3) / 6, rel=1e-3)
    assert evaluation.worst_type_regrets[0] == pytest.approx(0.7013**2 / 2, rel=1e-6)


@pytest.mark.parametrize(
    "extra",
    [lambda bid, value: 1e6 * value, lambda bid, value: -1e9 * (bid > value), lambda bid, value: -1e9 * (bid > 5)],
)
def test_payoffs_that_no_choice_would_earn_do_not_loosen_the_verdict(extra):
    def payoffs(a, b, types):
        wins = np.heaviside(a - b, 0.5)
        return wins * (types[0] - a) + extra(a, types[0]), (1 - wins) * (types[1] - b) + extra(b, types[1])

    game = st.Game([(0, 1e4)] * 2, payoffs, types=[UNIFORM] * 2)
    assert not check_strategies(game, [lambda v: 0.48 * v] * 2, Settings()).converged
    assert check_strategies(game, [lambda v: 0.5 * v] * 2, Settings()).converged


@pytest.mark.parametrize(
    ("bonus", "regret"),
    [
        (lambda bid, value: 1.0 * (0.7 <= bid <= 0.705), 1 + 0.5 - 0.7 - 1 / 6),
        (lambda bid, value: 1.0 * (abs(bid - 0.9 + value / 10) < 0.0005), 1 + 0.5 - 0.8495 - 1 / 6),
        (
            lambda bid, value: 1e3 * (bid > 0.9) * (0.3 < value < 0.3005),
            0.0005 * (1e3 + 0.30025 - 0.9 - 0.30025**2 / 2),
        ),
    ],
)
def test_a_narrow_bonus_for_one_of_two_equal_bidders_is_found(bonus, regret):
    def payoffs(a, b, types):
        wins = np.heaviside(a - b, 0.5)
        return wins * (types[0] - a), (1 - wins) * (types[1] - b) + bonus(b, types[1])

    evaluation = st.evaluate(st.Game([(0, 1)] * 2, payoffs, types=[UNIFORM] * 2), [lambda v: v / 2] * 2)
    assert evaluation.regrets == pytest.approx([0, regret], abs=1e-5)


def test_a_profile_under_which_every_action_is_a_best_response_passes():
    def payoffs(a, b, types):
        return np.heaviside(a - b, 0.5) - a, np.heaviside(b - a, 0.5) - b

    game = st.Game([(0, 1)] * 2, payoffs, types=[UNIFORM] * 2)
    assert check_strategies(game, [lambda v: v - 1e-9 * v**2] * 2, Settings()).converged
    assert not check_strategies(game, [lambda v: v - 1e-3 * v**2] * 2, Settings()).converged


def test_a_published_equilibrium_passes_and_its_players_swapped_do_not():
    game = auction(values=[UNIFORM, stats.uniform(0, 2)])
    weak, strong = unequal_uniform_bid(1, 2), unequal_uniform_bid(2, 1)
    assert st.evaluate(game, [weak, strong]).exploitability < 1e-10
    assert st.evaluate(game, [strong, lambda v: weak(v / 2)]).exploitability > 1e-3


def test_finite_types_take_a_dict_a_function_or_one_action():
    game = cournot({20: 1}, {10: 0.25, 30: 0.75})
    for strategy in {10: 20, 30: 20}, lambda cost: 20, 20:
        evaluation = st.evaluate(game, [30, strategy])  # The best outputs are 30 and 20.
        assert evaluation.regrets == pytest.approx([0, 25], abs=1e-8) and evaluation.worst_type_regrets[
            1
        ] == pytest.approx(100)
    assert st.evaluate(inspection(), [{"honest": "comply", "sloppy": "comply"}, "wait"]).regrets == pytest.approx(
        [0.8, 0]
    )


def test_a_policy_that_breaks_its_own_constraint_has_not_converged():
    space = st.Box(0, 1).subject_to(st.Constraint(lambda x: x, at_most=0.5))
    game = st.Game([space], lambda x, types: -((x - types[0]) ** 2), types=[UNIFORM])
    assert not check_strategies(game, [lambda v: v], Settings()).converged
    assert check_strategies(game, [lambda v: min(v, 0.5)], Settings()).converged


def test_a_run_that_is_cut_short_is_not_called_converged():
    solution = st.solve(auction(values=[UNIFORM, stats.uniform(0, 2)]), time_limit=0.003)
    assert not solution.converged and solution.stop_reason == "time_limit" and "NOT converged" in repr(solution)


def test_generous_bounds_do_not_excuse_a_broken_constraint():
    space = st.Box(0, 1e6).subject_to(st.Constraint(lambda x: x, at_most=0.5))
    game = st.Game([space], lambda x, types: x * types[0], types=[UNIFORM])
    assert not check_strategies(game, [lambda v: 0.55], Settings()).converged
    assert check_strategies(game, [lambda v: 0.5], Settings()).converged


def test_a_few_bad_actions_at_the_end_of_a_density_count():
    game = st.Game([(0, 1)], lambda x, types: types[0] * (x >= 3e-4), types=[{1: 0.5, 2: 0.5}])
    uniform = st.Strategy([0.5], [1], [0.5])
    assert st.evaluate(game, [{1: uniform, 2: uniform}]).regrets[0] >= 1.5 * 3e-4


def test_a_huge_payoff_from_the_type_alone_does_not_excuse_a_bad_action():
    game = st.Game([(0, 3)], lambda x, types: 1e12 * types[0] - (x - types[0]) ** 2, types=[stats.uniform(1, 1)])
    assert not check_strategies(game, [lambda v: 3 - v], Settings()).converged


def test_players_who_differ_only_at_the_played_action_get_regrets_of_their_own():
    def payoffs(x, y, types):
        return -types[0] * (x - 0.3) ** 2, -types[1] * (y - 0.3) ** 2 - (y == 0.3)

    evaluation = st.evaluate(st.Game([(0, 1)] * 2, payoffs, types=[UNIFORM] * 2), [lambda v: 0.3] * 2)
    assert evaluation.regrets == pytest.approx([0, 1], abs=1e-6)


def test_a_narrow_range_of_rival_types_with_undefined_payoffs_is_noticed():
    def payoffs(x, y, types):
        undefined_or_zero = np.sqrt(np.sign(abs(types[1] - 0.4321) - 1e-3)) - 1
        return undefined_or_zero - (x - types[0]) ** 2, -((y - types[1]) ** 2)

    game = st.Game([(0, 1)] * 2, payoffs, types=[UNIFORM] * 2)
    assert not check_strategies(game, [lambda v: v] * 2, Settings()).converged


def test_a_censored_distribution_is_refused():
    class Censored(stats.rv_continuous):
        def _cdf(self, x):
            return 0.3 + 0.7 * x

        def _ppf(self, level):
            return np.maximum(level - 0.3, 0) / 0.7

        def cdf(self, x):
            return np.where(x < 0, 0, self._cdf(np.clip(x, 0, 1)))

    with pytest.raises(st.InputError, match="gives single values a positive probability"):
        st.solve(auction(values=[Censored(a=0, b=1)()] * 2))
