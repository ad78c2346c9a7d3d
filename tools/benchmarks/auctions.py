"""Compares this package with dual averaging on a grid, on auctions with two bidders and private values.

    python -m tools.benchmarks.auctions

The baseline is entropic dual averaging on grids of values and bids, the method of SODA (Fichtl, Oberlechner and
Bichler, 2022), written here in NumPy. It is told that the game is an auction, and so computes the probability of
winning by one cumulative sum. It gets the time that this package took, once for each of several grids and step sizes,
and its best result counts. Its strategy is taken to be each value's mean bid, interpolated linearly, since the grid's
mixture itself has more regret.

Both are judged by `exploitability`, which shares no code with the package. The exit status is 1 unless this package has
at least 100 times less regret in every game.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import sisams_tf as st
from tools.bayesian_games import auction
from tools.measuring import print_header, print_row

GRID_SIZES = (64, 256, 1024)
STEP_SIZES = (10, 100, 1000)
REQUIRED_RATIO = 100
RIVAL_QUANTILES = 2**21  # from which the judge interpolates the distribution of the rival's bid
JUDGED_VALUES = 2000


class Auction(NamedTuple):
    """An auction in which bidder i's value is uniform from 0 to `top_values[i]`."""

    options: dict  # for `auction`, which builds the same game for the package
    top_values: tuple[float, float]
    expected_payoff: Callable  # of a value, a bid, and the probability that the bid is the higher


def _risk_averse_payoff(value, bid, winning):
    return winning * np.sign(value - bid) * np.abs(value - bid) ** 0.5


AUCTIONS = {
    "first price, values up to 1 and 2": Auction({}, (1, 2), lambda value, bid, winning: winning * (value - bid)),
    "risk-averse bidders": Auction({"risk_exponent": 0.5}, (1, 1), _risk_averse_payoff),
    "all-pay": Auction({"all_pay": True}, (1, 1), lambda value, bid, winning: winning * value - bid),
    "reserve price": Auction(
        {"reserve": 0.5}, (1, 1), lambda value, bid, winning: winning * (bid >= 0.5) * (value - bid)
    ),
}


def exploitability(game, bid_functions):
    """Returns the sum of the two bidders' mean regrets, with each best bid found on ever finer grids."""
    total = 0.0
    levels = np.linspace(0, 1, RIVAL_QUANTILES + 1)
    for player in 0, 1:
        rival_bids = np.sort(bid_functions[1 - player](levels * game.top_values[1 - player]))
        values = (np.arange(JUDGED_VALUES)[:, None] + 0.5) / JUDGED_VALUES * game.top_values[player]

        def payoff(bids, rival_bids=rival_bids, values=values):
            return game.expected_payoff(values, bids, np.interp(bids, rival_bids, levels))

        own = payoff(bid_functions[player](values))
        best_bids, radius = np.full_like(values, 0.5), 0.5
        for count in 2001, 41, 41, 41, 41:
            bids = np.clip(best_bids + np.linspace(-radius, radius, count), 0, None)
            best_bids, radius = (
                np.take_along_axis(bids, payoff(bids).argmax(axis=1)[:, None], 1),
                2 * radius / (count - 1),
            )
        total += np.maximum(payoff(best_bids) - own, 0).mean()
    return total


def dual_averaging(game, size, step_size, seconds):
    """Returns the two bid functions that dual averaging reaches in the given time."""
    deadline = time.perf_counter() + seconds
    bids = np.linspace(0, 1, size + 1)
    values = [(np.arange(size) + 0.5) / size * top for top in game.top_values]
    # The payoff is linear in the probability of winning, so it is computed from its values at 0 and 1.
    if_losing = [game.expected_payoff(own[:, None], bids, 0.0) for own in values]
    gains = [
        game.expected_payoff(own[:, None], bids, 1.0) - losing for own, losing in zip(values, if_losing, strict=True)
    ]
    scores = np.zeros((2, size, size + 1))
    strategies = np.full(scores.shape, 1 / (size + 1))
    for iteration in itertools.count(1):
        for player in 0, 1:
            rival = strategies[1 - player].mean(axis=0)
            scores[player] += (
                step_size / iteration**0.05 * (if_losing[player] + (rival.cumsum() - rival / 2) * gains[player])
            )
            weights = np.exp(np.maximum(scores[player] - scores[player].max(axis=1, keepdims=True), -60))
            strategies[player] = weights / weights.sum(axis=1, keepdims=True)
        if time.perf_counter() > deadline:
            break
    return [
        lambda value, own=own, means=means: np.interp(value, own, means)
        for own, means in zip(values, strategies @ bids, strict=True)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="try one game, with one setting of the baseline")
    args = parser.parse_args()

    print_header("Auction", "Seconds", "Exploitability", "Dual averaging's", "Its best grid", "Ratio")
    ratios = []
    for name in ["risk-averse bidders"] if args.quick else AUCTIONS:
        game = AUCTIONS[name]
        start_time = time.perf_counter()
        solution = st.solve(auction(values=[stats.uniform(0, top) for top in game.top_values], **game.options))
        seconds = time.perf_counter() - start_time
        own = exploitability(game, solution.strategies)
        settings = [(GRID_SIZES[0], STEP_SIZES[0])] if args.quick else itertools.product(GRID_SIZES, STEP_SIZES)
        baseline, size = min(
            (exploitability(game, dual_averaging(game, size, step, seconds)), size) for size, step in settings
        )
        ratios.append(baseline / max(own, 1e-16))  # The judge cannot resolve less than that.
        print_row(name, f"{seconds:.1f}", f"{own:.0e}", f"{baseline:.0e}", size, f"{ratios[-1]:.0e}")
    return int(min(ratios) < REQUIRED_RATIO)


if __name__ == "__main__":
    raise SystemExit(main())
