"""Solves a fixed set of about 60 varied games, and prints what is solved, the time, and any false verdict."""

import argparse
import contextlib
import functools
import multiprocessing
import sys
from typing import NamedTuple

from tools.measuring import ROOT, checked_out, hide_notices, print_header, print_row, quieten, timed_solve


class Outcome(NamedTuple):
    converged: bool
    excess: float
    """The judge's largest regret, over what the tolerance allows."""
    pieces: int
    seconds: float

    @property
    def is_false(self):
        return self.converged and self.excess > 1


@functools.cache
def _cases():
    from tools.checks.fixed_games import cases

    return cases()


def names():
    return list(_cases())


def outcome(name):
    """The game is built afresh, so its time includes compiling."""
    case = _cases()[name]
    found, seconds = timed_solve(case.build(), **{"time_limit": 30} | case.settings)
    excess = float((case.regrets(found) / (found.tolerance * found.payoff_ranges)).max())
    return Outcome(found.converged, excess, max(map(len, found.strategies)), seconds)


def _use_package_of(tree):
    quieten()
    hide_notices()
    sys.path.insert(0, str(tree))


def in_turns(games, trees):
    """Each tree has a process. They take each game in turn, so that a drift in the machine's speed favours neither."""
    with contextlib.ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        pools = [stack.enter_context(spawn.Pool(1, _use_package_of, [tree])) for tree in trees]
        for name in games or pools[0].apply(names):
            yield name, [pool.apply(outcome, [name]) for pool in pools]


def totals(found):
    solved, false, seconds = (sum(getattr(own, name) for own in found) for name in ("converged", "is_false", "seconds"))
    return f"{solved} of {len(found)}", false, f"{seconds:.1f}"


def _print_pairs(name, sides):
    print_row(name, *(" / ".join(map(str, own)) for own in zip(*sides, strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*")
    parser.add_argument("--commit", help="also solve them with this commit, whose figures come second")
    parser.add_argument("--quick", action="store_true", help="one small game")
    args = parser.parse_args()
    print_header("Game", "Solved", "False verdicts", "Seconds", "Pieces")
    rows = []
    with checked_out(args.commit) if args.commit and not args.quick else contextlib.nullcontext() as other:
        trees = filter(None, [ROOT, other])
        for name, found in [("interval", [outcome("interval")])] if args.quick else in_turns(args.games, trees):
            _print_pairs(name, [(*totals([own]), own.pieces) for own in found])
            rows.append(found)
    _print_pairs("all", [totals(own) for own in zip(*rows, strict=True)])
    return int(any(found[0].is_false for found in rows))


if __name__ == "__main__":
    raise SystemExit(main())
