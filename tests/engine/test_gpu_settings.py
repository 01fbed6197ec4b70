"""With torch.cuda's answers mocked."""

import sys
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from helpers import QUICK_OVERRIDES, quick, wave

from vkoga2l import InputError
from vkoga2l.engine import memory
from vkoga2l.engine.runtime import Runtime
from vkoga2l.fitting.preparation.memory_needs import estimate
from vkoga2l.numerics.rows import World
from vkoga2l.settings.loading import settings_for_arrays

CUDA = torch.device("cuda", 0)


@pytest.fixture
def gpu(monkeypatch):
    answers = {"is_available": True, "device_count": 1, "get_device_name": "Mock", "memory_allocated": 0}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())


@pytest.mark.parametrize(
    ("options", "rows", "ranks", "device", "said"),
    [
        ({}, 9_999, 1, "cpu", ["The fit runs on the CPU"]),
        ({}, 10_000, 1, "cuda", ["The fit runs on cuda:0 (Mock)."]),
        ({}, 100, 2, "cuda", ["The fit runs on cuda:0 (Mock)."]),
        ({"trainer.devices": [0]}, 100, 1, "cuda", ["The fit runs on cuda:0 (Mock)."]),
        ({"trainer.accelerator": "gpu"}, 100, 1, "cuda", []),
    ],
)
def test_auto_keeps_small_fits_on_the_cpu_and_says_so(gpu, options, rows, ranks, device, said):
    with Runtime.of(settings_for_arrays("auto", options)[1], World(0, ranks), rows=rows) as runtime:
        assert runtime.device.type == device
        assert [notice.split(",")[0] for notice in runtime.monitor.notices] == said


def test_a_command_gives_its_rows_to_that_choice(gpu, cli, monkeypatch, tmp_path):
    devices = []
    monkeypatch.setattr(
        "vkoga2l.jobs.execution.run", lambda job, runtime: devices.append(runtime.device.type)
    )
    for rows in (100, 20_000):
        cli("train", *QUICK_OVERRIDES, f"data.rows={rows}", f"hydra.run.dir={tmp_path}")
    assert devices == ["cpu", "cuda"]


@pytest.mark.parametrize(
    ("rows", "ranks", "free", "cached", "host", "short"),
    [
        (1e8, 1, 8, 0, 99, "GPU"),
        (1e8, 8, 8, 0, 99, None),  # Eight GPUs hold what one cannot, and not the host's 8 GB table.
        (1e8, 8, 1, 7, 99, None),
        (1e8, 8, 8, 0, 32, "host"),
        (4e6, 1, 2.5, 0, 99, "GPU"),  # 1.3 GB of rows, and the warps' scratch.
        (1e3, 1, 0.2, 0, 99, None),  # Few rows fill no chunk.
    ],
)
def test_each_memory_is_charged_its_own(gpu, monkeypatch, rows, ranks, free, cached, host, short):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free * 1e9, 0))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: cached * 1e9)
    monkeypatch.setattr(memory, "free_memory", lambda: host * 1e9)
    needs = estimate(int(rows), 10, settings_for_arrays("auto", {})[0], ranks)
    with pytest.raises(InputError, match=f"on the {short}.*lower") if short else nullcontext():
        memory.check_memory(needs, Runtime(CUDA, neighbours=ranks))


@pytest.mark.parametrize("newer_switch", [False, True])
def test_tf32_is_off_during_a_fit_and_put_back(newer_switch):
    matmul = torch.backends.cuda.matmul
    try:
        if newer_switch:
            matmul.fp32_precision = "tf32"
        else:
            torch.set_float32_matmul_precision("high")
        with Runtime.of(settings_for_arrays("auto", {})[1]):
            assert (matmul.fp32_precision, torch.get_float32_matmul_precision()) == ("ieee", "highest")
        assert matmul.fp32_precision == "tf32"
        assert newer_switch or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_autocast_does_not_reach_a_fit():
    x, y = wave(200, noise=0.1)
    with torch.autocast("cpu"):
        model = quick(10).fit(x, y)
        assert torch.is_autocast_enabled("cpu")
    np.testing.assert_array_equal(model.predict(x), quick(10).fit(x, y).predict(x))


def test_ddp_gets_no_deprecated_argument(recwarn, monkeypatch, tmp_path):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    options = Runtime(torch.device("cpu"))._strategy(World(0, 2))._ddp_kwargs
    store = torch.distributed.FileStore(str(tmp_path / "meeting"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        wrapped = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(1, 1), **options)
    finally:
        torch.distributed.destroy_process_group()
    assert not recwarn.list and not wrapped.broadcast_buffers
