"""The circle game: guess a point of the unit circle."""

import sisams_tf as st


def get_config():
    return st.make_config(st.games.circle, support_size=32, tolerance=1e-7)
