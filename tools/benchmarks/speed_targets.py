"""Solves along a parameter, and large games. Each figure comes from a fresh process."""

import itertools
import time

from tools.measuring import in_fresh_process, peak_megabytes, print_header, print_row, solve_built_in

SEEDS = range(3)
STEPS, STEP = 10, 0.01
"""A parameter starts at 1, and moves this many times by this much."""


def _traced_games(prize):
    import tensorflow as tf

    import sisams_tf as st

    def blotto(x, y):
        return tf.reduce_sum(tf.sigmoid(20 * (x - y)) * tf.stack([prize, 1, 1]), axis=-1)

    def all_pay(x, y):
        return prize * tf.sigmoid(20 * (x - y)) - x, tf.sigmoid(20 * (y - x)) - y

    def cournot(x, y):
        return x * (100 - x - y - 10 * prize), y * (100 - x - y - 10)

    return {
        "Blotto": st.Game.zero_sum([st.Simplex(3)] * 2, blotto),
        "all-pay": st.Game([st.Box(0, 1)] * 2, all_pay),
        "security": st.Game.zero_sum([st.Box(0, 1)] * 2, lambda x, y: 1 / (1 + 100 * prize * (x - y) ** 2)),
        "Cournot": st.Game([st.Box(0, 100)] * 2, cournot),
    }


def along_a_parameter(steps):
    """Seconds for each game's steps, after its first solve."""
    import tensorflow as tf

    import sisams_tf as st

    parameter, seconds = tf.Variable(1.0, dtype=tf.float64), {}
    for name, game in _traced_games(parameter).items():
        parameter.assign(1.0)
        solution, started = st.solve(game), time.perf_counter()
        for _ in range(steps):
            parameter.assign_add(STEP)
            solution = st.solve(game, start=solution)
            assert solution.converged
        seconds[name] = time.perf_counter() - started
    return seconds


def share_in_tensorflow(name):
    """Of warm solves: the share of the time during which at least one thread is inside an op or a compiled call."""
    from unittest import mock

    from tensorflow.python import pywrap_tfe

    import sisams_tf as st
    from sisams_tf.runs.config import ConfigSource

    spans = []

    def timed(function):
        def wrapper(*arguments):
            started = time.perf_counter()
            try:
                return function(*arguments)
            finally:
                spans.append((started, time.perf_counter()))

        return wrapper

    game, settings, _ = ConfigSource(name).load()
    st.solve(game, settings.support_size, tolerance=settings.tolerance, seed=len(SEEDS))
    entries = {entry: timed(getattr(pywrap_tfe, entry)) for entry in ("TFE_Py_Execute", "TFE_Py_FastPathExecute")}
    with mock.patch.multiple(pywrap_tfe, **entries):
        started = time.perf_counter()
        for seed in SEEDS:
            st.solve(game, settings.support_size, tolerance=settings.tolerance, seed=seed)
        whole = time.perf_counter() - started
    spans.sort()
    reached = itertools.accumulate((end for _, end in spans), max, initial=0)
    return sum(max(0, end - max(start, before)) for (start, end), before in zip(spans, reached, strict=False)) / whole


def measured(name, parameters, settings):
    solution, seconds = solve_built_in(name, parameters, settings)
    return solution.converged, solution.exploitability, seconds, peak_megabytes()


def _fresh(function, *arguments):
    return in_fresh_process("tools.benchmarks.speed_targets", function, *arguments)


def large_games():
    print_header("Along a parameter", f"Seconds for {STEPS} steps")
    for name, seconds in _fresh("along_a_parameter", STEPS).items():
        print_row(name, f"{seconds:.2f}")
    print(f"\nShare of a warm chopstick solve inside TensorFlow: {_fresh('share_in_tensorflow', 'chopstick'):.0%}")
    print_header("Game", "Converged", "Exploitability", "Seconds", "MB")
    wide = {"support_size": 128, "tolerance": 4e-4}
    for label, *call in [
        ("100-field Blotto", "blotto", {"fields": 100}, wide),
        ("1,000-field Blotto", "blotto", {"fields": 1000}, wide),
        ("chopstick, 768 atoms", "chopstick", {}, {"support_size": 768, "tolerance": 8e-5}),
    ]:
        converged, exploitability, seconds, memory = _fresh("measured", *call)
        print_row(label, "yes" if converged else "no", f"{exploitability:.1e}", f"{seconds:.1f}", f"{memory:.0f}")
