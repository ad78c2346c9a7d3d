"""A first-price auction with private values, between a weak and a strong bidder.

The weak bidder's value is uniform on [0, 1], and the strong one's on [0, `top_value`]. Each sees only its own. The
highest bid wins and is paid, unless it is below the `reserve` price. With no reserve price, the Bayes-Nash equilibrium
is that of Griesmer, Levitan and Shubik (1967): at a `top_value` of 2, both bidders' highest bid is 2/3.

Solve it with `python -m sisams_tf.train --config first_price`.
"""

import numpy as np
from scipy import stats

import sisams_tf as st


def profits(weak_bid, strong_bid, types, reserve):
    weak_wins = np.heaviside(weak_bid - strong_bid, 0.5)
    return (
        weak_wins * (weak_bid >= reserve) * (types[0] - weak_bid),
        (1 - weak_wins) * (strong_bid >= reserve) * (types[1] - strong_bid),
    )


def values(top_value):
    return [stats.uniform(0, 1), stats.uniform(0, top_value)]


def first_price(top_value=2.0, reserve=0.0):
    parameters = {"top_value": top_value, "reserve": reserve}
    return st.Game([(0, np.inf)] * 2, profits, types=values, parameters=parameters)


def get_config():
    return st.make_config(first_price)
