import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from vkoga2l import InputError, load
from vkoga2l.model.storage.file import _checksum, read_model, write_model

SAMPLE = FIXTURES / "format-1/auto/model.safetensors"
TABLE = pd.read_csv(FIXTURES / "format-1/table.csv")
JSON_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=5)
    | st.sampled_from(["wendland", "tanh"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=3,
)


def parts(path=SAMPLE):
    with safe_open(path, "pt") as file:
        return load_file(path), json.loads(file.metadata()["vkoga2l"])


def works_or_is_refused(path, table=TABLE):
    try:
        model = load(path)
        assert len(model.predict(table, return_std=True)[1]) == len(table)
        model.inspect()
    except InputError as error:
        assert "\n" not in str(error)


def test_foreign_files_are_refused_by_name(tmp_path):
    tensors, description = parts()
    save_file(tensors, tmp_path / "foreign")
    save_file(tensors, tmp_path / "newer", {"vkoga2l": json.dumps(description | {"format_version": 5})})
    (tmp_path / "truncated").write_bytes(SAMPLE.read_bytes()[:-9])
    (tmp_path / "empty").touch()
    causes = {
        "foreign": "not a vkoga2l model",
        "newer": "format 5.*upgrade",
        "truncated": "truncated",
        "empty": "not a",
    }
    for name, cause in {**causes, "absent": "No such file"}.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            load(tmp_path / name)


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    path = tmp_path / "model.safetensors"
    write_model(read_model(SAMPLE), path)
    whole = path.read_bytes()
    keys = [whole.index(key) + at for key in (b"checksum", b"vkoga2l", b"format_version") for at in range(20)]
    header = 8 + int.from_bytes(whole[:8], "little")
    generator = np.random.default_rng(0)
    bits = [8 * byte + bit for byte in keys for bit in range(8)]
    for bit in [
        *bits,
        *generator.integers(8 * header, size=400),
        *generator.integers(8 * len(whole), size=300),
    ]:
        content = bytearray(whole)
        content[bit // 8] ^= 1 << bit % 8
        path.write_bytes(content)
        try:
            write_model(read_model(path), path)
        except InputError as error:
            assert "damaged" in str(error)
        else:
            assert path.read_bytes() == whole


def test_format_3_is_refused_without_a_checksum_or_with_what_it_does_not_define(tmp_path):
    path = tmp_path / "model.safetensors"
    write_model(read_model(SAMPLE), path)
    tensors, description = parts(path)
    del description["checksum"]

    def refusal(tensors, description, with_checksum=True):
        checksum = {"checksum": _checksum(description, tensors)} if with_checksum else {}
        save_file(tensors, tmp_path / "changed", {"vkoga2l": json.dumps(description | checksum)})
        with pytest.raises(InputError) as caught:
            load(tmp_path / "changed")
        return str(caught.value)

    assert "checksum is missing" in refusal(tensors, description, with_checksum=False)
    noise = torch.ones(len(tensors["error0.centers"]), dtype=torch.float64)
    assert "is negative" in refusal(tensors | {"error0.center_noise": -noise}, description)
    assert "wrong shape" in refusal(tensors | {"error0.center_noise": noise[1:]}, description)
    (submodel,) = description["branches"]
    for entry in (None, {"kind": "wave"}):
        changed = description | {"branches": [submodel | {"parts": [*submodel["parts"], entry]}]}
        assert "bad 'parts'" in refusal(tensors, changed)


def test_a_pickle_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    (tmp_path / "model.safetensors").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError):
        load(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_model_with_nan_is_never_written(tmp_path):
    saved, path = read_model(SAMPLE), tmp_path / "model.safetensors"
    path.write_text("earlier")
    with pytest.raises(InputError, match="not finite"):
        write_model(
            replace(saved, predictor=replace(saved.predictor, noise=saved.predictor.noise / 0)),
            path,
        )
    assert path.read_text() == "earlier"


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.integers(0, SAMPLE.stat().st_size - 1), st.integers(0, 255)), min_size=1, max_size=4
    )
)
def test_fuzzed_bytes(tmp_path_factory, changes):
    content, path = bytearray(SAMPLE.read_bytes()), tmp_path_factory.getbasetemp() / "bytes"
    for position, value in changes:
        content[position] = value
    path.write_bytes(content)
    works_or_is_refused(path)


@pytest.mark.slow
@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.data())
def test_fuzzed_contents(tmp_path_factory, data):
    sample = data.draw(st.sampled_from([SAMPLE, *sorted(FIXTURES.glob("format-2/*.safetensors"))]))
    (tensors, description), path = parts(sample), tmp_path_factory.getbasetemp() / "contents"
    key = data.draw(st.sampled_from([*description, *tensors]))
    if key in description:
        description[key] = data.draw(JSON_VALUES)
    elif change := data.draw(
        st.sampled_from(
            [
                None,
                lambda t: t[:0],
                lambda t: t[None],
                lambda t: t[0],
                torch.Tensor.long,
                torch.neg,
                lambda t: t * 1e300,
                torch.zeros_like,
            ]
        )
    ):
        tensors[key] = change(tensors[key]).clone()
    else:
        del tensors[key]
    save_file(tensors, path, {"vkoga2l": json.dumps(description)})
    works_or_is_refused(path, TABLE if sample == SAMPLE else np.eye(3))
