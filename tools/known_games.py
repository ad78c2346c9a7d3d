"""Published games with known answers, written as a user would. Scalar ones take `xp`: TensorFlow or NumPy."""

import functools
import math

import numpy as np
import tensorflow as tf

import sisams_tf as st

UNIT, SIGNED, ANGLE = st.Box(0, 1), st.Box(-1, 1), st.Box(-math.pi, math.pi)


def _zero_sum(payoff):
    return lambda xp, x, y: (payoff(xp, x, y), -payoff(xp, x, y))


def _stein_3_10(xp, x, y, z):
    g = 1 + 2 * x + 3 * x**2
    return g * (1 + 2 * y * z + 3 * y**2 * z**2), 6 + g * (1 + 2 * y + 3 * z**2), -g * (z + 2 * y * z + 3 * y * z**2)


def _hotelling(xp, *sites):
    shares = []
    for own in sites:
        left, right, tied = 0 * own, 1 + 0 * own, 0
        for other in sites:
            side, middle = xp.sign(other - own), (own + other) / 2
            left = xp.maximum(left, xp.where(side < 0, middle, 0 * middle))
            right = xp.minimum(right, xp.where(side > 0, middle, 1 + 0 * middle))
            tied = tied + 1 - abs(side)
        shares.append((right - left) / tied)
    return shares


def _wins(xp, own, other):
    return (1 + xp.sign(own - other)) / 2


def _all_pay_of_three(xp, *bids):
    def share(own, first, second):
        tied = 3 - abs(xp.sign(own - first)) - abs(xp.sign(own - second))
        return xp.minimum(1 + xp.sign(own - xp.maximum(first, second)), 1) / tied

    return [share(*bids[seat:], *bids[:seat]) - own for seat, own in enumerate(bids)]


def _dispatch(xp, x, y):
    """Two plants of 100 units bid to meet a demand of 170, and are paid their bids. A unit costs them 12 and 11."""
    return (x - 12) * (70 + 30 * _wins(xp, y, x)), (y - 11) * (70 + 30 * _wins(xp, x, y))


FORMULAS = {
    "parrilo_3_1": ([SIGNED] * 2, _zero_sum(lambda xp, x, y: 2 * x * y**2 - x**2 - y)),
    "parrilo_3_2": ([SIGNED] * 2, _zero_sum(lambda xp, x, y: 5 * x * y - 2 * x**2 - 2 * x * y**2 - y)),
    "stein_2_4": ([ANGLE] * 2, lambda xp, x, y: (xp.cos(x - y), xp.cos(x - y - 0.5))),
    "stein_3_10": ([SIGNED] * 3, _stein_3_10),
    "torus": ([ANGLE] * 2, lambda xp, x, y: (xp.cos(x) - xp.cos(x - y), 1.5 * xp.cos(y - math.pi / 8) - xp.cos(y - x))),
    "dresher": ([UNIT] * 2, _zero_sum(lambda xp, x, y: abs(x - y) * (1 - abs(x - y)))),
    "silent_duel": ([UNIT] * 2, _zero_sum(lambda xp, x, y: x - y + x * y * xp.sign(y - x))),
    "hard_all_pay": ([UNIT] * 2, lambda xp, x, y: (_wins(xp, x, y) - x, _wins(xp, y, x) - y)),
    "uneven_all_pay": ([UNIT] * 2, lambda xp, x, y: (_wins(xp, x, y) - x, 0.6 * _wins(xp, y, x) - y)),
    "hard_all_pay_3": ([UNIT] * 3, _all_pay_of_three),
    "dispatch": ([st.Box(0, 20)] * 2, _dispatch),
    "hotelling": ([UNIT] * 3, _hotelling),
    "war_of_attrition": (
        [st.Box(0, math.inf)] * 2,
        lambda xp, x, y: (_wins(xp, x, y) - xp.minimum(x, y), _wins(xp, y, x) - xp.minimum(x, y)),
    ),
    "sion_wolfe": ([UNIT] * 2, _zero_sum(lambda xp, x, y: xp.sign(y - x) * xp.sign(y - x - 0.5))),
}


def game(name, **options):
    spaces, formula = FORMULAS[name]
    return st.Game(spaces, lambda *actions: formula(tf, *actions), **options)


shared = functools.cache(game)
"""The same object for the same name, which keeps its compiled code."""


def numpy_utility(name):
    return lambda *actions: FORMULAS[name][1](np, *actions)


def win(lead):
    """The chance of winning, with a tie split."""
    return (1 + tf.sign(lead)) / 2


def mirrored(space, payoff, **options):
    """Two players who each get `payoff(own, other)`."""
    return st.Game([space] * 2, lambda x, y: (payoff(x, y), payoff(y, x)), **options)


def actions_of(solution):
    """Every player's atoms, in one flat array."""
    return np.concatenate([strategy.actions.ravel() for strategy in solution.strategies])


def nie_yang_zhou():
    return st.Game.zero_sum([st.Ball(3)] * 2, lambda x, y: tf.reduce_sum(x - x**2 * y * [1, 2, 3], axis=-1))


def cournot(firms, space=UNIT, costs=None):
    def profits(*amounts):
        price = 1 - sum(amounts)
        return [own * (price if costs is None else price - costs[i]) for i, own in enumerate(amounts)]

    return st.Game([space] * firms, profits)


def cournot_answer(costs):
    """With costs in rising order, the first k firms produce, for the largest k that leaves each a margin."""
    prices = (1 + np.cumsum(costs)) / np.arange(2, len(costs) + 2)
    return np.maximum(prices[prices > costs][-1] - costs, 0)


def tullock(players):
    def payoffs(*efforts):
        total = sum(efforts)
        return [own / total - own for own in efforts]

    return st.Game([UNIT] * players, payoffs)


@functools.cache
def random_game(kind, players, seed):
    """A game with normal coefficients on products of powers or of harmonics, and its utility in NumPy."""
    terms = 5 if (kind, players) == ("fourier", 2) else 4 if players == 2 else 3
    coefficients = np.random.default_rng(seed).normal(size=[players] + [terms] * players)

    def basis(xp, action):
        if kind == "polynomial":
            return [1, action, action**2, action**3][:terms]
        return [1, xp.cos(action), xp.sin(action), xp.cos(2 * action), xp.sin(2 * action)][:terms]

    def formula(xp, *actions):
        # Coefficients stay on trailing axes, and each action's basis uses one of them up, the last player's first.
        table = coefficients
        for seat in reversed(range(players)):
            action = xp.reshape(actions[seat], [*actions[seat].shape, *[1] * (seat + 1)])
            table = sum(term * table[..., k] for k, term in enumerate(basis(xp, action)))
        return [table[..., player] for player in range(players)]

    space = SIGNED if kind == "polynomial" else ANGLE
    return st.Game([space] * players, lambda *a: formula(tf, *a)), lambda *a: formula(np, *a)
