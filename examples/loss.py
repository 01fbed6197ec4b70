"""A loss of your own: the mean absolute leave-one-out error, which outliers sway less."""

import torch
from lightning.pytorch import Trainer

from vkoga2l import GreedyCallback, RippaModule, TensorDataModule


def absolute_error(matrix: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    inverse = torch.linalg.inv(matrix)
    errors = inverse @ y / inverse.diagonal(dim1=-2, dim2=-1)[..., None]
    return errors.abs().mean()


if __name__ == "__main__":
    torch.manual_seed(0)
    X = torch.rand(2400, 4)
    y = torch.sin(3 * X[:, 0] - 2 * X[:, 1])
    module, greedy = RippaModule(loss=absolute_error), GreedyCallback({"greedy.max_centers": 100})
    trainer = Trainer(max_epochs=10, accelerator="cpu", callbacks=[greedy])
    trainer.fit(module, TensorDataModule(X[:2000], y[:2000]))
    print("loss", trainer.callback_metrics["rippa/loss"].item())
    print("nmse", ((greedy.model.predict(X[2000:]) - y[2000:].numpy()) ** 2).mean() / y.var().item())
