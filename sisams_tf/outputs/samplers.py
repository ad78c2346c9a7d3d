"""Each player's strategy as a SavedModel for TensorFlow Serving: plain graphs of core ops, with no variables."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import tensorflow as tf
from google.protobuf import text_format
from tensorflow_serving.apis import prediction_log_pb2
from tensorflow_serving.config import model_server_config_pb2

from sisams_tf.core.errors import InputError
from sisams_tf.core.spaces.kinds import is_labelled
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.outputs.files import PathLike, write_atomically, writing

_STAGING = "staging"
"""The server loads any folder with a numeric name at once, so a version is written under this name first."""


def require_serving_path(serving_path: str | None) -> None:
    if serving_path is not None and not (serving_path.startswith("/") or "://" in serving_path):
        raise InputError(f"serving_path is {serving_path!r}; the server needs an absolute path, such as /models.")


def export_samplers(strategies: Sequence[Strategy], export_dir: PathLike, serving_path: str | None = None) -> int:
    """Adds a version for every player and returns its number. `serving_path` is `export_dir` as the server sees it."""
    require_serving_path(serving_path)
    root = Path(export_dir).absolute()
    folders = [root / f"player_{player}" for player in range(len(strategies))]
    with writing(root, tf.errors.OpError):
        root.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(root / ".lock"):
            try:
                for player, (strategy, folder) in enumerate(zip(strategies, folders, strict=True)):
                    _write_sampler(strategy, player, folder / _STAGING)
                version = 1 + max((int(p.name) for p in root.glob("player_*/*") if p.name.isdecimal()), default=0)
                for folder in folders:
                    (folder / _STAGING).rename(folder / str(version))
            finally:
                for folder in folders:
                    shutil.rmtree(folder / _STAGING, ignore_errors=True)
            write_atomically(root / "models.config", _server_config(folders, serving_path or root.as_posix()))
    return version


def _write_sampler(strategy: Strategy, player: int, folder: Path) -> None:
    thresholds = np.append(strategy.probabilities.cumsum()[:-1], 2.0)  # rounding can never pass the last one
    labels = _labels(strategy)

    @tf.function(input_signature=[tf.TensorSpec([None], tf.int64, name="seed")], autograph=False)
    def sample(seed: tf.Tensor) -> dict[str, tf.Tensor]:
        # The raw op ignores tf.random.set_seed, which would make every server draw the same sequence.
        fresh = tf.raw_ops.RandomUniform(shape=tf.shape(seed), dtype=tf.float64, seed=0, seed2=0)
        unit = tf.where(seed < 0, fresh, _uniform_from_seed(seed, player))
        piece = tf.searchsorted(thresholds[None], unit[None], side="right")[0]
        action = tf.gather(strategy.actions.astype(float), piece)
        if strategy.has_stretches:  # where the draw fell within its piece's probability is uniform in turn
            start, chance = (tf.gather(own, piece) for own in (np.append(0, thresholds[:-1]), strategy.probabilities))
            offset = tf.clip_by_value(2 * tf.math.divide_no_nan(unit - start, chance) - 1, -1, 1)
            action += tf.gather(strategy.spreads, piece) * (offset if strategy.actions.ndim == 1 else offset[:, None])
        return {"action": action} | ({} if labels is None else {"label": tf.gather(labels, piece)})

    shutil.rmtree(folder, ignore_errors=True)  # left by an export that was killed
    module = tf.Module()
    module.sample = sample
    tf.saved_model.save(module, str(folder), signatures={"serving_default": sample})
    _write_warm_up(folder / "assets.extra" / "tf_serving_warmup_requests", f"player_{player}")
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())


def _labels(strategy: Strategy) -> list[Any] | None:
    """For each atom its label, or a list of them if it has several."""
    columns = [(kind, own) for kind, own in zip(strategy.kinds, strategy.points.T, strict=False) if is_labelled(kind)]
    rows = zip(*([kind[int(at)] for at in own] for kind, own in columns), strict=True)
    return [own[0] if len(own) == 1 else list(own) for own in rows] or None


def _uniform_from_seed(seed: tf.Tensor, player: int) -> tf.Tensor:
    """SplitMix64 in wrapping int64 arithmetic. Each player has its own stream, so one seed can serve them all."""

    def signed(number: int) -> int:
        return (number + 2**63) % 2**64 - 2**63

    def shifted(bits: tf.Tensor, places: int) -> tf.Tensor:
        return tf.bitwise.bitwise_and(tf.bitwise.right_shift(bits, places), 2 ** (64 - places) - 1)

    def scrambled(bits: tf.Tensor) -> tf.Tensor:
        for places, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = tf.bitwise.bitwise_xor(bits, shifted(bits, places)) * signed(factor)
        return bits

    golden = 0x9E3779B97F4A7C15
    bits = scrambled(scrambled(seed * signed(golden)) + signed((player + 1) * golden))
    return tf.cast(shifted(bits, 11), tf.float64) * 2.0**-53


def _write_warm_up(path: Path, model_name: str) -> None:
    path.parent.mkdir()
    with tf.io.TFRecordWriter(str(path)) as writer:
        for seeds in ([-1], [0, 1, -1, -1]):
            log = prediction_log_pb2.PredictionLog()
            request = log.predict_log.request
            request.model_spec.name, request.model_spec.signature_name = model_name, "serving_default"
            request.inputs["seed"].CopyFrom(tf.make_tensor_proto(seeds, tf.int64))
            writer.write(log.SerializeToString())


def _server_config(folders: Sequence[Path], base: str) -> str:
    config = model_server_config_pb2.ModelServerConfig()
    for folder in folders:
        path = f"{base.rstrip('/')}/{folder.name}"
        config.model_config_list.config.add(name=folder.name, base_path=path, model_platform="tensorflow")
    return str(text_format.MessageToString(config))
