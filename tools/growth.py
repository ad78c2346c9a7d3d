"""Time and peak memory against support size, action dimension, players and steps, each point in a fresh process."""

import argparse
import contextlib
import tempfile
import time
import timeit
from unittest import mock

from tools.measuring import in_fresh_process, peak_megabytes, print_header, print_row


def support_point(atoms, devices=1):
    import sisams_tf as st
    from sisams_tf.runs.replicas import replicas_from_environment

    replicas = replicas_from_environment(devices)
    model, count = st.SISAMS(st.games.blotto(), atoms, "paper"), max(3, min(300, 2**23 // atoms**2))
    model.compile(replicas=replicas)
    model.advance(1)
    return min(timeit.repeat(lambda: model.advance(count), number=1, repeat=5)) / count, peak_megabytes()


def solve_point(game, parameters, settings):
    import sisams_tf as st

    solve, built = st.solve, getattr(st.games, game)(**parameters)
    started = time.perf_counter()
    solution = solve(built, **settings)
    seconds, worst = time.perf_counter() - started, solution.regrets.argmax()
    regret = f"{solution.regrets[worst]:.1e}" + f" ± {solution.regret_errors[worst]:.0e}" * bool(
        solution.regret_errors[worst]
    )
    verdict = "yes" if solution.converged else "no"
    return verdict, f"{solution.exploitability:.1e}", regret, f"{seconds:.0f}", f"{peak_megabytes():.0f}"


def steps_point(method, steps):
    import sisams_tf as st
    from sisams_tf.solver import solver, stages

    searching = [0.0]

    def timed(function):
        def wrapper(*arguments):
            started = time.perf_counter()
            result = function(*arguments)
            searching[0] += time.perf_counter() - started
            return result

        return wrapper

    solve, game = st.solve, st.games.blotto()
    with contextlib.ExitStack() as stack:
        for module, name in ((stages, "assess"), (solver, "verified")):
            stack.enter_context(mock.patch.object(module, name, timed(getattr(module, name))))
        folder, started = stack.enter_context(tempfile.TemporaryDirectory()), time.perf_counter()
        solve(game, 64, method=method, steps=steps, tolerance=0, time_limit=None, workdir=folder)
        seconds = time.perf_counter() - started
    return f"{seconds:.0f}", f"{searching[0] / seconds:.0%}", f"{peak_megabytes():.0f}"


def point(function, *arguments):
    return in_fresh_process("tools.growth", function, *arguments)


def support(quick):
    print_header("Atoms", "us per step", "ns per cell", "MB", "us per step on 2 replicas", "KB reduced per step")
    for atoms in (32,) if quick else (32, 128, 512, 1024, 2048):
        (seconds, memory), (split, _) = point("support_point", atoms), point("support_point", atoms, 2)
        reduced = 2 * atoms * (1 + 2 + 1) * 4 / 1024  # for each atom: a payoff, two position slopes, a weight slope
        figures = (1e6 * seconds, 1e9 * seconds / atoms**2, memory, 1e6 * split, reduced)
        print_row(atoms, *(f"{figure:.{int(figure < 20)}f}" for figure in figures))


def fields(quick):
    print_header("Fields", "Converged", "Exploitability", "Largest regret", "Seconds", "MB")
    for count in (3,) if quick else (3, 10, 30, 100):
        print_row(count, *point("solve_point", "blotto", {"fields": count}, {"support_size": 128, "tolerance": 2e-4}))


def players(quick):
    print_header("Bidders", "One strategy", "Converged", "Exploitability", "Largest regret", "Seconds", "MB")
    for count, shared in [(2, True)] if quick else [*((n, True) for n in (2, 3, 5, 10, 20)), (5, False), (10, False)]:
        settings = {"support_size": 32, "tolerance": 4e-3, "symmetric": shared}
        print_row(count, "yes" if shared else "no", *point("solve_point", "all_pay", {"players": count}, settings))


def steps(quick):
    print_header("Method", "Steps", "Seconds", "Share spent searching", "MB")
    for method in ("paper",) if quick else ("paper", "auto"):
        for count in (100,) if quick else (100_000, 1_000_000):
            print_row(method, count, *point("steps_point", method, count))


def main():
    tables = {table.__name__: table for table in (support, fields, players, steps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=f"any of: {', '.join(tables)}")
    parser.add_argument("--quick", action="store_true", help="only the smallest point of each table")
    args = parser.parse_args()
    for name in args.tables:
        tables[name](args.quick)


if __name__ == "__main__":
    main()
