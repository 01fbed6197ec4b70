import pytest
import torch

from vkoga2l.numerics.linalg import cholesky, eigh, inverse_from


@pytest.mark.parametrize(("size", "threads"), [(50, 1), (700, 2)])
def test_only_small_factorizations_take_one_thread(size, threads, two_threads, monkeypatch):
    seen = []

    def watched(function):
        return lambda matrix: seen.append(torch.get_num_threads()) or function(matrix)

    monkeypatch.setattr(torch, "cholesky_inverse", watched(torch.cholesky_inverse))
    monkeypatch.setattr(torch.linalg, "cholesky_ex", watched(torch.linalg.cholesky_ex))
    factor = torch.randn(size, 2 * size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    matrix = factor @ factor.T
    torch.testing.assert_close(inverse_from(cholesky(matrix).lower), torch.linalg.inv(matrix))
    assert seen == [threads, threads]
    assert torch.get_num_threads() == 2


def test_the_threads_come_back_after_an_error(two_threads):
    with pytest.raises(RuntimeError, match="square"):
        inverse_from(torch.ones(2, 3))
    assert torch.get_num_threads() == 2


def test_eigenvalues_are_found_where_lapack_fails_on_equal_ones(monkeypatch):
    matrix, lapack = torch.eye(50, dtype=torch.float64) + 1, torch.linalg.eigh

    def fussy(given):
        if len(given.diagonal().unique()) == 1:
            raise torch.linalg.LinAlgError("too many repeated eigenvalues")
        return lapack(given)

    monkeypatch.setattr(torch.linalg, "eigh", fussy)
    values, vectors = eigh(matrix)
    assert values.tolist() == pytest.approx([1] * 49 + [51], abs=1e-12)
    torch.testing.assert_close(vectors * values @ vectors.T, matrix, rtol=0, atol=1e-12)
