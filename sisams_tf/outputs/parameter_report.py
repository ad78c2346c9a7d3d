"""Tabulates and plots comparative statics: how an equilibrium changes with a parameter of the game.

The input is a list of trials, each of which summarises one solve. A trial's `point` maps the keys that were varied to
their values in that solve. Four kinds of quantity are reported: each player's value (its expected payoff), its mean
action, the probability of each labelled option (such as "rock", which has no mean), and the Lagrange multipliers of
shared constraints, which restrict several players' actions jointly.

A sweep, which solves a game over a grid of values, writes these reports as files. `SolutionPath`, the result of
following one equilibrium along a parameter with `follow`, returns them as a table and a figure.
"""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sisams_tf.metagame.strategy_text import multipliers_by_name
from sisams_tf.outputs.escaping import escape_for_plot, format_csv, safe_file_name
from sisams_tf.outputs.files import write_atomically
from sisams_tf.outputs.plots import NotebookFigure, add_side_legend
from sisams_tf.outputs.trial import TrialRecord

_PARAMETER_PREFIX = "parameters."  # in a sweep, this tells a parameter of the game from a setting of the solver
_MAX_TICK_LABEL_LENGTH = 16  # characters
_MAX_LEGEND_ENTRIES = 12  # a longer legend would be taller than the plot, and is left out


def parameter_plot_paths(folder: Path, keys: Sequence[str]) -> dict[str, Path]:
    """Returns the file of the plot along each of a sweep's `keys` that is a parameter of the game."""
    return {
        key: folder / f"along_{safe_file_name(key.removeprefix(_PARAMETER_PREFIX))}.png"
        for key in keys
        if key.startswith(_PARAMETER_PREFIX)
    }


def write_parameter_reports(folder: Path, trials: Sequence[TrialRecord]) -> None:
    """Writes a plot along each parameter of the game that a sweep varied, and the table equilibria.csv.

    Nothing is written if the sweep varied only settings of the solver.
    """
    plot_paths = parameter_plot_paths(folder, list(trials[0].point))
    keys = list(plot_paths)
    best_trials = _least_exploitable_per_game(trials, keys)
    for key, path in plot_paths.items():
        other_keys = [other for other in keys if other != key]
        figure = figure_along_parameter(_sort_if_numeric(best_trials, key), key, other_keys)
        write_atomically(path, figure.to_png())
    if keys:
        write_atomically(folder / "equilibria.csv", format_csv(_equilibrium_table(best_trials, keys)))


def _least_exploitable_per_game(trials: Sequence[TrialRecord], keys: Sequence[str]) -> list[TrialRecord]:
    """Picks one trial for each combination of the parameters `keys`, and keeps them in their original order.

    The trials are not averaged, because a mean of two equilibria need not be an equilibrium.
    """
    best_by_game = {}
    for trial in sorted(trials, key=lambda trial: -trial.exploitability):  # each overwrites a worse one
        best_by_game[repr([trial.point[key] for key in keys])] = trial
    return [trial for trial in trials if any(trial is best for best in best_by_game.values())]


def _equilibrium_table(trials: Sequence[TrialRecord], keys: Sequence[str]) -> list[list[Any]]:
    """Returns a header and a row for each trial. A cell is None where that trial's game has no such quantity."""
    columns_by_trial = [equilibrium_columns(trial) for trial in trials]
    names = list(dict.fromkeys(itertools.chain(*columns_by_trial)))
    rows = [
        [*(trial.point[key] for key in keys), trial.converged, *(columns.get(name) for name in names)]
        for trial, columns in zip(trials, columns_by_trial, strict=True)
    ]
    return [[*keys, "converged", *names], *rows]


def equilibrium_columns(trial: TrialRecord) -> dict[str, float]:
    """Returns the numbers that describe a trial's equilibrium in a table, by column name.

    `trial.constraint_columns` holds the `_multiplier_columns`, and also "violation", the largest violation of a
    constraint, which is not plotted. It is empty for a game with no constraints.
    """
    return _value_columns(trial) | _mean_action_columns(trial) | _probability_columns(trial) | trial.constraint_columns


def _value_columns(trial: TrialRecord) -> dict[str, float]:
    return {f"value_{player}": value for player, value in enumerate(trial.values)}


def _mean_action_columns(trial: TrialRecord) -> dict[str, float]:
    columns = {}
    for player, mean_action in enumerate(trial.mean_actions):
        for coordinate, mean in enumerate(mean_action):
            if mean is not None:  # a coordinate that holds labels has no mean
                suffix = f"[{coordinate}]" if len(mean_action) > 1 else ""
                columns[f"mean_action_{player}{suffix}"] = mean
    return columns


def _probability_columns(trial: TrialRecord) -> dict[str, float]:
    """Returns columns such as "probability_0=rock" for player 0, or "probability_0[1]=rock" for its coordinate 1."""
    return {f"probability_{name}": probability for name, probability in trial.chances.items()}


