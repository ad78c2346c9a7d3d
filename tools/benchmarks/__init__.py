"""Benchmarks of time and memory, against other solvers, against an earlier commit, and as games grow.

Run one from the top of a checkout, as in `python -m tools.benchmarks.race`. It prints Markdown tables, most of which
appear in docs/benchmarks.md. With `--quick` it runs a short form, which only shows that the script works. The other
solvers need `pip install ".[benchmark]"`, and are left out if they are not installed.

Read `many_firms.py` first. It is short, and shows the common pattern: each measurement is a function that runs in a
fresh process, so that it inherits no compiled code or memory from an earlier one.

SISAMS is the gradient method of Martin and Sandholm that gives the package its name. It moves the atoms of a mixed
strategy, which are the actions in its support, together with their probabilities.

These compare the package with other solvers:

- `race`: a double oracle, a linear program and fictitious play (in `rivals`), and SISAMS in JAX (in `jax_baseline`), on
  two-player games with mixed equilibria. It ends with the tables of `speed_targets`.
- `step_speed`: one SISAMS step in JAX.
- `many_firms`, `large` and `constrained`: nashopt, on games with many players, many coordinates or constraints.
- `leader`: nashopt, on a Stackelberg leader of five firms.
- `auctions`: dual averaging on a grid, on auctions with private values.
- `finite`: QuantEcon and Nashpy, on normal-form games.
- `along_a_parameter`: a hand-written continuation loop in SciPy.

These measure the package alone:

- `against_release`: this checkout against an earlier commit.
- `growth`: the effect of more atoms, devices, players and steps.
- `typed_games`: utilities in NumPy or plain Python against the same ones in TensorFlow.
- `simulators`: utilities that are slow black boxes.
- `proof_reach`: the tightness and the cost of the package's proved upper bounds on regrets.
- `keras_model`: a payoff that is a neural network, and the memory that each new game leaves behind.
"""
