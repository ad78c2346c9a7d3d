"""Formats a solution as the text that `print(solution)` and the commands show.

The report has up to four parts, with blank lines between them:

1. A table with each player's value (expected payoff), its regret (the gain of the best deviation that a search found),
   a proved upper bound on the regret under the heading "at most", and its strategy.
2. Who moves in which stage, if the game has stages; the worst regret of a type, if it has types; and its parameters.
3. A table of the constraints that bind, with their shadow prices (Lagrange multipliers).
4. The verdict: whether every regret is within the tolerance, which is a fraction of that player's payoff range, whether
   that has been proved, and any remarks and advice.

The exploitability is the sum of the players' regrets. A player's payoff range is about its largest payoff less its
smallest, over the actions that matter.
"""

import decimal
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sisams_tf.metagame.strategy_text import RELATIVE_ROUNDING_NOISE, describe_strategy, remove_rounding_noise
from sisams_tf.outputs.solution_data import SolutionData
from sisams_tf.private_types.policy import Policy, describe_policy

_MAX_BINDING_ROWS = 24  # further binding constraints are only counted
_MAX_PARAMETER_ENTRIES = 24  # NumPy abbreviates a larger array with "..."
_STOP_SENTENCES = {
    "tolerance": " Stopped at the tolerance.",
    "time_limit": " Stopped at the time limit.",
    "steps": " Stopped after the last step.",
    "stall": " Stopped at a stall.",
    "interrupted": " Interrupted.",
}


def format_solution(solution: SolutionData) -> str:
    """Returns the whole report, without the parts that do not apply to this solution."""
    parts = [
        _format_players(solution),
        solution.equilibrium_path.describe() if solution.equilibrium_path else "",
        _format_worst_types(solution),
        _format_parameters(solution),
        _format_binding_constraints(solution),
        _format_verdict(solution),
    ]
    return "\n\n".join(part for part in parts if part)


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Returns rows of equal length as lines of text, in left-aligned columns that are two spaces apart."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _format_players(solution: SolutionData) -> str:
    """Returns the table of players. A strategy may take several lines."""
    header = ("player", "value", "regret", "at most", "strategy")
    rows: list[tuple[str, ...]] = [header]
    for player, strategy in enumerate(solution.strategies):
        payoff_range = solution.payoff_ranges[player]
        value = remove_rounding_noise(solution.values[player], payoff_range)
        first_line, *further_lines = (
            describe_policy(strategy) if isinstance(strategy, Policy) else describe_strategy(strategy)
        )
        value_text = _append_error(f"{value:.7g}", solution.value_errors[player], payoff_range)
        regret_text = _append_error(f"{solution.regrets[player]:.2e}", solution.regret_errors[player], payoff_range)
        bound_text = _format_upper_bound(solution.regret_bounds[player])
        rows.append((str(player), value_text, regret_text, bound_text, first_line))
        rows += [("", "", "", "", line) for line in further_lines]
    if not np.isfinite(solution.regret_bounds).any():
        bound_column = header.index("at most")
        rows = [row[:bound_column] + row[bound_column + 1 :] for row in rows]
    return format_table(rows)


def _format_worst_types(solution: SolutionData) -> str:
    """Returns a line on the type with the largest regret, or "" if the game has no private types."""
    if not solution.worst_types:
        return ""
    worst = solution.worst_type_regrets.max()
    return f"Values and regrets are means over the types. No type was found to gain more than {worst:.2e}."


def _format_parameters(solution: SolutionData) -> str:
    """Returns the game's parameters on one line, or "" if it has none."""
    with np.printoptions(threshold=_MAX_PARAMETER_ENTRIES, linewidth=10**6, formatter={"float": "{:.7g}".format}):
        assignments = [
            f"{name} = {np.array2string(np.asarray(value), separator=', ')}"
            for name, value in solution.parameters.items()
        ]
    if not assignments:
        return ""
    single_lines = [" ".join(assignment.split()) for assignment in assignments]  # NumPy gives a matrix several lines
    return f"Parameters: {'; '.join(single_lines)}."


