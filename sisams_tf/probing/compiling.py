"""Runs functions of a utility under XLA, with little overhead for each call."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf

from sisams_tf.probing.survey import Survey

_COMPILE_ERRORS = (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError, tf.errors.NotFoundError)


class Compiled:
    """A function from one tensor to one tensor, under XLA, or as a plain graph if XLA refuses the utility."""

    def __init__(self, survey: Survey, function: Callable[[tf.Tensor], tf.Tensor]) -> None:
        self.survey, self.function = survey, function
        self._traces: dict[bool, Any] = {}

    def __call__(self, argument: tf.Tensor) -> tf.Tensor:
        if not self.survey.use_xla:
            return self._run(False, argument)
        try:
            return self._run(True, argument)
        except _COMPILE_ERRORS as error:
            result = self._run(False, argument)  # if this fails too, XLA was not to blame
            _, found, rest = str(error).partition("No registered '")
            culprit = "the op " + rest.partition("'")[0] if found else "an op"
            self.survey.use_xla = False
            self.survey.notify(
                f"XLA cannot compile {culprit} in the utility, so it runs as a plain graph, which is slower; "
                "use other tf ops to get XLA back."
            )
            return result

    def _run(self, jit: bool, argument: tf.Tensor) -> tf.Tensor:
        if jit not in self._traces:
            graph = tf.function(self.function, jit_compile=jit, autograph=False)
            self._traces[jit] = graph.get_concrete_function(tf.TensorSpec.from_tensor(argument))
        trace = self._traces[jit]
        if not tf.executing_eagerly():
            return trace(argument)
        # Checking the signature on each call would take longer than a small block of payoffs does.
        return trace.inference_fn.call_flat(argument, *trace.captured_inputs)[0]


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Keeps a GPU from rounding float32 products to 10 bits, and then puts the user's setting back."""
    before = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(before)
