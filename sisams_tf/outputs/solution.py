"""The result of a solve, and its file."""

import csv
import dataclasses
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sisams_tf.core.errors import InputError
from sisams_tf.core.spaces import Array
from sisams_tf.metagame.strategy import Strategy, as_strategy
from sisams_tf.outputs.files import PathLike, read_json, require_known_format, write_atomically, write_json

FORMAT_VERSION = 1
FILE_NAME = "solution.json"
_FIGURES = {
    "values": "value",
    "regrets": "regret",
    "value_errors": "value_error",
    "regret_errors": "regret_error",
    "payoff_ranges": "payoff_range",
}
_FACTS = ("converged", "stop_reason", "advice", "tolerance", "method", "iterations", "metagame_exploitability")
_MOST_ATOMS_PRINTED = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A profile of strategies, and how good it is. Arrays have one entry per player, in payoff units.

    Attributes:
        regrets: the gain of the best deviation that a fresh search found: a lower bound on the true regret.
        deviations: those deviations.
        value_errors: standard errors, which are 0 unless payoffs were sampled.
        regret_errors: the same for the regrets.
        converged: whether each regret, plus three standard errors, is within `tolerance` times the payoff range.
        stop_reason: "tolerance", "time_limit", "steps", "stall" or "interrupted".
        advice: the likely remedy, if not converged.
        equilibria: the distinct converged profiles that the trials found.
        notices: what was noticed about the game. Not saved.
        seconds: time spent solving, without the final check. Not saved, so that equal runs give equal files.

    >>> import tempfile
    >>> import sisams_tf as st
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     st.solve(st.games.interval()).save(f"{folder}/solution.json")
    ...     solution = Solution.load(folder)
    ...     version = solution.export(f"{folder}/samplers")
    >>> solution.converged, solution.strategies[0].probabilities.round(6), version
    (True, array([0.5, 0.5]), 1)
    """

    strategies: list[Strategy]
    values: Array
    regrets: Array
    value_errors: Array
    regret_errors: Array
    payoff_ranges: Array
    deviations: list[Array]
    converged: bool = False
    stop_reason: str = ""
    advice: str = ""
    tolerance: float = 0.0
    method: str = ""
    iterations: int = 0
    metagame_exploitability: float = 0.0
    equilibria: Sequence["Solution"] = ()
    notices: Sequence[str] = ()
    seconds: float = 0.0

    @property
    def exploitability(self) -> float:
        """The sum of the regrets."""
        return float(self.regrets.sum())

    def save(self, path: PathLike) -> None:
        """Writes the solution file, whole or not at all."""
        write_json(path, {"format_version": FORMAT_VERSION, **self._document()})

    @classmethod
    def load(cls, path: PathLike) -> "Solution":
        """Reads a solution file, or the one in a run's folder."""
        path, document = _read(path)
        try:
            return cls._from_document(document, path)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} is not a whole solution ({error} is missing or wrong); grade bare strategies with evaluate."
            ) from None

    def export(self, export_dir: PathLike, serving_path: str | None = None) -> int:
        """Writes a new version of each player's sampler for TensorFlow Serving, and returns its number."""
        from sisams_tf.outputs.samplers import export_samplers  # needs TensorFlow, which reading a file does not

        return export_samplers(self.strategies, export_dir, serving_path)

    def _document(self) -> dict[str, Any]:
        players = [
            {
                "actions": strategy.actions.tolist(),
                "probabilities": strategy.probabilities.tolist(),
                **{key: float(getattr(self, field)[player]) for field, key in _FIGURES.items()},
                "deviation": self.deviations[player].tolist(),
            }
            for player, strategy in enumerate(self.strategies)
        ]
        document = {"exploitability": self.exploitability, **{key: getattr(self, key) for key in _FACTS}}
        document["players"] = players
        if len(self.equilibria) > 1:
            document["equilibria"] = [other._document() for other in self.equilibria]
        return document

    @classmethod
    def _from_document(cls, document: dict[str, Any], path: Path) -> "Solution":
        strategies, players = _strategies(document, path), document["players"]
        figures: dict[str, Any] = {
            field: np.array([own[key] if key in ("value", "regret") else own.get(key, 0) for own in players], float)
            for field, key in _FIGURES.items()
        }
        deviations = [np.array(own.get("deviation", []), float) for own in players]
        facts = {key: document[key] for key in _FACTS if key in document}
        solution = cls(strategies, deviations=deviations, **figures, **facts)
        others = [cls._from_document(other, path) for other in document.get("equilibria", ())]
        return dataclasses.replace(solution, equilibria=others or [solution] * solution.converged)

    def __repr__(self) -> str:
        rows = [("player", "value", "regret", "strategy")]
        for i, strategy in enumerate(self.strategies):
            rows.append(
                (
                    str(i),
                    _with_error(f"{_rounded(self.values[i], self.payoff_ranges[i]):.7g}", self.value_errors[i]),
                    _with_error(f"{self.regrets[i]:.2e}", self.regret_errors[i]),
                    _in_words(strategy),
                )
            )
        return f"{aligned(rows)}\n\n{self._verdict()}"

    def _verdict(self) -> str:
        stop = {
            "tolerance": " Stopped at the tolerance.",
            "time_limit": " Stopped at the time limit.",
            "steps": " Stopped after the last step.",
            "stall": " Stopped at a stall.",
            "interrupted": " Interrupted.",
        }.get(self.stop_reason, "")
        verdict, regrets = (
            ("Converged", "every regret is within") if self.converged else ("NOT converged", "a regret is above")
        )
        text = f"{verdict}: exploitability {self.exploitability:.2e}; "
        text += f"{regrets} {self.tolerance:g} of the payoff range.{stop}"
        if len(self.equilibria) > 1:
            text += f"\nThe trials found {len(self.equilibria)} distinct equilibria, listed under 'equilibria'."
        return f"{text}\n{self.advice}".rstrip()


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _rounded(number: Any, scale: float) -> Any:
    """Hides rounding dust such as 1e-17, and the sign of zero."""
    return np.where(np.abs(number) < 1e-9 * scale, 0.0, number)


