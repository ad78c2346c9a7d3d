"""Checks of the solver against known answers, and against calculations that share no code with the package.

They look above all for two kinds of wrong answer. A *false verdict* is a solution that is reported as converged,
although some player's regret exceeds the tolerance times its payoff range (the spread of its payoffs, by which the
solver scales regrets). A *false bound* is a proved upper bound on a regret that some deviation exceeds.

Run a script as `python -m tools.checks.NAME`, with `--quick` for a short form. It exits with status 1 if it finds a
wrong answer. The results are in `docs/checks.md`. Read `accuracy.py` first, and then `independent.py`, which it uses.

- `accuracy`, `densities` and `fixed_set` solve fixed lists of games.
- `inflated_games`, `random_constraints` and `random_finite` solve random games.
- `random_peaks` and `nearly_concave` try to make the proofs give a false bound.
- `random_programs` and `random_rules` check *tracing*, which runs a Python utility on symbolic actions to record the
  formula that the proofs use.
- `private_types` compares Bayes-Nash equilibria with known ones.
- `standard_errors` checks the coverage of the standard errors that `calibrate` reports.
- `kill_test` checks that a killed run resumes exactly.

The other modules are not scripts. `independent` and `integrated` compute regrets in NumPy, `fixed_games` has the games
of `fixed_set`, and `rule_table` and `rule_comparison` serve the checks of tracing.
"""
