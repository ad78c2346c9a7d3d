"""Strategies as a table with a row for each piece: written plainly, and read however a spreadsheet has saved it."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sisams_tf.core.errors import InputError
from sisams_tf.core.spaces.kinds import entries
from sisams_tf.metagame.given import as_strategy
from sisams_tf.metagame.strategy import Strategy, has_stretches
from sisams_tf.outputs.files import PathLike, write_atomically

_SPREAD = "spread_0"
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number whose one mark may be a decimal one, or may group thousands."""
_WORD = re.compile(r"(?!(nan|inf|infinity)$)[^\W\d_](.*\S)?", re.IGNORECASE)
"""A label that needs no marks. Any other, such as 1 or 2nd, stands between single quotes."""


def csv_text(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def write_atoms_csv(strategies: Sequence[Strategy], path: PathLike) -> None:
    """Players with shorter actions leave the last columns empty. Spreads get a column only if there are any."""
    width = max(strategy.points.shape[1] for strategy in strategies)
    rows: list[list[object]] = [["player", "probability", *(f"action_{index}" for index in range(width))]]
    rows[0] += [_SPREAD] * (is_spread := has_stretches(list(strategies)))
    for player, own in enumerate(strategies):
        columns = own.probabilities, own.points, own.spreads.reshape(len(own), -1)[:, : int(is_spread)]
        for chance, point, spread in zip(*(column.tolist() for column in columns), strict=True):
            rows.append([player, chance, *map(_cell, entries(own.kinds, point)), *[""] * (width - len(point)), *spread])
    write_atomically(path, csv_text(rows))


def _cell(entry: str | float) -> str | float:
    return f"'{entry}'" if isinstance(entry, str) and not _WORD.fullmatch(entry) else entry


def _label(cell: str) -> str | None:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == "'"
    return cell[1:-1] if is_quoted else cell if _WORD.fullmatch(cell) else None


def parse_atoms_csv(text: str, path: Path) -> list[Strategy]:
    delimiter, names, rows = _table(text, path)
    mark = _decimal_mark([cell for _, row in rows for cell in row.values() if _label(cell) is None], delimiter)
    # A word among a player's numbers is a slip, and no label.
    numeric = {
        (row.get("player"), name)
        for _, row in rows
        for name in names
        if name in names[:2] or _label(row.get(name, "")) is None
    }
    atoms: dict[int, list[list[Any]]] = {}
    spreads: dict[int, list[float]] = {}
    for line, row in rows:
        cells = [row.get(name, "") for name in names]
        while len(cells) > 3 and not cells[-1]:
            cells.pop()
        read: list[Any] = [
            _number(cell, mark, f"{path}, line {line}: {name}")
            if (row.get("player"), name) in numeric
            else _label(cell)
            for name, cell in zip(names, cells, strict=False)
        ]
        player, *numbers = read
        if player % 1 or player < 0:
            raise InputError(f"{path}, line {line}: player is {cells[0]!r}; number the players 0, 1, 2 and so on.")
        own = atoms.setdefault(int(player), [])
        if own and len(own[0]) != len(numbers):
            raise InputError(
                f"{path}, line {line}: player {int(player)}'s actions differ in length; fill the same columns in each."
            )
        own.append(numbers)
        spread = _number(row.get(_SPREAD) or "0", mark, f"{path}, line {line}: {_SPREAD}")
        spreads.setdefault(int(player), []).append(spread)
    for player in range(max(atoms, default=0) + 1):
        if player not in atoms:
            raise InputError(f"{path} has no row for player {player}; number the players 0, 1, 2 and so on.")
    return [
        as_strategy(
            {
                "actions": [row[1:] if len(row) > 2 else row[1] for row in own],
                "probabilities": [row[0] for row in own],
                "spreads": spreads[player] if any(spreads[player]) else None,
            },
            f"{path}: players[{player}]",
        )
        for player, own in sorted(atoms.items())
    ]


def _table(text: str, path: Path) -> tuple[str, list[str], list[tuple[int, dict[str, str]]]]:
    """The delimiter, the wanted columns in order, and each row under the header with its line. Titles are skipped."""
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text.replace("\0", "")), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        headers = [[re.sub(r"[\s-]+", "_", cell.lower()) for cell in row] for _, row in lines]
        for at, header in enumerate(headers):
            if {"player", "probability", "action_0"} <= set(header):
                names = ["player", "probability"]
                while (name := f"action_{len(names) - 2}") in header:
                    names.append(name)
                body = [
                    own
                    for own, words in zip(lines[at + 1 :], headers[at + 1 :], strict=True)
                    if any(words) and words != header
                ]
                _require_fit(header, wanted := [*names, _SPREAD], body, path)
                return (
                    delimiter,
                    names,
                    [(line, {n: c for n, c in zip(header, row, strict=False) if n in wanted}) for line, row in body],
                )
    raise InputError(f"{path} is neither JSON nor a table of atoms; give it the header player,probability,action_0.")


def _require_fit(header: list[str], names: list[str], body: list[tuple[int, list[str]]], path: Path) -> None:
    for name in header:
        if header.count(name) > 1 if name in names else name.startswith(("action_", "spread")):
            fix = f"name one {_SPREAD}" if name.startswith("spread") else "name them action_0, action_1 and so on"
            raise InputError(f"{path}: the column {name} is repeated or out of sequence; {fix}.")
    for line, row in body:
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {line} has more cells than the header; put quotes around a number with a decimal comma."
            )


def _decimal_mark(cells: Sequence[str], delimiter: str) -> str:
    """By the cells that leave no doubt. Failing those, a table with semicolons has decimal commas."""
    clear = [re.sub(r"[^.,]", "", cell) for cell in cells if not _GROUPED.fullmatch(cell)]
    marks = [own[-1] for own in clear if own and own.count(own[-1]) == 1]
    return max(".,", key=marks.count) if marks else "," if delimiter == ";" else "."


def _number(cell: str, mark: str, field: str) -> float:
    text = re.sub(r"[\s']", "", cell).replace("\N{MINUS SIGN}", "-")
    text, scale = (text[:-1], 0.01) if text.endswith("%") else (text, 1)
    other = "," if mark == "." else "."
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{other}\d{{3}})+\{mark}\d*", text):  # both marks, so there is no doubt
        text = text.replace(other, "")
    if other in text or not _NUMBER.fullmatch(text := text.replace(mark, ".")):
        raise InputError(f"{field} is {cell!r}; give a number such as 1234{mark}5, with no mark between thousands.")
    return scale * float(text)