def _multiplier_columns(trial: TrialRecord) -> dict[str, float]:
    """Returns columns such as "multiplier_0" for shared constraint 0, or "multiplier_0[1]" for its entry 1."""
    return multipliers_by_name(trial.multipliers)


def _is_numeric(trials: Sequence[TrialRecord], key: str) -> bool:
    """Returns whether the parameter is a finite number in every trial, so that it can lie on a numeric axis."""
    return all(isinstance(trial.point[key], int | float) and math.isfinite(trial.point[key]) for trial in trials)


def _sort_if_numeric(trials: Sequence[TrialRecord], key: str) -> Sequence[TrialRecord]:
    return sorted(trials, key=lambda trial: trial.point[key]) if _is_numeric(trials, key) else trials


class _Panel(NamedTuple):
    """One kind of quantity, which gets a panel of the figure.

    Attributes:
        columns_of: Returns a trial's quantities of this kind, by column name.
        axis_label: The label of the vertical axis.
        legend_noun: What the number in a column's name counts, such as "player".
    """

    columns_of: Callable[[TrialRecord], dict[str, float]]
    axis_label: str
    legend_noun: str


class _LinePoint(NamedTuple):
    """One point of a line. A height of NaN makes Matplotlib break the line there."""

    position: Any
    height: float
    is_converged: bool


_PANELS = (
    _Panel(_value_columns, "value", "player"),
    _Panel(_mean_action_columns, "mean action", "player"),
    _Panel(_probability_columns, "probability", "player"),
    _Panel(_multiplier_columns, "price", "constraint"),  # a multiplier is its constraint's shadow price
)


def figure_along_parameter(
    trials: Sequence[TrialRecord], key: str, other_keys: Sequence[str] = (), jumps: Sequence[int] = ()
) -> NotebookFigure:
    """Plots the equilibrium against one parameter, with a panel for each kind of quantity that the trials have.

    Args:
        trials: The trials, in the order in which the lines join them. Those that did not converge get hollow points.
        key: The parameter on the horizontal axis. Unless its values are finite numbers, they are evenly spaced.
        other_keys: Other parameters that vary. Each combination of their values gets lines of its own.
        jumps: The indices of the trials before which the lines are broken, because their equilibria do not continue
            those of the trials before them.
    """
    is_numeric = _is_numeric(trials, key)
    categories = list(dict.fromkeys(str(trial.point[key]) for trial in trials))
    positions = [trial.point[key] if is_numeric else categories.index(str(trial.point[key])) for trial in trials]
    panels = [panel for panel in _PANELS if any(map(panel.columns_of, trials))]
    figure = NotebookFigure(figsize=(6.5 * len(panels), 3.8), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        lines = _collect_lines(panel, trials, positions, other_keys, jumps)
        for label, points in lines.items():
            _draw_line(axes, points, label)
        axes.set(xlabel=escape_for_plot(key.removeprefix(_PARAMETER_PREFIX)), ylabel=panel.axis_label)
        if not is_numeric:
            tick_labels = [escape_for_plot(category, _MAX_TICK_LABEL_LENGTH) for category in categories]
            axes.set_xticks(range(len(categories)), tick_labels)
        if 0 < len(lines) <= _MAX_LEGEND_ENTRIES:
            add_side_legend(axes)
    if not all(trial.converged for trial in trials):
        figure.suptitle("Hollow points did not converge", fontsize="medium")
    return figure


def _collect_lines(
    panel: _Panel,
    trials: Sequence[TrialRecord],
    positions: Sequence[Any],
    other_keys: Sequence[str],
    jumps: Sequence[int],
) -> dict[str, list[_LinePoint]]:
    """Returns the points of each line in a panel, by the line's label, such as "player 0[1], tax=5"."""
    lines: dict[str, list[_LinePoint]] = {}
    for index, (trial, position) in enumerate(zip(trials, positions, strict=True)):
        other_values = "".join(f", {key.removeprefix(_PARAMETER_PREFIX)}={trial.point[key]}" for key in other_keys)
        for column_name, height in panel.columns_of(trial).items():
            subscript = re.sub("^[a-z_]+", "", column_name)  # "mean_action_0[1]" leaves "0[1]"
            points = lines.setdefault(f"{panel.legend_noun} {subscript}{other_values}", [])
            if index in jumps:
                points.append(_LinePoint(position, math.nan, is_converged=True))
            points.append(_LinePoint(position, height, trial.converged))
    return lines


def _draw_line(axes: Any, points: Sequence[_LinePoint], label: str) -> None:
    """Draws a line with a dot at each point, and then hollow dots over those that did not converge."""
    positions, heights, is_converged = map(np.array, zip(*points, strict=True))
    (line,) = axes.plot(positions, heights, "o-", label=escape_for_plot(label))
    axes.plot(positions[~is_converged], heights[~is_converged], "o", color=line.get_color(), markerfacecolor="white")
