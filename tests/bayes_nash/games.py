"""Solutions that several tests share, each computed once."""

import functools

import sisams_tf as st
from tools.bayesian_games import KNOWN_EQUILIBRIA


@functools.cache
def known_solution(name):
    return st.solve(KNOWN_EQUILIBRIA[name].build())


def inspection():
    """Only a "sloppy" firm gains by cheating. An inspection costs 1, and earns 4 if it finds a cheat."""

    def payoffs(firm, inspector, types):
        cheats, inspects = firm == "cheat", inspector == "inspect"
        gain = 2 if types[0] == "sloppy" else -1
        return cheats * (gain - 5 * inspects), inspects * (4 * cheats - 1)

    spaces = [st.Choice(["comply", "cheat"]), st.Choice(["wait", "inspect"])]
    return st.Game(spaces, payoffs, types=[{"honest": 0.6, "sloppy": 0.4}, None])
