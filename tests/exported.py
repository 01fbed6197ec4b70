"""Running the exports."""

import ctypes
import subprocess

import numpy as np
import onnxruntime


def onnx_session(model, folder):
    model.export(folder / "model.onnx")
    session = onnxruntime.InferenceSession(folder / "model.onnx", providers=["CPUExecutionProvider"])
    return lambda **inputs: session.run(["y"], inputs)[0]


def onnx_outputs(model, folder, **inputs):
    model.export(folder / "all.onnx", all_outputs=True)
    session = onnxruntime.InferenceSession(folder / "all.onnx", providers=["CPUExecutionProvider"])
    return dict(zip((port.name for port in session.get_outputs()), session.run(None, inputs), strict=True))


def c_limits(model, folder, x):
    """The range check and the chance of success of each row."""
    c_function(model, folder, 0)
    library, rows = ctypes.CDLL(folder / "model.so"), np.ascontiguousarray(x, float)
    library.vkoga2l_predict_success.restype = ctypes.c_double
    return tuple(
        np.array([function(row.ctypes) for row in rows])
        for function in (library.vkoga2l_predict_outside, library.vkoga2l_predict_success)
    )


def c_function(model, folder, outputs, *extra_flags):
    model.export(folder / "model.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, *extra_flags, "model.c", "-o", "model.so", "-lm"], cwd=folder, check=True)
    function = ctypes.CDLL(folder / "model.so").vkoga2l_predict
    function.argtypes = [np.ctypeslib.ndpointer(np.float64, flags="C")] * 3

    def call(x):
        y, gradient = np.empty((len(x), outputs)), np.empty((len(x), outputs, x.shape[1]))
        codes = [function(*row) for row in zip(np.ascontiguousarray(x, float), y, gradient, strict=True)]
        return y, gradient, codes

    return call
