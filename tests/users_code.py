"""Parts as a user would write them."""

import numpy as np
import torch
from lightning.pytorch import Callback
from torch import nn


class Net(nn.Module):
    def __init__(self, inputs, width=6):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(inputs, width), nn.BatchNorm1d(width), nn.Tanh())
        self.direct = nn.Linear(inputs, width)

    def forward(self, x):
        return self.direct(x) + 0.3 * self.layers(x)


class Bell(nn.Module):
    def __init__(self):
        super().__init__()
        self.power = nn.Parameter(torch.ones(()))

    def forward(self, squared):
        return (1 + squared / 4) ** -self.power


def exponential(squared):
    return torch.exp(-squared.sqrt())


def leave_one_out(matrix, y):
    inverse = torch.linalg.inv(matrix)
    return (inverse @ y / inverse.diagonal(dim1=-2, dim2=-1)[..., None]).square().mean()


def negative_loss(matrix, y, shift):
    return leave_one_out(matrix, y) - shift


def negative_score(residual, power):
    return residual * power - 10


def rows(size, seed):
    x = np.random.default_rng(seed).uniform(-1, 1, (size, 3))
    return {"a": x[:, 0], "b": x[:, 1], "c": x[:, 2]}, np.sin(2 * x[:, 0] + x[:, 1])


class ReadsA(Callback):
    def on_train_epoch_end(self, trainer, module):
        module.log("norm", np.linalg.norm(module.A.numpy()))
