"""Solves small games as black boxes on single profiles, each behind a wait, from 10 microseconds to 40 milliseconds."""

import argparse
import math
import time

import numpy as np

from tools.measuring import hide_notices, print_header, print_row, quieten


def _cournot(firms, high):
    def profits(*amounts):
        price = max(100 - sum(amounts), 0)
        return [own * (price - 10 - seat) for seat, own in enumerate(amounts)]

    price = (100 + sum(10 + seat for seat in range(firms))) / (firms + 1)
    return [(0, high)] * firms, profits, [(price - 10 - seat) ** 2 for seat in range(firms)]


def _three_markets():
    import sisams_tf as st

    demand = np.array([40.0, 60, 80])
    space = st.Box([0] * 3, [math.inf] * 3)
    return [space] * 3, lambda *x: [own @ (demand - sum(x)) for own in x], [demand @ demand / 16] * 3


def _zero_sum(low, payoff, value):
    return [(low, 1)] * 2, lambda x, y: (payoff(x, y), -payoff(x, y)), [value, -value]


def _glicksberg_gross(x, y):
    return (1 + x) * (1 + y) * (1 - x * y) / (1 + x * y) ** 2


def _all_pay(x, y):
    share = 1 if x > y else 0.5 if x == y else 0
    return share - x, 1 - share - y


def _price_war(x, y):
    share = 1 if x < y else 0.5 if x == y else 0
    return share * (x - 2) * (10 - x), (1 - share) * (y - 2) * (10 - y)


GAMES = {
    "2 firms": lambda: _cournot(2, 1000),
    "6 firms": lambda: _cournot(6, 100),
    "3 firms in 3 markets, unbounded": _three_markets,
    "price war": lambda: ([(0, 10)] * 2, _price_war, [0, 0]),
    "Parrilo (mixed)": lambda: _zero_sum(-1, lambda x, y: 5 * x * y - 2 * x**2 - 2 * x * y**2 - y, -0.48),
    "Glicksberg-Gross (mixed)": lambda: _zero_sum(0, _glicksberg_gross, 4 / math.pi),
    "security (mixed)": lambda: _zero_sum(0, lambda x, y: 1 / (1 + 100 * (x - y) ** 2), 0.226191),
    "all-pay (a density)": lambda: ([(0, 1)] * 2, _all_pay, [0, 0]),
}
"""Each gives its spaces, its utility and its equilibrium's values."""


def behind(wait, name):
    """The game with `wait()` before each call, and its values."""
    import sisams_tf as st

    spaces, utility, values = GAMES[name]()
    return st.Game(spaces, lambda *actions: wait() or utility(*actions), black_box=True, vectorized=False), values


def is_right(solution, values):
    slack = 3 * max(solution.tolerance, 1e-5) * solution.payoff_ranges
    return solution.converged and bool((np.abs(solution.values - values) <= slack).all())


def _cell(name, seconds):
    import sisams_tf as st

    calls = []

    def wait():
        calls.append(until := time.perf_counter() + seconds)
        while time.perf_counter() < until:  # a sleep cannot be as short as the shortest
            pass

    (game, values), started = behind(wait, name), time.perf_counter()
    solution = st.solve(game)
    verdict = f"{solution.tolerance:g}" if is_right(solution, values) else "FAILED"
    return f"{time.perf_counter() - started:.0f} s, {len(calls):,}, {verdict}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", default=list(GAMES))
    parser.add_argument("--seconds", type=float, nargs="+", default=[1e-5, 9e-5, 1e-3, 1e-2, 4e-2])
    parser.add_argument("--quick", action="store_true", help="one game at one cost")
    args = parser.parse_args()
    quieten()
    hide_notices()
    names, costs = (["2 firms"], [1e-4]) if args.quick else (args.games, args.seconds)
    print_header("Game", *(f"{1000 * cost:g} ms" for cost in costs))
    for name in names:
        print_row(name, *(_cell(name, cost) for cost in costs))


if __name__ == "__main__":
    main()
