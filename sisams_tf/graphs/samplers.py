"""Exports each player's mixed strategy as a sampler that TensorFlow Serving can load.

A *sampler* maps a vector of integer seeds to a vector of actions that are drawn from the strategy. It is stored as a
SavedModel, which is TensorFlow's file format for a graph of operations. The graph has only TensorFlow's core operations
and no variables, so it loads without this package. The `train` and `export` commands, `Solution.export` and the Keras
model all write their samplers with `export_samplers`, in the layout that the server expects:

    export_dir/
        models.config       The list of models for the server, with one model for each player.
        player_0/1/         Version 1 of player 0's sampler. Every export adds a version.
        player_1/1/

A strategy is a finite mixture. Each component is an atom (a single action) or a uniform distribution on a segment. The
sampler hashes the seed to a uniform number in [0, 1), and then applies inverse transform sampling. A seed of 0 or more
always gives the same action, and a negative seed gives a fresh random one. The sampler of a player with a private type
has a second input, `type`, which `policy_samplers.py` handles.
"""

import os
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import tensorflow as tf
from google.protobuf import text_format
from tensorflow_serving.apis import prediction_log_pb2
from tensorflow_serving.config import model_server_config_pb2

from sisams_tf.core.errors import InputError, summarise_error
from sisams_tf.core.spaces.kinds import is_labelled
from sisams_tf.graphs.policy_samplers import example_type, policy_outputs
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.outputs.files import PathLike, is_url, reporting_write_errors, require_writable, write_atomically
from sisams_tf.private_types.policy import Policy

_SERVER_CONFIG_FILE = "models.config"
# The server loads any folder with a numeric name at once, so a version is written under this name and then renamed.
_STAGING_FOLDER = "staging"
# The name of the entry point that the server calls if a request does not name one.
_SIGNATURE_NAME = "serving_default"

# SplitMix64 advances its state by this odd number, which is 2**64 divided by the golden ratio.
_SPLITMIX_INCREMENT = 0x9E3779B97F4A7C15
# The (shift, multiplier) of each round of SplitMix64's mixing function, z -> (z xor (z >> shift)) * multiplier.
_SPLITMIX_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
# The number of bits of precision in a float64.
_FLOAT64_PRECISION_BITS = 53


def require_serving_path(serving_path: str | None) -> None:
    """Raises `InputError` if the path at which the server will see the samplers is neither absolute nor a URL."""
    if serving_path is not None and not (serving_path.startswith("/") or "://" in serving_path):
        raise InputError(f"serving_path is {serving_path!r}; the server needs an absolute path, such as /models.")


def require_export_dir(export_dir: PathLike) -> None:
    """Raises `InputError` unless a local folder is writable, or TensorFlow can reach a URL. It creates nothing."""
    if not is_url(export_dir):
        require_writable(export_dir, "export_dir")
        return
    url = os.fspath(export_dir)
    if "://" not in url:  # `pathlib` reduces the two slashes to one.
        raise InputError(f"export_dir is {url!r}, a URL that pathlib has altered; give it as a string, with '://'.")
    try:
        tf.io.gfile.exists(url)
    except tf.errors.OpError as error:
        raise InputError(
            f"TensorFlow cannot reach {url} ({summarise_error(error)}); check the URL and your credentials, and "
            "import the plugin for its file system if it needs one."
        ) from None


def export_samplers(
    strategies: Sequence[Strategy | Policy], export_dir: PathLike, serving_path: str | None = None
) -> int:
    """Writes a new version of every player's sampler, and the server's configuration file.

    Args:
        strategies: One mixed strategy for each player.
        export_dir: A local folder, or any URL that TensorFlow's file interface `tf.io.gfile` supports.
        serving_path: The path of `export_dir` as the server sees it, if that differs, as it may in a container.

    Returns:
        The number of the new version, which is the same for all players.

    Raises:
        InputError: If `serving_path` is not absolute, or `export_dir` is a URL that cannot be reached.
        OSError: If the files cannot be written.
    """
    require_serving_path(serving_path)
    with reporting_write_errors(export_dir, tf.errors.OpError):
        if is_url(export_dir):
            require_export_dir(export_dir)
            return _export_to_url(strategies, os.fspath(export_dir).rstrip("/"), serving_path)
        return _export_locally(strategies, Path(export_dir).absolute(), serving_path)


def _export_locally(strategies: Sequence[Strategy | Policy], root: Path, serving_path: str | None) -> int:
    """Writes all the samplers to staging folders, renames those to the next version, and returns its number."""
    model_folders = [root / _model_name(player) for player in range(len(strategies))]
    root.mkdir(parents=True, exist_ok=True)
    # The lock keeps simultaneous exports from sharing a staging folder or a version number.
    with filelock.FileLock(root / ".lock"):
        try:
            for player, (strategy, folder) in enumerate(zip(strategies, model_folders, strict=True)):
                _write_sampler(strategy, player, folder / _STAGING_FOLDER)
            version = _next_version(path.name for path in root.glob("player_*/*"))
            for folder in model_folders:
                (folder / _STAGING_FOLDER).rename(folder / str(version))
        finally:
            for folder in model_folders:
                shutil.rmtree(folder / _STAGING_FOLDER, ignore_errors=True)
        config_text = _server_config_text(len(strategies), serving_path or root.as_posix())
        write_atomically(root / _SERVER_CONFIG_FILE, config_text)
    return version


