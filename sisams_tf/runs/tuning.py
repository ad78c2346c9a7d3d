"""What a solve or a grade changes about the process while it runs. All of it is put back."""

import contextlib
import gc
from collections.abc import Iterator

from sisams_tf.payoffs.dispatch import spread_over
from sisams_tf.runs.replicas import Replicas
from sisams_tf.utilities.context import outside_strategy, without_tf32


@contextlib.contextmanager
def tuned(replicas: Replicas | None = None) -> Iterator[None]:
    devices = replicas.strategy.extended.worker_devices if replicas else ()
    with outside_strategy(), without_tf32(), spread_over(devices if len(devices) > 1 else ()), _older_objects_frozen():
        yield


@contextlib.contextmanager
def _older_objects_frozen() -> Iterator[None]:
    """A full collection walks all of TensorFlow's objects, which takes as long as a small solve."""
    is_managed = gc.get_freeze_count() > 0
    if not is_managed:
        gc.freeze()
    try:
        yield
    finally:
        if not is_managed:
            gc.unfreeze()
