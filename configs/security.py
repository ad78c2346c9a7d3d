"""A defender and an attacker on a line."""

import sisams_tf as st


def get_config():
    return st.make_config(st.games.security, support_size=64, tolerance=1e-7)
