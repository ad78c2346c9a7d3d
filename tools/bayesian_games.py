"""Games with private types whose equilibria are known, in closed form or as reference values at a few types.

`KNOWN_EQUILIBRIA` maps a name to a game and its answer. `tools/checks/private_types.py` solves them all, and the tests
solve most. Values are independent and uniform on [0, 1] unless a game says otherwise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import sisams_tf as st

UNIFORM = stats.uniform(0, 1)


def auction(bidders=2, values=None, highest_bid=2, reserve=0.0, risk_exponent=1.0, all_pay=False):
    """Returns a first-price or an all-pay auction. A winner's utility is its profit to the power `risk_exponent`."""

    def payoffs(*bids, types, reserve):
        bids, profits = np.array(bids), np.array(types) - np.array(bids)
        is_highest = bids == bids.max()
        shares = is_highest / is_highest.sum() * (bids >= reserve)
        if all_pay:
            return shares * np.array(types) - bids
        return shares * (profits if risk_exponent == 1 else np.sign(profits) * np.abs(profits) ** risk_exponent)

    types = values or [UNIFORM] * bidders
    return st.Game([(0, highest_bid)] * bidders, payoffs, types=types, parameters={"reserve": reserve})


def second_price_payoffs(*bids, types):
    *_, price, highest = sorted(bids)
    winner_count = sum(bid == highest for bid in bids)
    return [(bid == highest) * (value - price) / winner_count for bid, value in zip(bids, types, strict=True)]


def second_price(bidders=2):
    return st.Game([(0, 2)] * bidders, second_price_payoffs, types=[UNIFORM] * bidders)


def mineral_rights():
    """Three bidders in a second-price auction, whose signals are uniform between 0 and twice the common value."""

    def payoffs(*bids, state):
        return second_price_payoffs(*bids, types=[state] * 3)

    return st.Game([(0, 2)] * 3, payoffs, state=UNIFORM, types=lambda value: [stats.uniform(0, 2 * value)] * 3)


def local_local_global():
    """Two local bidders want an item each, and a global one wants both. Prices follow the nearest-VCG rule."""

    def payoffs(first, second, both, types):
        if first + second < both:
            return 0, 0, types[2] - first - second
        vcg_prices = max(0, both - second), max(0, both - first)
        surcharge = (both - sum(vcg_prices)) / 2
        return types[0] - vcg_prices[0] - surcharge, types[1] - vcg_prices[1] - surcharge, 0

    return st.Game([(0, 1), (0, 1), (0, 2)], payoffs, types=[UNIFORM, UNIFORM, stats.uniform(0, 2)])


def double_auction():
    """A buyer and a seller trade at the mean of the bid and the ask, if the bid is the higher."""

    def payoffs(bid, ask, types):
        price = (bid + ask) / 2
        return (types[0] - price, price - types[1]) if bid >= ask else (0, 0)

    return st.Game([(0, 1)] * 2, payoffs, types=[UNIFORM] * 2)


def tullock():
    """A lottery contest for a prize of 1, in which the cost of effort is uniform on [0.5, 1.5]."""

    def payoffs(x, y, types):
        share = x / (x + y) if x + y > 0 else 0.5
        return share - types[0] * x, 1 - share - types[1] * y

    return st.Game([(0, 10)] * 2, payoffs, types=[stats.uniform(0.5, 1)] * 2)


def cournot_profits(*quantities, types):
    price = 100 - sum(quantities)
    return [(price - cost) * quantity for quantity, cost in zip(quantities, types, strict=True)]


def cournot(*costs, **options):
    return st.Game([(0, 1000)] * len(costs), cournot_profits, types=list(costs), **options)


def entry(costs=UNIFORM):
    """Each of two firms earns 1 if it enters alone, and pays its private cost if it enters."""

    def payoffs(first, second, types):
        return (first == "in") * ((second == "out") - types[0]), (second == "in") * ((first == "out") - types[1])

    return st.Game([st.Choice(["out", "in"])] * 2, payoffs, types=[costs] * 2)


