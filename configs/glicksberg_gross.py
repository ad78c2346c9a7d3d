"""The Glicksberg-Gross game, of value 4 / pi."""

import sisams_tf as st


def get_config():
    return st.make_config(st.games.glicksberg_gross, support_size=32, tolerance=1e-7)
