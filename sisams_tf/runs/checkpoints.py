"""Checkpoints: a NumPy archive with one JSON document, whose arrays are the archive's other members.

The archive's checksums reveal damage, and nothing in it is pickled. Changing a stored class's fields changes the
format: raise `FORMAT_VERSION` and migrate the older documents in `_read`.
"""

import dataclasses
import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.spaces import Array
from sisams_tf.evaluation.regret import Evaluation
from sisams_tf.evaluation.search import Responses
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.outputs.files import require_known_format, write_atomically
from sisams_tf.solver.state import Attempt, Candidate, State

FORMAT_VERSION = 1
_KEPT = 3
_CLASSES = {cls.__name__: cls for cls in (Attempt, Candidate, Evaluation, Responses, State, Strategy)}


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    game: dict[str, Any]
    settings: dict[str, Any]
    state: State


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    arrays: dict[str, Any] = {}
    document = {
        "format_version": FORMAT_VERSION,
        "game": checkpoint.game,
        "settings": checkpoint.settings,
        "state": _encode(checkpoint.state, arrays),
    }
    buffer, older = io.BytesIO(), _newest_first(folder)
    np.savez(buffer, document=np.frombuffer(json.dumps(document).encode(), np.uint8), **arrays)
    write_atomically(folder / f"{int(older[0].stem) + 1 if older else 1:08d}.npz", buffer.getvalue())
    for path in [*older[_KEPT - 1 :], *folder.glob(".*.partial")]:
        path.unlink()


def load_checkpoint(folder: Path) -> Checkpoint | None:
    """The newest checkpoint that is whole, or None if there are none at all."""
    paths = _newest_first(folder)
    for path in paths:
        try:
            return _read(path)
        except InputError:
            raise
        except Exception:  # a damaged archive can fail in any of zipfile's, NumPy's and JSON's ways
            if path != paths[-1]:
                logger.warning(f"The checkpoint {path} is damaged, so the one before it is used.")
    if paths:
        raise InputError(f"Every checkpoint in {folder} is damaged; choose a new workdir to start again.")
    return None


def _newest_first(folder: Path) -> list[Path]:
    return sorted((path for path in folder.glob("*.npz") if path.stem.isdecimal()), reverse=True)


def _read(path: Path) -> Checkpoint:
    with np.load(io.BytesIO(path.read_bytes())) as archive:
        document = json.loads(archive["document"].tobytes())
        require_known_format(path, document["format_version"], FORMAT_VERSION)
        return Checkpoint(document["game"], document["settings"], _decode(document["state"], dict(archive)))


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    return _CLASSES[value["class"]](**{name: _decode(item, arrays) for name, item in value["fields"].items()})