def _export_to_url(strategies: Sequence[Strategy | Policy], root: str, serving_path: str | None) -> int:
    """Writes the next version of the samplers to a temporary folder, uploads it, and returns its number.

    A storage bucket cannot rename a folder in one step, so a staging folder would not help. Instead the files named
    "saved_model.pb", without which the server cannot load a version, are copied last.
    """
    gfile = tf.io.gfile
    gfile.makedirs(root)
    model_names = [name for name in gfile.listdir(root) if name.startswith("player_")]
    version = _next_version(name.strip("/") for model in model_names for name in gfile.listdir(f"{root}/{model}"))
    with tempfile.TemporaryDirectory() as local_root:
        for player, strategy in enumerate(strategies):
            _write_sampler(strategy, player, Path(local_root, _model_name(player), str(version)))
        paths_in_upload_order = sorted(
            Path(local_root).rglob("*"), key=lambda path: (path.name == "saved_model.pb", path)
        )
        for path in paths_in_upload_order:
            target_url = f"{root}/{path.relative_to(local_root).as_posix()}"
            if path.is_dir():
                gfile.makedirs(target_url)
            else:
                gfile.copy(str(path), target_url)
    with gfile.GFile(f"{root}/{_SERVER_CONFIG_FILE}", "w") as file:
        file.write(_server_config_text(len(strategies), serving_path or root))
    return version


def _model_name(player: int) -> str:
    return f"player_{player}"


def _next_version(folder_names: Iterable[str]) -> int:
    """Returns one more than the largest of the folder names that are numbers, or 1 if there is none."""
    return 1 + max((int(name) for name in folder_names if name.isdecimal()), default=0)


def sample_in_graph(strategy: Strategy, player: int, seed: tf.Tensor) -> dict[str, tf.Tensor]:
    """Draws one action from a mixed strategy for each seed, with TensorFlow operations.

    Args:
        strategy: The strategy to draw from.
        player: The index of the player. Different players get independent draws from the same seed.
        seed: An int64 vector, `[batch]`. Each negative entry is replaced by a fresh random seed.

    Returns:
        A dictionary whose "action" is `[batch]` for scalar actions, and otherwise `[batch, dim]`. If the actions have
        text labels, it also has their "label", which is `[batch]`, or `[batch, labels]` if an action has several.
    """
    # Component k is chosen if the uniform number lies between thresholds k - 1 and k. The last threshold is 2 in place
    # of 1, so that no rounding error can put the number beyond it.
    thresholds = np.append(strategy.probabilities.cumsum()[:-1], 2.0)
    labels = _component_labels(strategy)
    uniform = _draw_uniform(seed, player)
    component = tf.searchsorted(thresholds[None], uniform[None], side="right")[0]
    action = tf.gather(strategy.actions.astype(float), component)
    if strategy.has_stretches:
        # Some components are uniform segments, with `actions` as their centres and `spreads` as their half-widths.
        # Given the component, the number's position between the two thresholds is uniform again. Scaled to [-1, 1], it
        # gives the point of the segment.
        lower_threshold = tf.gather(np.append(0, thresholds[:-1]), component)
        probability = tf.gather(strategy.probabilities, component)
        position = tf.math.divide_no_nan(uniform - lower_threshold, probability)
        relative_offset = tf.clip_by_value(2 * position - 1, -1, 1)
        half_width = tf.gather(strategy.spreads, component)
        action += half_width * (relative_offset if strategy.actions.ndim == 1 else relative_offset[:, None])
    outputs = {"action": action}
    if labels is not None:
        outputs["label"] = tf.gather(labels, component)
    return outputs


def _draw_uniform(seed: tf.Tensor, player: int) -> tf.Tensor:
    """Returns a uniform number for each seed, which is a fresh one if the seed is negative."""
    # This operation ignores `tf.random.set_seed`, which would make every server draw the same sequence. Unlike an
    # unseeded RandomUniform, it can also be loaded when TensorFlow is set to allow only deterministic operations.
    fresh_seed = tf.raw_ops.NonDeterministicInts(shape=tf.shape(seed), dtype=tf.int64)
    return _uniform_from_seed(tf.where(seed < 0, fresh_seed, seed), player)


