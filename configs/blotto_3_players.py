"""Colonel Blotto with three players."""

import sisams_tf as st


def get_config():
    return st.make_config(st.games.blotto, {"players": 3}, support_size=96, tolerance=3e-4)
