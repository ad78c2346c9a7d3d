"""An all-pay auction with three bidders."""

import sisams_tf as st


def get_config():
    return st.make_config(st.games.all_pay, {"players": 3}, support_size=64, tolerance=1e-5)
