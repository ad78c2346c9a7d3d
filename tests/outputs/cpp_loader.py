"""Runs a sampler through TensorFlow's C++ loader with XLA disabled, as the server does, with no Python TensorFlow.

python cpp_loader.py VERSION_FOLDER < batches.json

A batch is a list of seeds, or a dict with a list for each input.
"""

import ctypes as c
import importlib.util
import json
import sys
from pathlib import Path

import numpy as np
from tensorboard.compat.proto import meta_graph_pb2

TF_DOUBLE, TF_INT64 = 2, 9


class Buffer(c.Structure):
    _fields_ = (("data", c.c_void_p), ("length", c.c_size_t), ("free", c.c_void_p))


class Output(c.Structure):
    _fields_ = (("operation", c.c_void_p), ("index", c.c_int))


def main(folder):
    package_folder = Path(importlib.util.find_spec("tensorflow").origin).parent
    for name in ("libtensorflow_framework.so.2", "libtensorflow_cc.so.2"):
        library = c.CDLL(str(package_folder / name), c.RTLD_GLOBAL)
    library["_ZN10tensorflow21DisableXlaCompilationEv"]()

    def call(name, *arguments, returns=c.c_void_p):
        function = library[f"TF_{name}"]
        function.restype = returns
        result = function(*arguments)
        return c.c_void_p(result) if returns is c.c_void_p else result

    def check():
        if call("GetCode", status, returns=c.c_int):
            sys.exit(call("Message", status, returns=c.c_char_p).decode())

    status, graph, buffer, tags = call("NewStatus"), call("NewGraph"), Buffer(), (c.c_char_p * 1)(b"serve")
    options = call("NewSessionOptions")
    session = call("LoadSessionFromSavedModel", options, None, folder.encode(), tags, 1, graph, c.byref(buffer), status)
    check()
    signature = meta_graph_pb2.MetaGraphDef.FromString(c.string_at(buffer.data, buffer.length)).signature_def
    inputs, outputs = signature["serving_default"].inputs, signature["serving_default"].outputs

    def find(info):
        operation, index = info.name.split(":")
        return Output(call("GraphOperationByName", graph, operation.encode()), int(index))

    def as_tensor(name, values):
        array = np.array(values, np.int64 if name == "seed" else np.float64)
        dtype = TF_INT64 if name == "seed" else TF_DOUBLE
        tensor = call("AllocateTensor", dtype, (c.c_int64 * 1)(len(array)), 1, c.c_size_t(array.nbytes))
        c.memmove(call("TensorData", tensor), array.ctypes.data, array.nbytes)
        return tensor

    fetch, results = find(outputs["action"]), []
    for batch in json.load(sys.stdin):
        request, answer = batch if isinstance(batch, dict) else {"seed": batch}, c.c_void_p()
        feeds = (Output * len(request))(*(find(inputs[name]) for name in request))
        tensors = (c.c_void_p * len(request))(*(as_tensor(*entry) for entry in request.items()))
        call(
            "SessionRun",
            session,
            None,
            feeds,
            tensors,
            len(request),
            c.byref(fetch),
            c.byref(answer),
            1,
            None,
            0,
            None,
            status,
        )
        check()
        assert call("TensorType", answer, returns=c.c_int) == TF_DOUBLE
        shape = [
            call("Dim", answer, axis, returns=c.c_int64) for axis in range(call("NumDims", answer, returns=c.c_int))
        ]
        data = c.string_at(call("TensorData", answer), 8 * int(np.prod(shape)))
        results.append(np.frombuffer(data).reshape(shape).tolist())
    assert not {"tensorflow", "tensorflow_probability", "sisams_tf"} & set(sys.modules)
    print(json.dumps(results))


if __name__ == "__main__":
    main(sys.argv[1])
