"""Finite games: random tables beside QuantEcon and Nashpy, and Blotto with whole troops.

Each contender is warm, and its answer is judged by NumPy. Ours includes building the game, the verdict and the proof.
"""

import importlib.util
import time
import warnings

import numpy as np

from tools import finite_games
from tools.measuring import in_fresh_process, print_header, print_row, print_tables, timed_solve

HERE = "tools.benchmarks.finite"
SIZES = [(2, 100, 0.9), (2, 100, 0.7), (2, 100, 0.5), (3, 20, 0.9), (5, 5, 0.9)]
"""Players, actions of each, and how opposed their payoffs are."""
SEEDS, RIGHT, PATIENCE = 10, 1e-6, 30
"""An answer counts if no regret is above the second; payoffs have a variance of 1. The last is for all seeds."""


def sisams_tf(tables):
    import sisams_tf as st

    solution = st.solve(st.Game.from_tables(*tables), time_limit=30)
    return finite_games.mixes_of(solution, tables) if solution.proved else None


def quantecon(tables, capping=None):
    from quantecon import game_theory

    game = game_theory.NormalFormGame(np.stack(tables, axis=-1))
    return (
        game_theory.lemke_howson(game, capping=capping)
        if len(tables) == 2
        else game_theory.mclennan_tourky(game, epsilon=RIGHT)
    )


def quantecon_capped(tables):
    """It tries every first pivot for a short way, before it follows one to the end."""
    return quantecon(tables, capping=100)


def nashpy(tables):
    import nashpy

    return nashpy.Game(*tables).lemke_howson(0)


def timed(name, players, actions, opposition, seeds):
    """Seconds for each seed that was solved, and the largest regret of any answer."""
    warnings.simplefilter("ignore")
    solver, seconds, worst = globals()[name], [], 0.0
    solver(finite_games.opposed_tables(players, 3, 0))
    for seed in range(seeds):
        tables, started = finite_games.opposed_tables(players, actions, seed, opposition), time.perf_counter()
        mixes, spent = solver(tables), time.perf_counter() - started
        is_whole = mixes is not None and all(len(own) == actions and np.isfinite(own).all() for own in mixes)
        worst = max(worst, regret := finite_games.table_regrets(tables, mixes).max() if is_whole else np.inf)
        seconds += [spent] * bool(regret <= RIGHT)
    return seconds, worst


def tables(quick=False):
    rivals = [
        name
        for name in ("quantecon", "quantecon_capped", "nashpy")
        if importlib.util.find_spec(name.split("_")[0]) and not quick
    ]
    print_header("Players x actions", "Correlation", "Solver", "Solved", "Median seconds", "Slowest", "Worst regret")
    for players, actions, opposition in SIZES[: 1 if quick else None]:
        for name in ["sisams_tf", *(own for own in rivals if players == 2 or own == "quantecon")]:
            sizes, cells = (
                (players, actions, opposition, 1 if quick else SEEDS),
                [f"not done in {PATIENCE} s", "", "", ""],
            )
            if run := in_fresh_process(HERE, "timed", name, *sizes, **{} if quick else {"seconds": PATIENCE}):
                times = [f"{own(run[0]):.3f}" if run[0] else "" for own in (np.median, max)]
                cells = [f"{len(run[0])} of {sizes[-1]}", *times, f"{run[1]:.0e}"]
            print_row(f"{players} x {actions}", f"{-opposition / (players - 1):.3g}", name, *cells)


def solved_blotto(troops):
    solution, seconds = timed_solve(finite_games.whole_blotto(troops))
    atoms, judged = (
        " and ".join(str(len(own)) for own in solution.strategies),
        finite_games.blotto_exploitability(solution, troops),
    )
    return "yes" if solution.proved else "no", f"{seconds:.1f}", atoms, f"{judged:.0e}"


def blotto():
    print_header("Troops", "Proved", "Seconds, cold", "Atoms", "Exploitability by dynamic programming")
    for troops in (50, 40), (100, 80), (150, 120):
        print_row("{} against {}".format(*troops), *in_fresh_process(HERE, "solved_blotto", troops))


def main():
    print_tables(__doc__, {"tables": tables, "blotto": blotto}, "one table, with no rivals")


if __name__ == "__main__":
    main()
