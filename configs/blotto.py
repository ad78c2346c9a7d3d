"""Colonel Blotto with two players and three fields."""

import sisams_tf as st


def get_config():
    return st.make_config(st.games.blotto, support_size=64, tolerance=1e-7)
