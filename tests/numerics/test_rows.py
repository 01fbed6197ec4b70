import torch

from vkoga2l.numerics.rows import ALONE, Rows, World, concatenated

NUMBERS = torch.arange(8.0).double()[:, None]
COLUMNS = [NUMBERS + 10 * place for place in range(5)]


def test_every_column_travels_with_its_row():
    rows, ids = Rows.whole(*COLUMNS), torch.tensor([0, 4])
    x, y, *notes = COLUMNS
    for found, expected in (
        (rows.take(ids), [0, 4]),
        (rows.fetch(ids), [0, 4]),
        (rows.sample(2), [0, 4]),
        (rows.where(NUMBERS[:, 0] > 5), [6, 7]),
        (concatenated([rows.take(ids), rows.take(ids + 1)]), [0, 4, 1, 5]),
        (Rows.share_of(x, y, World(1, 4), x.device, *notes), [2, 3]),
        (Rows.share_of(x, y, ALONE, x.device, *notes, is_share=True), range(8)),
    ):
        named = found.x, found.y, found.weights, found.groups, found.ids
        assert torch.equal(torch.cat(named, 1), torch.cat(COLUMNS, 1)[list(expected)])
