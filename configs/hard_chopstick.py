"""The chopstick auction in which the highest bids win outright."""

import math

import sisams_tf as st


def get_config():
    return st.make_config(st.games.chopstick, {"beta": math.inf}, support_size=512, tolerance=1.5e-2)
