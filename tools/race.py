"""Time to a given exploitability, for this package and its rivals, all graded by one independent search.

Each contender runs in a fresh process: once cold, and then warm from other seeds. A rival's clock stops at its
first profile that passes, and grading is free. `auto` is charged for its whole `solve`, verdict included.
"""

import argparse
import importlib.util
import pickle
import statistics
import tempfile
import time
from pathlib import Path

from tools.measuring import in_fresh_process, peak_megabytes, print_header, print_row

TARGETS = {
    "glicksberg_gross": (1e-3, 1e-6),
    "all_pay": (1e-3, 1e-6),
    "security": (1e-3, 1e-6),
    "blotto": (1e-3, 1e-6),
    "blotto_10_fields": (1e-3, 1e-4),
    "security_2d": (1e-3,),
}
CONTENDERS = ("auto", "double_oracle", "grid_program", "fictitious_play", "paper", "jax_plain", "jax_same_layout")


def _users_blotto():
    import tensorflow as tf

    import sisams_tf as st

    return st.Game.zero_sum([st.Simplex(3)] * 2, lambda x, y: tf.reduce_sum(tf.sigmoid(20 * (x - y)), axis=-1))


def _package_runner(method, name, target):
    import sisams_tf as st
    from sisams_tf.probing.survey import survey_of
    from sisams_tf.runs.api import solve
    from sisams_tf.runs.config import ConfigSource
    from sisams_tf.solver.loop import Solver
    from sisams_tf.solver.plan import plan_for
    from sisams_tf.solver.settings import Settings
    from tools.independent import as_pairs

    game, settings, _ = ConfigSource(name).load()
    game = _users_blotto() if method == "auto_user_utility" else game
    if method == "paper":
        _ = st.Strategy([0], [1]).distribution  # imports TensorFlow Probability before the clock starts

    def paper(seed):
        solver = Solver(
            plan_for(survey_of(game), Settings("paper", min(settings.support_size, 128), 0, steps=10**9, seed=seed))
        )
        for _ in solver.rounds():
            yield as_pairs(solver.leader.profile)

    def auto(seed):
        tolerance = target / survey_of(game).ranges.sum()
        yield as_pairs(solve(game, settings.support_size, tolerance=tolerance, seed=seed).strategies)

    return paper if method == "paper" else auto


def _jax_runner(contender, name):
    from tools.independent import GAMES
    from tools.jax_baseline import JaxPaper

    atoms = {"glicksberg_gross": 32, "blotto_10_fields": 128, "security_2d": 128}.get(name, 64)
    rule = JaxPaper(name, GAMES[name].domain.dim, atoms, contender == "jax_same_layout")

    def profiles(seed):
        rule.reset(seed)
        while True:
            rule.advance(250)
            yield rule.profile()

    return profiles


def record(contender, name, target, limit, runs, path):
    """Stores each run's profiles with their times. Returns the import time and the peak memory."""
    started = time.perf_counter()
    from tools import independent, rivals

    if contender.startswith("jax"):
        profiles = _jax_runner(contender, name)
    elif hasattr(rivals, contender):

        def profiles(seed):
            return getattr(rivals, contender)(independent.GAMES[name], seed)
    else:
        profiles = _package_runner(contender, name, target)
    imported, traces = time.perf_counter() - started, []
    for seed in range(runs):
        traces.append([])
        started = clock = time.perf_counter()
        for profile in profiles(seed):
            if profile is rivals.RESTART:
                clock = time.perf_counter()
                continue
            traces[-1].append((time.perf_counter() - clock, profile))
            if time.perf_counter() - started > limit or (len(traces[-1]) >= 60 and contender == "double_oracle"):
                break
    Path(path).write_bytes(pickle.dumps(traces))
    return imported, peak_megabytes()


def _graded(name, trace, target):
    """(seconds, exploitability, atoms) up to the first profile that reaches `target`."""
    from tools.independent import GAMES, judge

    results = []
    for seconds, profile in trace[:: 1 + len(trace) // 61] if len(trace) > 61 else trace:
        found = judge(GAMES[name], profile, 1000, 20, 10)[1].sum()
        if found <= max(TARGETS[name]):  # only a profile that might pass is worth the full search
            found = max(found, judge(GAMES[name], profile, 6000, 100, 60)[1].sum())
        results.append((seconds, found, max(len(chances) for _, chances in profile)))
        if found <= target:
            break
    return results


def _race(contender, name, limit, runs):
    cells, memory, graded = [], 0, None
    for target in TARGETS[name]:
        if graded is None or contender.startswith("auto"):
            with tempfile.TemporaryDirectory() as scratch:
                path = Path(scratch, "traces")
                imported, memory = in_fresh_process(
                    "tools.race", "record", contender, name, target, limit, runs, str(path)
                )
                goal = target if contender.startswith("auto") else min(TARGETS[name])
                graded = [_graded(name, trace, goal) for trace in pickle.loads(path.read_bytes())]
        cold, *warm = (next((row[0] for row in run if row[1] <= target), float("inf")) for run in graded)
        times = [f"{seconds:.2f}".replace("inf", "-") for seconds in (cold, statistics.median(warm or [cold]))]
        cells.append("-" if times == ["-", "-"] else " / ".join(times[: 1 + bool(warm)]))
    _, best, atoms = min(graded[0], key=lambda row: row[1])
    print_row(contender, *cells, f"{best:.0e}", atoms, f"{memory:.0f}", f"{imported:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", default=list(TARGETS))
    parser.add_argument("--limit", type=float, default=5, help="seconds for each run of a rival")
    parser.add_argument("--quick", action="store_true", help="the NumPy rivals and auto on one game, briefly")
    args = parser.parse_args()
    for name in ["glicksberg_gross"] if args.quick else args.games:
        print_header(name, *(f"To {target:.0e}" for target in TARGETS[name]), "Best", "Atoms", "MB", "Import")
        for contender in CONTENDERS[: 4 if args.quick else None] + ("auto_user_utility",) * (name == "blotto"):
            if contender.startswith("jax") and not importlib.util.find_spec("jax"):
                print_row(contender, "needs the benchmark extra")
            else:
                quick_to_finish = contender.startswith("auto") or contender == "double_oracle"
                runs = 1 if args.quick or contender in CONTENDERS[2:4] else 4 if quick_to_finish else 2
                _race(contender, name, 0.05 if args.quick else args.limit * (3 if quick_to_finish else 1), runs)


if __name__ == "__main__":
    main()
