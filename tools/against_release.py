"""Solves the shipped configs with this checkout and with an earlier commit, in turns, each solve in a fresh process."""

import argparse
import contextlib
import json
import statistics
import subprocess
import tempfile
from pathlib import Path

from tools.measuring import in_fresh_process, print_header, print_row

ROOT = Path(__file__).parents[1]


def solve_config(tree, name, seed):
    """Uses only public names, which every commit has. The time is the whole `solve`, without the import."""
    import runpy
    import sys
    import time

    sys.path.insert(0, tree)
    import sisams_tf as st
    from tools.measuring import peak_megabytes

    assert st.__file__.startswith(tree), st.__file__
    config, solve = runpy.run_path(f"{tree}/configs/{name}.py")["get_config"](), st.solve
    game, started = config.game(**config.parameters), time.perf_counter()
    solution = solve(game, config.support_size, tolerance=config.tolerance, seed=seed)
    return solution.converged, solution.exploitability, time.perf_counter() - started, peak_megabytes()


@contextlib.contextmanager
def checked_out(commit):
    with tempfile.TemporaryDirectory() as tree:
        subprocess.run(["git", "worktree", "add", "--quiet", "--detach", tree, commit], cwd=ROOT, check=True)
        try:
            yield tree
        finally:
            subprocess.run(["git", "worktree", "remove", "--force", tree], cwd=ROOT, check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=sorted(path.stem for path in ROOT.glob("configs/*.py")))
    parser.add_argument("--commit", default="HEAD", help="the commit to compare with")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--save", type=Path, help="a file for every solve's figures, a JSON line for each config")
    parser.add_argument("--quick", action="store_true", help="one small game and one seed, against this checkout")
    args = parser.parse_args()
    print_header("Config", "Converged", "Worst exploitability", "Mean seconds", "Time ratio", "Peak MB")
    with contextlib.nullcontext(str(ROOT)) if args.quick else checked_out(args.commit) as earlier:
        for name in ["interval"] if args.quick else args.configs:
            turns = [
                [
                    in_fresh_process("tools.against_release", "solve_config", tree, name, seed)
                    for tree in (earlier, str(ROOT))
                ]
                for seed in range(1 if args.quick else args.seeds)
            ]
            # Each is a pair: that commit's figures over the seeds, and this checkout's.
            converged, figures, seconds, memory = zip(*(zip(*side) for side in zip(*turns)))  # noqa: B905
            then, now = map(statistics.mean, seconds)
            print_row(
                name,
                " / ".join(str(sum(own)) for own in converged),
                " / ".join(f"{max(own):.1e}" for own in figures),
                f"{then:.1f} / {now:.1f}",
                f"{now / then:.2f}",
                " / ".join(f"{max(own):.0f}" for own in memory),
            )
            if args.save:
                with args.save.open("a") as file:
                    print(json.dumps({name: turns}), file=file)


if __name__ == "__main__":
    main()
