"""Times one iteration of the paper's rule on Blotto, here and in JAX. Needs the `benchmark` extra."""

import argparse
import importlib.util
import timeit

from tools.measuring import print_header, print_row, quieten


def microseconds(runners, count):
    """The best of several turns each, taken in rotation so that all meet the same machine."""
    turns = [[timeit.timeit(lambda run=run: run.advance(count), number=1) for run in runners] for _ in range(8)]
    return [1e6 * min(own[1:]) / count for own in zip(*turns, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few atoms and few steps")
    sizes = [(8, 10)] if parser.parse_args().quick else [(32, 3000), (128, 300)]
    if not importlib.util.find_spec("jax"):
        print("This benchmark needs JAX; install the benchmark extra.")
        return
    quieten()
    import sisams_tf as st
    from tools.benchmarks.jax_baseline import JaxPaper

    print_header("Atoms", "sisams_tf", "JAX, plain", "JAX, same layout", "Plain / sisams_tf")
    for atoms, count in sizes:
        rivals = [JaxPaper("blotto", 3, atoms, tuned) for tuned in (False, True)]
        for rival in rivals:
            rival.reset(0)
        times = microseconds([st.SISAMS(st.games.blotto(), atoms, "paper"), *rivals], count)
        print_row(atoms, *(f"{time:.0f} us" for time in times), f"{times[1] / times[0]:.1f}")


if __name__ == "__main__":
    main()
