"""Colonel Blotto in which the larger force wins each field outright."""

import math

import sisams_tf as st


def get_config():
    return st.make_config(st.games.blotto, {"beta": math.inf}, support_size=1024, tolerance=1.5e-2)
