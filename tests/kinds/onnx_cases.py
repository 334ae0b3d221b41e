"""Writes a case's model and inputs to the current folder, and what Python's onnxruntime makes of them to expected/.

`compare FOLDER` checks that FOLDER holds just the same.
"""

import json
import os
import shutil
import sys
from pathlib import Path

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import numpy as np  # noqa: E402
import onnx  # noqa: E402
import onnxruntime  # noqa: E402
from onnx import TensorProto, helper, numpy_helper  # noqa: E402

MODELS = Path(sys.prefix) / "models"
tensor = helper.make_tensor_value_info


def save_model(path, nodes, inputs, outputs, weights=(), **options):
    graph = helper.make_graph(nodes, "case", inputs, outputs, weights)
    Path(path).parent.mkdir(exist_ok=True)
    onnx.save(helper.make_model(graph, ir_version=10, opset_imports=[helper.make_opsetid("", 20)]), path, **options)


def expect(model, feeds, files=None):
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    Path("expected").mkdir()
    for output, array in zip(session.get_outputs(), session.run(None, feeds), strict=True):
        name = (files or {}).get(output.name, output.name)
        np.save(f"expected/{name}.npy", array.astype(str) if array.dtype == object else array)


def minilm():
    shutil.copyfile(MODELS / "minilm.onnx", "model.onnx")
    vocabulary = json.loads((MODELS / "minilm-tokenizer.json").read_bytes())["model"]["vocab"]
    texts = ["[CLS] a troupe of actors tours the country [SEP]", "[CLS] cards add numbers [SEP]" + " [PAD]" * 4]
    ids = np.array([[vocabulary[word] for word in text.split()] for text in texts], np.int64)
    feeds = {"input_ids": ids, "attention_mask": np.sign(ids), "token_type_ids": ids * 0}
    for name, array in feeds.items():
        np.save(name, array)
    expect("model.onnx", feeds)


def layouts():
    """Every dtype in each way that NumPy saves it, through a model that returns its inputs."""
    numbers = np.random.default_rng(0).uniform(-100, 100, (2, 3, 4))
    arrays = {dtype: abs(numbers).astype(dtype) for dtype in "u1 u2 u4 u8".split()}
    arrays |= {dtype: numbers.astype(dtype) for dtype in "i1 i2 i4 i8 f2 f4 f8".split()}
    arrays |= {"bool": numbers > 0, "text": np.array([["größe", ""], ["🎭", "a b"]])}
    arrays |= {"scalar": np.array(7.5), "empty": np.zeros((0, 3), "f4")}
    feeds = {}
    for name, array in arrays.items():
        swapped = array.astype(array.dtype.newbyteorder())
        ways = {"plain": array, "swapped": swapped, "columns": array.copy("F"), "both": swapped.copy("F")}
        for number, (way, saved) in enumerate(ways.items()):
            feeds[f"{name}_{way}"] = array
            with open(f"{name}_{way}.npy", "wb") as file:
                np.lib.format.write_array(file, saved, version=(number % 3 + 1, 0))

    def declare(prefix):
        return [tensor(prefix + n, helper.np_dtype_to_tensor_dtype(a.dtype), a.shape) for n, a in feeds.items()]

    nodes = [helper.make_node("Identity", [name], [f"same_{name}"]) for name in feeds]
    save_model("model.onnx", nodes, declare(""), declare("same_"))
    expect("model.onnx", feeds)


def linear():
    """Weights in a file beside the model, awkward names, and a bias that an input may replace."""
    weights = [numpy_helper.from_array(np.arange(300, dtype="f4").reshape(3, 100), "w")]
    weights.append(numpy_helper.from_array(np.zeros(1, "f4"), "bias"))
    nodes = [helper.make_node("MatMul", ["serving/x:0", "w"], ["y"])]
    nodes.append(helper.make_node("Add", ["y", "bias"], ["../y:0"]))
    inputs = [tensor("serving/x:0", TensorProto.FLOAT, ["batch", 3]), tensor("bias", TensorProto.FLOAT, [1])]
    outputs = [tensor("../y:0", TensorProto.FLOAT, ["batch", 100])]
    save_model("net/model.onnx", nodes, inputs, outputs, weights, save_as_external_data=True, location="weights.bin")
    x = np.array([[1, 2, 3], [4, 5, 6]], "f4")
    expect("net/model.onnx", {"serving/x:0": x}, {"../y:0": "_._y_0"})
    for name, array in {"x": x, "Serving_x_0": x * 0, "bias": np.array([2], "f4"), "doubles": x.astype("f8")}.items():
        np.save(name, array)
    np.save("wide", x.T)
    np.save("objects", np.array([{}]))
    np.save("records", np.zeros(2, [("a", "f4")]))
    np.save("dates", np.zeros(2, "M8[s]"))
    np.savez("archive", x=x)
    os.rename("archive.npz", "archive.npy")
    Path("cut.npy").write_bytes(Path("x.npy").read_bytes()[:-1])

    np.save("size", np.array([1 << 50]))
    fill = helper.make_node("ConstantOfShape", ["size"], ["all"])
    save_model("vast.onnx", [fill], [tensor("size", TensorProto.INT64, [1])], [tensor("all", TensorProto.FLOAT, ["n"])])
    wrap = helper.make_node("SequenceConstruct", ["x"], ["list"])
    listed = helper.make_tensor_sequence_value_info("list", TensorProto.FLOAT, [2, 3])
    save_model("list.onnx", [wrap], [tensor("x", TensorProto.FLOAT, [2, 3])], [listed])


def compare(folder):
    names = sorted(os.listdir("expected"))
    assert names and names == sorted(os.listdir(folder)), os.listdir(folder)
    for name in names:
        got, expected = np.load(Path(folder, name)), np.load(Path("expected", name))
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(got, expected, rtol=0, atol=1e-5, strict=True, err_msg=name)
        else:
            np.testing.assert_array_equal(got, expected, strict=True, err_msg=name)


{"minilm": minilm, "layouts": layouts, "linear": linear, "compare": compare}[sys.argv[1]](*sys.argv[2:])
