import pytest

from vkoga2l import InputError, machine
from vkoga2l.tables import limits


def test_a_container_s_limit_counts_as_well_as_the_machine_s(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_CONTAINER_LIMIT", limit := tmp_path / "memory.max")
    limit.write_text("max\n")
    assert machine.free_memory() > 10**7
    limit.write_text(f"{10**7}\n")
    with pytest.raises(InputError, match="the rows need"):
        limits.check_memory(10**7, "the rows", "use fewer")
