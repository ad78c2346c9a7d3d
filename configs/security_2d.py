"""A defender and an attacker on a square."""

import sisams_tf as st


def get_config():
    return st.make_config(st.games.security, {"dim": 2}, support_size=512, tolerance=8e-5)