def _sampler_function(strategy: Strategy | Policy, player: int) -> Any:
    """Returns the sampler as a `tf.function`. The names `sample`, `seed` and `type` are stored in the SavedModel."""
    seed_spec = tf.TensorSpec([None], tf.int64, name="seed")
    if isinstance(strategy, Policy):
        policy = strategy
        type_spec = tf.TensorSpec(
            [None], tf.string if isinstance(example_type(policy), str) else tf.float64, name="type"
        )

        @tf.function(input_signature=[seed_spec, type_spec], autograph=False)
        def sample_for_type(seed: tf.Tensor, type: tf.Tensor) -> dict[str, tf.Tensor]:
            return policy_outputs(policy, type, _draw_uniform(seed, player))

        return sample_for_type

    @tf.function(input_signature=[seed_spec], autograph=False)
    def sample(seed: tf.Tensor) -> dict[str, tf.Tensor]:
        return sample_in_graph(strategy, player, seed)

    return sample


def _write_sampler(strategy: Strategy | Policy, player: int, folder: Path) -> None:
    """Writes one player's sampler to a local folder as a SavedModel, and flushes its files to the disk."""
    sample = _sampler_function(strategy, player)
    shutil.rmtree(folder, ignore_errors=True)  # An export that was killed may have left this folder behind.
    module = tf.Module()
    module.sample = sample
    tf.saved_model.save(module, str(folder), signatures={_SIGNATURE_NAME: sample})
    warm_up_type = example_type(strategy) if isinstance(strategy, Policy) else None
    _write_warm_up_requests(folder / "assets.extra" / "tf_serving_warmup_requests", _model_name(player), warm_up_type)
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())


def _component_labels(strategy: Strategy) -> list[Any] | None:
    """Returns the text label of each component's action, or None if the actions have no labels.

    If an action has several labelled coordinates, its entry is a list of their labels.
    """
    label_columns = []
    # The "kind" of a labelled coordinate is the tuple of its labels, and the coordinate's value is an index into that.
    # `strategy.kinds` is empty if all coordinates are real numbers.
    for kind, coordinate_values in zip(strategy.kinds, strategy.points.T, strict=False):
        if is_labelled(kind):
            label_columns.append([kind[int(label_index)] for label_index in coordinate_values])
    label_rows = zip(*label_columns, strict=True)
    return [labels[0] if len(labels) == 1 else list(labels) for labels in label_rows] or None


def _uniform_from_seed(seed: tf.Tensor, player: int) -> tf.Tensor:
    """Hashes int64 seeds to uniform float64 numbers in [0, 1), with SplitMix64 (Steele, Lea and Flood, 2014).

    With g the generator's increment, the random bits are mix(mix(seed * g) + (player + 1) * g), modulo 2**64. Each
    player thus has a separate stream, and one seed can serve them all.
    """
    state = _splitmix_mix(seed * _wrap_to_int64(_SPLITMIX_INCREMENT))
    bits = _splitmix_mix(state + _wrap_to_int64((player + 1) * _SPLITMIX_INCREMENT))
    leading_bits = _logical_right_shift(bits, 64 - _FLOAT64_PRECISION_BITS)
    return tf.cast(leading_bits, tf.float64) * 2.0**-_FLOAT64_PRECISION_BITS


def _splitmix_mix(bits: tf.Tensor) -> tf.Tensor:
    """Applies SplitMix64's mixing function. Products of int64 numbers wrap around, as those of unsigned ones do."""
    for shift, multiplier in _SPLITMIX_ROUNDS:
        bits = tf.bitwise.bitwise_xor(bits, _logical_right_shift(bits, shift)) * _wrap_to_int64(multiplier)
    return bits


def _logical_right_shift(bits: tf.Tensor, shift: int) -> tf.Tensor:
    """Shifts int64 numbers right as if they were unsigned, by masking off the copies of the sign bit."""
    return tf.bitwise.bitwise_and(tf.bitwise.right_shift(bits, shift), 2 ** (64 - shift) - 1)


def _wrap_to_int64(number: int) -> int:
    """Returns the signed 64-bit integer that is equal to `number` modulo 2**64."""
    return (number + 2**63) % 2**64 - 2**63


def _write_warm_up_requests(path: Path, model_name: str, type: str | float | None) -> None:
    """Writes the requests that the server runs when it loads a sampler, so that the first real request is not slow."""
    path.parent.mkdir()
    with tf.io.TFRecordWriter(str(path)) as writer:
        for seeds in ([-1], [0, 1, -1, -1]):
            log = prediction_log_pb2.PredictionLog()
            request = log.predict_log.request
            request.model_spec.name = model_name
            request.model_spec.signature_name = _SIGNATURE_NAME
            request.inputs["seed"].CopyFrom(tf.make_tensor_proto(seeds, tf.int64))
            if type is not None:
                dtype = tf.string if isinstance(type, str) else tf.float64
                request.inputs["type"].CopyFrom(tf.make_tensor_proto([type] * len(seeds), dtype))
            writer.write(log.SerializeToString())


def _server_config_text(player_count: int, base_path: str) -> str:
    """Returns the server's configuration, which lists each player's model with its folder under `base_path`."""
    config = model_server_config_pb2.ModelServerConfig()
    for name in map(_model_name, range(player_count)):
        config.model_config_list.config.add(
            name=name, base_path=f"{base_path.rstrip('/')}/{name}", model_platform="tensorflow"
        )
    return str(text_format.MessageToString(config))