def _format_binding_constraints(solution: SolutionData) -> str:
    """Returns the table of binding constraints, without its empty columns, or "" if there is nothing to say."""
    if not solution.binding:
        has_constraints = solution.binding is not None
        return "No constraint binds." if has_constraints and solution.converged else ""
    rows = [("constraint", "binds at", "price", "probability")]
    rows += map(_binding_constraint_row, solution.binding[:_MAX_BINDING_ROWS])
    filled_columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    table = format_table(list(zip(*filled_columns, strict=True)))
    omitted_count = len(solution.binding) - _MAX_BINDING_ROWS
    if omitted_count > 0:
        table += f"\nand {omitted_count} more, listed under 'binding'"
    return table


def _binding_constraint_row(binding: Mapping[str, Any]) -> tuple[str, str, str, str]:
    """Returns the cells for one item of `solution.binding`: its name, bound, multiplier and probability of binding.

    An item is a dict such as `{"player": 0, "constraint": 1, "at_most": 5.0, "price": 0.3}`. A shared constraint has no
    "player". The "probability" says how often a mixed strategy plays an action at which the constraint binds.
    """
    owner = f"player {binding['player']}'s" if "player" in binding else "shared"
    name = f"{owner} {binding['constraint']}"
    if "entry" in binding:  # the constraint's function returns an array, so add a subscript such as [3] or [1, 0]
        name += str(binding.get("index", [binding["entry"]]))
    if "types" in binding:
        name += f" at types {', '.join(map(str, binding['types']))}"
    relation = next(key for key in ("at_most", "at_least", "equal") if key in binding)
    return (
        name,
        f"{relation.replace('_', ' ')} {binding[relation]:.7g}",
        f"{binding['price']:.7g}" if "price" in binding else "",
        f"{binding['probability']:.4g}" if "probability" in binding else "",
    )


def _format_verdict(solution: SolutionData) -> str:
    """Returns the last paragraph: whether the solve converged, why it stopped, what is proved, remarks and advice."""
    verdict = "Converged" if solution.converged else "NOT converged"
    claim = "every regret is" if solution.converged else "not all regrets are known to be"
    first_line = (
        f"{verdict}: exploitability {solution.exploitability:.2e}; "
        f"{claim} within {solution.tolerance:g} of the payoff range.{_STOP_SENTENCES.get(solution.stop_reason, '')}"
    )
    lines = [first_line, *_proof_lines(solution), *solution.remarks]
    if len(solution.equilibria) > 1:  # the setting `trials` solves the game several times, from different starts
        lines.append(f"The trials found {len(solution.equilibria)} distinct equilibria, listed under 'equilibria'.")
    return "\n".join([*lines, solution.advice]).rstrip()


def _proof_lines(solution: SolutionData) -> list[str]:
    """Returns the lines that say what has been proved about the regrets, and why no more was."""
    exploitability_bound = solution.regret_bounds.sum()
    bound_text = _format_upper_bound(exploitability_bound)
    if solution.proved:  # "that" in the message is the tolerance, which the line before it states
        return [f"Proved: no action gains more than that, and exploitability is at most {bound_text}."]
    lines = []
    if solution.converged:
        reason = f": {solution.unproved_reason}" if solution.unproved_reason else ""
        lines.append(f"Searched, not proved{reason}.")
    if np.isfinite(exploitability_bound):
        lines.append(f"Exploitability is proved to be at most {bound_text}.")
    return lines


def _format_upper_bound(bound: float) -> str:
    """Returns a bound to three digits, rounded up so that it still holds, or "-" if there is none."""
    if not np.isfinite(bound):
        return "-"
    rounded_up = decimal.Context(prec=3, rounding=decimal.ROUND_CEILING).create_decimal(float(bound))
    return f"{float(rounded_up):.2e}"


def _append_error(number_text: str, error: float, payoff_range: float) -> str:
    """Appends "+/- error" to a number, unless the error is no more than rounding noise."""
    return f"{number_text} +/- {error:.1e}" if error > RELATIVE_ROUNDING_NOISE * payoff_range else number_text
