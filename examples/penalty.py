"""A penalty on A: its nuclear norm, which favors few directions."""

import torch
from lightning.pytorch import Trainer

from vkoga2l import GreedyCallback, RippaModule, TensorDataModule


class LowRank(RippaModule):
    def training_step(self, batch, batch_index):
        return super().training_step(batch, batch_index) + 0.01 * torch.linalg.matrix_norm(self.A, "nuc")


if __name__ == "__main__":
    torch.manual_seed(0)
    X = torch.rand(2400, 4)
    y = torch.sin(3 * X[:, 0] - 2 * X[:, 1])
    module, greedy = LowRank(), GreedyCallback({"greedy.max_centers": 100})
    trainer = Trainer(max_epochs=10, accelerator="cpu", callbacks=[greedy])
    trainer.fit(module, TensorDataModule(X[:2000], y[:2000]))
    print("singular values", torch.linalg.svdvals(module.A).numpy())
    print("nmse", ((greedy.model.predict(X[2000:]) - y[2000:].numpy()) ** 2).mean() / y.var().item())
