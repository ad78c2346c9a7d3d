"""Solves games as people type them, in NumPy or plain Python, and their twins in batched TensorFlow, each cold."""

import argparse
import math
import statistics

import numpy as np
import tensorflow as tf

import sisams_tf as st
from tools.large_games import cars, markets
from tools.measuring import in_fresh_process, print_header, print_row, timed_solve


def _blotto(payoff, fields=3):
    return st.Game.zero_sum([st.Simplex(fields)] * 2, payoff)


def _smooth_in_numpy(x, y):
    return np.sum(1 / (1 + np.exp(-20 * (x - y))))


def _smooth_in_a_loop(x, y):
    won = 0
    for a, b in zip(x, y, strict=True):
        won += 1 / (1 + math.exp(-20 * (a - b)))
    return won


def _smooth_in_tf(x, y):
    return tf.reduce_sum(tf.sigmoid(20 * (x - y)), axis=-1)


def _hard_in_a_loop(x, y):
    won = 0
    for a, b in zip(x, y, strict=True):
        if a > b:
            won += 1
        elif a == b:
            won += 0.5
    return won


def _hard_in_tf(x, y):
    return tf.reduce_sum((1 + tf.sign(x - y)) / 2, axis=-1)


TWINS = {
    "Blotto, np.exp": lambda is_typed: _blotto(_smooth_in_numpy if is_typed else _smooth_in_tf),
    "Blotto, math.exp in a loop": lambda is_typed: _blotto(_smooth_in_a_loop if is_typed else _smooth_in_tf),
    "10 fields, np.exp": lambda is_typed: _blotto(_smooth_in_numpy if is_typed else _smooth_in_tf, 10),
    "10 fields, math.exp in a loop": lambda is_typed: _blotto(_smooth_in_a_loop if is_typed else _smooth_in_tf, 10),
    "Blotto, if in a loop": lambda is_typed: _blotto(_hard_in_a_loop if is_typed else _hard_in_tf),
    "5 firms in 10 markets": lambda is_typed: markets(5, 10, is_typed),
    "20 firms in 20 markets": lambda is_typed: markets(20, 20, is_typed),
    "10 cars": lambda is_typed: cars(10, is_typed),
}
"""Each takes whether to build the typed form or its twin."""


def solved(name, is_typed, seed):
    solution, seconds = timed_solve(TWINS[name](is_typed), seed=seed)
    return seconds, solution.converged, solution.exploitability, solution.regret_bounds.sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="one game and one seed, in this process")
    args = parser.parse_args()
    run = solved if args.quick else lambda *given: in_fresh_process("tools.benchmarks.typed_games", "solved", *given)
    print_header("Game", "Mean seconds", "Time ratio", "Converged", "Worst exploitability", "Runs with a bound")
    for name in list(TWINS)[:1] if args.quick else TWINS:
        seeds = range(1 if args.quick else args.seeds)
        sides = zip(*([run(name, is_typed, seed) for is_typed in (True, False)] for seed in seeds), strict=True)
        seconds, converged, figures, bounds = zip(*(zip(*side, strict=True) for side in sides), strict=True)
        typed, twin = map(statistics.mean, seconds)
        print_row(
            name,
            f"{typed:.1f} / {twin:.1f}",
            f"{typed / twin:.2f}",
            " / ".join(str(sum(own)) for own in converged),
            " / ".join(f"{max(own):.0e}" for own in figures),
            " / ".join(str(np.isfinite(own).sum()) for own in bounds),
        )


if __name__ == "__main__":
    main()
