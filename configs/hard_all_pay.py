"""The all-pay auction in which the highest bid wins outright."""

import math

import sisams_tf as st


def get_config():
    return st.make_config(st.games.all_pay, {"beta": math.inf}, support_size=256)
