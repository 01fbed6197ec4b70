import io
import os
import sys

import pytest
from helpers import quick, run, wave

from vkoga2l.commands.main import main

NAME = "Matérn 翼 ж"


@pytest.mark.parametrize("encoding", ["ascii", "cp1251", "cp932"])
def test_what_the_output_cannot_encode_is_escaped_here_and_in_new_processes(encoding, monkeypatch, tmp_path):
    x, y = wave(40, 2)
    quick().fit({NAME: x[:, 0], "b": x[:, 1]}, y).save(tmp_path / "model")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    monkeypatch.setitem(os.environ, "PYTHONIOENCODING", encoding)
    main(["inspect", str(tmp_path / "model")])
    escaped = NAME.encode(encoding, "backslashreplace")
    assert escaped in sys.stdout.buffer.getvalue()
    # Ranks and sweep workers are such processes.
    child = run([sys.executable, "-c", f"print({NAME!a})"], encoding=encoding)
    assert child.stdout.strip() == escaped.decode(encoding)
