"""A greedy rule of your own: the residual, plus a share of the power function."""

import torch
from lightning.pytorch import Trainer

from vkoga2l import GreedyCallback, RippaModule, TensorDataModule


def optimistic(residual: torch.Tensor, power: torch.Tensor) -> torch.Tensor:
    return residual + 0.1 * power


if __name__ == "__main__":
    torch.manual_seed(0)
    X = torch.rand(2400, 4)
    y = torch.sin(3 * X[:, 0] - 2 * X[:, 1])
    module, greedy = RippaModule(), GreedyCallback({"greedy.max_centers": 100}, score=optimistic)
    trainer = Trainer(max_epochs=10, accelerator="cpu", callbacks=[greedy])
    trainer.fit(module, TensorDataModule(X[:2000], y[:2000]))
    print("the first centers are the rows", greedy.indices[:5])
    print("nmse", ((greedy.model.predict(X[2000:]) - y[2000:].numpy()) ** 2).mean() / y.var().item())
