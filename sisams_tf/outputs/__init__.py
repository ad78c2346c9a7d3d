"""Stores and shows results: the solution and its file, printed reports, CSV tables, plots and TensorBoard events.

Read `solution.py` first. It has `Solution`, which `solve` returns, and the JSON file in which one is saved. The other
files are, by subject:

- The result: `solution_data.py` has its fields, and `solution_report.py` prints it.
- Private types: `policy_files.py` stores a `Policy`, and `policy_plots.py` draws it.
- Strategies as CSV tables: `atoms_csv.py`, with `csv_cells.py` for single cells.
- Plots of one profile: `plots.py`, `discrete_plots.py` and `deviation_plots.py`.
- Many solves: `trial.py` summarises each one. `solution_path.py` is the result of `follow`, and `sweep_report.py` and
  `parameter_report.py` make the tables and plots.
- Shared tools: `files.py` reads and writes files safely, `escaping.py` protects a user's text in each kind of output,
  and `events.py` writes TensorBoard's event files.

Importing these files does not import TensorFlow.
"""
