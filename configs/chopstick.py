"""The chopstick auction."""

import sisams_tf as st


def get_config():
    return st.make_config(st.games.chopstick, support_size=384, tolerance=4e-4)