def _with_error(figure: str, error: float) -> str:
    return f"{figure} +/- {error:.1e}" if error else figure


def _in_words(strategy: Strategy) -> str:
    if len(strategy) > _MOST_ATOMS_PRINTED or strategy.points.shape[1] > 4:
        return f"{len(strategy)} atom{'s' * (len(strategy) > 1)}"
    points = _rounded(strategy.points, max(np.abs(strategy.points).max(), 1e-3))
    actions = [", ".join(f"{number:.5g}" for number in point) for point in points]
    actions = actions if strategy.actions.ndim == 1 else [f"({action})" for action in actions]
    if len(strategy) == 1:
        return actions[0]
    return ", ".join(
        f"{action} at {chance:.4g}" for action, chance in zip(actions, strategy.probabilities, strict=True)
    )


def _read(path: PathLike) -> tuple[Path, Any]:
    path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    document = read_json(path)
    if not isinstance(document, dict):
        document = {"players": document}
    require_known_format(path, document.get("format_version", 1), FORMAT_VERSION)
    return path, document


def _strategies(document: dict[str, Any], path: Path) -> list[Strategy]:
    players = document.get("players")
    if not isinstance(players, list) or not players:
        raise InputError(f'{path}: "players" must be a list with each player\'s actions and probabilities.')
    return [as_strategy(player, f"{path}: players[{index}]") for index, player in enumerate(players)]


def read_strategies(path: PathLike) -> list[Strategy]:
    """The strategies in a solution file, a run's folder, or a typed file that has only actions and probabilities."""
    path, document = _read(path)
    return _strategies(document, path)


def csv_text(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def write_atoms_csv(strategies: Sequence[Strategy], path: PathLike) -> None:
    """One row per atom. Players with shorter actions leave the last columns empty."""
    width = max(strategy.points.shape[1] for strategy in strategies)
    rows: list[list[object]] = [["player", "probability", *(f"action_{index}" for index in range(width))]]
    for player, strategy in enumerate(strategies):
        for chance, point in zip(strategy.probabilities.tolist(), strategy.points.tolist(), strict=True):
            rows.append([player, chance, *point, *[""] * (width - len(point))])
    write_atomically(path, csv_text(rows))
