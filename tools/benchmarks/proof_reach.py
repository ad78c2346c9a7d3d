"""How tight a bound a proof reaches on the shipped configs, and what it adds to the time of a solve."""

import argparse

from tools.measuring import in_fresh_process, print_header, print_row, solve_built_in, solve_config

CONFIGS = (
    "security",
    "all_pay_3_players",
    "blotto",
    "blotto_10_fields",
    "blotto_3_players",
    "hard_blotto",
    "security_2d",
    "chopstick",
)
WIDE = "100-field Blotto"


def attempt(name, prove):
    """Whether it is proved, the sums of the regrets and of their bounds, and the seconds."""
    if name == WIDE:
        settings = {"support_size": 128, "tolerance": 4e-4, "prove": prove}
        solution, seconds = solve_built_in("blotto", {"fields": 100}, settings)
    else:
        solution, seconds = solve_config(name, prove=prove)
    return solution.proved, solution.exploitability, solution.regret_bounds.sum(), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", default=[*CONFIGS, WIDE])
    parser.add_argument("--quick", action="store_true", help="one small game")
    args = parser.parse_args()
    print_header("Game", "Proved", "Exploitability found", "At most", "Seconds: no proof", "Unset", "`prove=True`")
    for name in CONFIGS[:1] if args.quick else args.games:
        none, short, long = (
            in_fresh_process("tools.benchmarks.proof_reach", "attempt", name, own) for own in (False, None, True)
        )
        proved = "by default" if short[0] else "on request" if long[0] else "no"
        print_row(name, proved, f"{long[1]:.1e}", f"{long[2]:.1e}", *(f"{own[-1]:.1f}" for own in (none, short, long)))


if __name__ == "__main__":
    main()
