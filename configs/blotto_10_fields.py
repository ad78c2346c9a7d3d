"""Colonel Blotto with ten fields."""

import sisams_tf as st


def get_config():
    return st.make_config(st.games.blotto, {"fields": 10}, support_size=128, tolerance=5e-6)
