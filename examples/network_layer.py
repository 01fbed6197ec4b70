"""A network of your own as the first layer, trained under your own Trainer from plain DataLoaders."""

import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from vkoga2l import GreedyCallback, RippaModule, load


class Net(nn.Module):
    def __init__(self, inputs: int, width: int = 16) -> None:
        super().__init__()
        self.bend = nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, inputs))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x + self.bend(x)


if __name__ == "__main__":
    torch.manual_seed(0)
    X = torch.rand(2400, 4)
    y = torch.sin(6 * X[:, 0] * X[:, 1])
    train = DataLoader(TensorDataset(X[:2000], y[:2000]), batch_size=64, shuffle=True)
    validation = DataLoader(TensorDataset(X[2000:2200], y[2000:2200]), batch_size=64)

    options = {"kernel.nu": 2.5, "greedy.max_centers": 100}
    module, greedy = RippaModule(options, layer=Net(4)), GreedyCallback(options)
    trainer = Trainer(max_epochs=20, accelerator="cpu", callbacks=[greedy])
    trainer.fit(module, train, validation)

    # The file holds the network's weights, and you supply its code.
    greedy.model.save("model.safetensors")
    model = load("model.safetensors", layer=Net(4))
    print("nmse", ((model.predict(X[2200:]) - y[2200:].numpy()) ** 2).mean() / y.var().item())
