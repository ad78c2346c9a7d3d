"""Runs functions of a utility under XLA, with little overhead for each call."""

from collections.abc import Callable, Hashable
from typing import Any

import tensorflow as tf

from sisams_tf.survey.survey import Survey
from sisams_tf.utilities.utility import NO_SEED

_COMPILE_ERRORS = (
    tf.errors.InvalidArgumentError,
    tf.errors.UnimplementedError,
    tf.errors.NotFoundError,
    tf.errors.InternalError,  # as when a GPU's libdevice is missing
)


class Compiled:
    """A function from tensors to one tensor, under XLA, or as a plain graph if XLA refuses the utility.

    With a `key`, its code is shared with every function of the game that has that key.
    """

    def __init__(self, survey: Survey, function: Callable[..., tf.Tensor], key: Hashable = None) -> None:
        self.survey, self.function = survey, function
        self._traces: dict[bool, Any] = {} if key is None else survey.code(key, dict)

    @property
    def is_ready(self) -> bool:
        """Whether it runs under XLA, and has been called."""
        return self.survey.use_xla and True in self._traces

    def __call__(self, *arguments: tf.Tensor) -> tf.Tensor:
        if not self.survey.use_xla:
            return self._run(False, arguments)
        try:
            return self._run(True, arguments)
        except _COMPILE_ERRORS as error:
            result = self._run(False, arguments)  # if this fails too, XLA was not to blame
            self.survey.use_xla = False
            self.survey.notify(_refusal(error))
            return result

    def _run(self, jit: bool, arguments: tuple[tf.Tensor, ...]) -> tf.Tensor:
        if jit not in self._traces:
            graph = tf.function(self.function, jit_compile=jit, autograph=False)
            self._traces[jit] = graph.get_concrete_function(*map(tf.TensorSpec.from_tensor, arguments))
        trace = self._traces[jit]
        if not tf.executing_eagerly():
            return trace(*arguments)
        # Checking the signature on each call would take longer than a small block of payoffs does.
        return trace.inference_fn.call_flat(*arguments, *trace.captured_inputs)[0]


def try_xla(survey: Survey) -> None:
    """Finds out now whether XLA takes the utility and its slopes, for code in which a refusal could not be caught."""

    def payoffs_and_slopes(*actions: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            tape.watch(actions)
            payoffs = survey.utility.tensors(actions, tf.constant(NO_SEED))
        slopes = tape.gradient(payoffs, actions, unconnected_gradients="zero") if survey.differentiable else []
        return tf.add_n([tf.reduce_sum(own) for own in (*payoffs, *slopes)])

    if survey.use_xla:
        Compiled(survey, payoffs_and_slopes, "trial")(*(tf.constant(rows[None, -2:]) for rows in survey.probes))


def _refusal(error: Exception) -> str:
    if "libdevice" in str(error):
        return (
            "XLA cannot find CUDA's libdevice, so the utility runs as a plain graph, which is slower; "
            "set XLA_FLAGS=--xla_gpu_cuda_data_dir to the CUDA folder to get XLA back."
        )
    _, found, rest = str(error).partition("No registered '")
    culprit = "the op " + rest.partition("'")[0] if found else "an op"
    return (
        f"XLA cannot compile {culprit} in the utility, so it runs as a plain graph, which is slower; "
        "use other tf ops to get XLA back."
    )


class Uncompiled:
    """A function as a plain graph, on the calling thread. It starts ten times sooner than XLA, and runs slower."""

    def __init__(self, function: Callable[[tf.Tensor], tf.Tensor]) -> None:
        self.function = function
        self._trace: Any = None

    def __call__(self, argument: tf.Tensor) -> tf.Tensor:
        # This executor takes a microsecond for an op, where the usual one takes several. It serves one device only.
        is_simple = tf.executing_eagerly() and not tf.config.list_logical_devices("GPU")
        with tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR" if is_simple else ""):
            if self._trace is None:  # called directly, the functions of several games would warn of retracing
                self._trace = tf.function(self.function, autograph=False).get_concrete_function(argument)
            return self._trace(argument)
