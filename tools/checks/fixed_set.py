"""Solves a fixed set of about 60 varied games, and prints what is solved, the time, and any false verdict."""

import argparse
from typing import NamedTuple

from tools.measuring import checked_out, hide_notices, in_fresh_process, print_header, print_row, quieten, timed_solve


class Outcome(NamedTuple):
    converged: bool
    excess: float
    """The judge's largest regret, over what the tolerance allows."""
    exploitability: float
    pieces: int
    seconds: float

    @property
    def is_false(self):
        return self.converged and self.excess > 1


def outcome(case, **changes):
    found, seconds = timed_solve(case.build(), **{"time_limit": 30} | case.settings | changes)
    excess = float((case.regrets(found) / (found.tolerance * found.payoff_ranges)).max())
    return Outcome(found.converged, excess, found.exploitability, max(map(len, found.strategies)), seconds)


def outcomes(names):
    """Of the games with these names, or else of all. Each is built afresh, so its time includes compiling."""
    quieten()
    hide_notices()
    from tools.checks.fixed_games import cases

    return {name: outcome(case) for name, case in cases().items() if name in names or not names}


def totals(found):
    found = list(found)
    solved, false, seconds = (sum(getattr(own, name) for own in found) for name in ("converged", "is_false", "seconds"))
    return f"{solved} of {len(found)}", false, f"{seconds:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*")
    parser.add_argument("--commit", help="also solve them with this commit, whose figures come second")
    parser.add_argument("--quick", action="store_true", help="one small game")
    args = parser.parse_args()
    call = "tools.checks.fixed_set", "outcomes", ["interval"] if args.quick else args.games
    runs = [in_fresh_process(*call)]
    if args.commit and not args.quick:
        with checked_out(args.commit) as tree:
            runs.append(in_fresh_process(*call, tree=tree))
    runs = [{name: Outcome(*own) for name, own in run.items()} for run in runs]
    print_header("Game", "Solved", "False verdicts", "Seconds", "Pieces")
    for name in runs[0]:
        cells = ((*totals([run[name]]), run[name].pieces) for run in runs)
        print_row(name, *(" / ".join(map(str, own)) for own in zip(*cells, strict=True)))
    print_row("all", *(" / ".join(map(str, own)) for own in zip(*(totals(run.values()) for run in runs), strict=True)))
    return int(any(own.is_false for own in runs[0].values()))


if __name__ == "__main__":
    raise SystemExit(main())