def unequal_uniform_bid(own_top, rival_top):
    """Returns the bid function of Griesmer, Levitan and Shubik (1967)."""
    return lambda value: value / (1 + np.sqrt(1 - (own_top**-2 - rival_top**-2) * value**2))


def sampled(function, low=0.0, high=1.0):
    """Returns a bid function's values at 101 types, as a dict."""
    return {value: function(value) for value in np.linspace(low, high, 101)}


class KnownEquilibrium(NamedTuple):
    """A function that builds a game, the first players' known actions by type, and the accuracy that is required."""

    build: Callable[[], st.Game]
    actions: list[dict[float, float]]
    accuracy: float

    def distance(self, solution):
        """Returns the largest difference between the solution's actions and the known ones."""
        pairs = zip(solution.strategies, self.actions, strict=False)
        return max(np.abs(policy(list(known)) - list(known.values())).max() for policy, known in pairs)


_LOCAL_BID = sampled(lambda value: max(0, value - 3 + math.sqrt(8)))  # Ausubel and Baranov (2020)
KNOWN_EQUILIBRIA = {
    "first price": KnownEquilibrium(auction, [sampled(lambda v: v / 2)] * 2, 1e-5),
    "first price, 5 bidders": KnownEquilibrium(lambda: auction(5), [sampled(lambda v: 0.8 * v)] * 5, 1e-4),
    "first price, values up to 1 and 2": KnownEquilibrium(
        lambda: auction(values=[UNIFORM, stats.uniform(0, 2)]),
        [sampled(unequal_uniform_bid(1, 2)), sampled(unequal_uniform_bid(2, 1), high=2)],
        1e-5,
    ),
    # Marshall, Meurer, Richard and Stromquist (1994) give the highest bid.
    "first price, a coalition of 4 against 1": KnownEquilibrium(
        lambda: auction(values=[stats.powerlaw(4), UNIFORM]), [{1: 0.63737587}] * 2, 1e-5
    ),
    "risk-averse bidders": KnownEquilibrium(lambda: auction(risk_exponent=0.5), [sampled(lambda v: v / 1.5)], 1e-5),
    "reserve price": KnownEquilibrium(
        lambda: auction(reserve=0.5), [sampled(lambda v: v / 2 + 0.125 / v, low=0.500001)], 1e-5
    ),
    "all-pay": KnownEquilibrium(lambda: auction(all_pay=True), [sampled(lambda v: v**2 / 2)], 1e-5),
    "all-pay, 3 bidders": KnownEquilibrium(lambda: auction(3, all_pay=True), [sampled(lambda v: 2 * v**3 / 3)], 1e-4),
    "second price": KnownEquilibrium(second_price, [sampled(lambda v: v)], 1e-5),
    "Tullock contest": KnownEquilibrium(tullock, [{0.5: 0.4510584, 1: 0.2444051, 1.5: 0.1544316}], 1e-5),
    "Cournot, uniform costs": KnownEquilibrium(
        lambda: cournot(*[stats.uniform(10, 20)] * 2), [sampled(lambda c: (100 - 80 / 3 - c) / 2, 10, 30)], 1e-5
    ),
    "Cournot, two costs": KnownEquilibrium(
        lambda: cournot({20: 1}, {10: 0.5, 30: 0.5}), [{20: 80 / 3}, {10: 95 / 3, 30: 65 / 3}], 1e-5
    ),
    "mineral rights, 3 bidders": KnownEquilibrium(mineral_rights, [sampled(lambda x: 2 * x / (2 + x), high=2)], 2e-3),
    "local-local-global": KnownEquilibrium(local_local_global, [_LOCAL_BID, _LOCAL_BID], 2e-3),
    # Chatterjee and Samuelson's (1983) linear equilibrium, for the types who may trade.
    "double auction": KnownEquilibrium(
        double_auction,
        [sampled(lambda v: 2 * v / 3 + 1 / 12, low=0.25), sampled(lambda c: 2 * c / 3 + 1 / 4, high=0.75)],
        2e-3,
    ),
}
