"""Tests the tables of distributions, and the integrals over them, against SciPy and closed forms."""

import numpy as np
import pytest
import tensorflow_probability as tfp
from scipy import integrate, stats

import sisams_tf as st
from sisams_tf.bayes_nash.game import prior_of
from sisams_tf.private_types.policy import as_curves
from sisams_tf.private_types.quadrature import EX_ANTE, Integrator, Rows
from sisams_tf.private_types.smooth_pieces import split_into_smooth_pieces
from sisams_tf.private_types.tabulation import tabulate_fixed
from sisams_tf.private_types.user_policies import parse_policies

UNIFORM = stats.uniform(0, 1)


def integrator_of(function, strategies, **information):
    game = st.Game([(-10, 10)] * len(strategies), lambda *actions, **private: 0, **information)
    curves = list(map(as_curves, parse_policies(game.spaces, prior_of(game), strategies, is_start=False)))
    return Integrator(
        lambda batch: function(*np.broadcast_arrays(*batch))[None, ..., 0], prior_of(game), curves, np.ones(1)
    )


def interim(integrator, types, actions):
    rows = Rows(0, np.array(types, float), np.array([actions], float), np.zeros(len(types), int))
    return integrator.choose_rule(rows, max_cost=40_000, target=1e-9).means[0]


@pytest.mark.parametrize("seed", range(5))
def test_jumps_and_kinks_are_located(seed):
    rng = np.random.default_rng(seed)
    jumps, kinks = rng.uniform(0.001, 0.999, (2, 50))
    heights = 10 ** rng.uniform(-4, 1, 50)

    def functions(lines, _channels):
        return lambda x: np.sin(x) + heights[lines] * (x > jumps[lines]) + np.abs(x - kinks[lines])

    pieces = split_into_smooth_pieces(functions, 1, np.zeros(50), np.ones(50), lambda _, low, high: high - low, 1e-10)
    nodes, weights = np.polynomial.legendre.leggauss(7)
    widths = pieces.high - pieces.low
    values = functions(pieces.intervals, None)(pieces.low + (nodes[:, None] + 1) / 2 * widths)
    exact = 1 - np.cos(1) + heights * (1 - jumps) + (kinks**2 + (1 - kinks) ** 2) / 2
    np.testing.assert_allclose(np.bincount(pieces.intervals, weights @ values * widths / 2), exact, atol=1e-10)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(3, 2),
        stats.lognorm(1),
        stats.beta(0.5, 0.5),
        stats.triang(0.3),
        stats.pareto(2.5),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=False).freeze(),
    ],
)
def test_a_table_matches_scipys_cdf(distribution):
    values = distribution.ppf(np.random.default_rng(0).random(500))
    table = tabulate_fixed(distribution, "It")
    np.testing.assert_allclose(table.cdf(values, np.zeros(())), distribution.cdf(values), atol=1e-7)


@pytest.mark.parametrize(
    ("build", "reference"),
    [
        (lambda tfd: tfd.Uniform(0, 2), stats.uniform(0, 2)),
        (lambda tfd: tfd.Beta(2.0, 3.0), stats.beta(2, 3)),
        (lambda tfd: tfd.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
    ],
)
def test_a_tensorflow_distribution_is_read_in_double_precision(build, reference):
    values = reference.ppf(np.linspace(0.01, 0.99, 50))
    table = tabulate_fixed(build(tfp.distributions), "It")
    np.testing.assert_allclose(table.cdf(values, np.zeros(())), reference.cdf(values), atol=1e-9)


def test_the_second_highest_of_three_rival_bids_is_integrated_exactly():
    def wins_one_of_two_items(bid, *others):
        return 1.0 * (bid > np.sort(others[:3], axis=0)[1])

    integrator = integrator_of(wins_one_of_two_items, [0] + [lambda v: v] * 3, types=[UNIFORM] * 4)
    bids = np.array([0.001, 0.3, 0.77])
    np.testing.assert_allclose(interim(integrator, [0.5] * 3, bids), 3 * bids**2 - 2 * bids**3, atol=1e-10)


def test_a_jump_in_the_sum_of_the_rivals_actions_is_integrated_exactly():
    integrator = integrator_of(lambda a, b, c, *_: 1.0 * (b + c < a), [0] + [lambda v: v] * 2, types=[UNIFORM] * 3)
    np.testing.assert_allclose(interim(integrator, [0.5] * 2, [0.6, 1.3]), [0.18, 1 - 0.7**2 / 2], atol=1e-10)


def test_a_bump_that_is_narrower_than_a_scan_is_not_missed():
    integrator = integrator_of(lambda a, b, *_: 1.0 * (np.abs(a - b) < 0.01), [0, lambda v: v], types=[UNIFORM] * 2)
    np.testing.assert_allclose(interim(integrator, [0.5] * 4, [0.06, 0.31, 0.55, 0.8]), 0.02, atol=1e-10)


def test_the_posterior_mean_of_a_normal_state_is_that_of_bayes_rule():
    information = {"state": stats.norm(1, 2), "types": lambda state: [stats.norm(state, 0.5), None]}
    integrator = integrator_of(lambda *arguments: arguments[-1], [0, 0], **information)
    signals = np.array([-3, 0.4, 5])
    np.testing.assert_allclose(interim(integrator, signals, [0] * 3), (signals * 4 + 0.25) / 4.25, atol=1e-6)


def test_a_state_may_change_the_shape_of_a_distribution():
    information = {"state": stats.uniform(2, 2), "types": lambda state: [stats.beta(state, 2)]}
    integrator = integrator_of(lambda action, own_type, state: own_type * state, [0], **information)
    exact, _ = integrate.quad(lambda state: state**2 / (state + 2) / 2, 2, 4)
    assert integrator.choose_rule(EX_ANTE, 10**5, 1e-9).means.item() == pytest.approx(exact, abs=1e-5)
