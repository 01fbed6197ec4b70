"""A kernel of your own, with a parameter that is learned together with A."""

import torch
from lightning.pytorch import Trainer
from torch import nn

from vkoga2l import GreedyCallback, RippaModule, TensorDataModule


class RationalQuadratic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.log_alpha = nn.Parameter(torch.zeros(()))

    def forward(self, squared: torch.Tensor) -> torch.Tensor:
        alpha = self.log_alpha.exp()
        return (1 + squared / alpha) ** -alpha


if __name__ == "__main__":
    torch.manual_seed(0)
    X = torch.rand(2400, 4)
    y = torch.sin(3 * X[:, 0] - 2 * X[:, 1])
    kernel = RationalQuadratic()
    module, greedy = RippaModule(kernel=kernel), GreedyCallback({"greedy.max_centers": 100})
    trainer = Trainer(max_epochs=10, accelerator="cpu", callbacks=[greedy])
    trainer.fit(module, TensorDataModule(X[:2000], y[:2000]))
    print("alpha", kernel.log_alpha.exp().item())
    print("nmse", ((greedy.model.predict(X[2000:]) - y[2000:].numpy()) ** 2).mean() / y.var().item())
