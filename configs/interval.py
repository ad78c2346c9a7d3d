"""The interval game: guess a point of [-1, 1]."""

import sisams_tf as st


def get_config():
    return st.make_config(st.games.interval, support_size=32, tolerance=1e-7)
