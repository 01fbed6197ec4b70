"""Other libraries' models. Each takes training rows, and returns a predict function and a size in bytes."""

import pickle
from collections.abc import Callable

import gpytorch
import lightgbm
import numpy as np
import torch
from pytabkit import RealMLP_TD_Regressor
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from vkoga2l.numerics.scaling import Scaling

Fitted = tuple[Callable[[np.ndarray], np.ndarray], int]


def _prepared(x: np.ndarray) -> Callable[[np.ndarray], torch.Tensor]:
    """The paper's preparation of inputs."""
    scaling = Scaling.fit(torch.from_numpy(x), "tanh")
    return lambda rows: scaling(torch.from_numpy(rows))


class _Svgp(gpytorch.models.ApproximateGP):
    def __init__(self, inducing: torch.Tensor) -> None:
        posterior = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, posterior))
        matern = gpytorch.kernels.MaternKernel(2.5, ard_num_dims=inducing.shape[1])
        matern.lengthscale = inducing.shape[1] ** 0.5
        self.kernel = gpytorch.kernels.ScaleKernel(matern)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def svgp(x: np.ndarray, y: np.ndarray) -> Fitted:
    """500 inducing points, Matérn 5/2 with a length scale per input, 600 steps of 1,024 rows, float32."""
    torch.manual_seed(0)
    prepare = _prepared(x)
    u, t = prepare(x).float(), torch.from_numpy((y - y.mean()) / y.std()).float()
    model, likelihood = _Svgp(u[torch.randperm(len(u))[:500]]), gpytorch.likelihoods.GaussianLikelihood()
    bound = gpytorch.mlls.VariationalELBO(likelihood, model, len(u))
    optimizer = torch.optim.Adam(bound.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 600)
    for ids in torch.randint(len(u), (600, 1024)):
        optimizer.zero_grad()
        (-bound(model(u[ids]), t[ids])).backward()
        optimizer.step()
        schedule.step()
    model.eval()

    @torch.no_grad()
    def predict(rows: np.ndarray) -> np.ndarray:
        with gpytorch.settings.skip_posterior_variances():
            mean = torch.cat([model(part).mean for part in prepare(rows).float().split(2048)])
        return y.mean() + y.std() * mean.numpy()

    return predict, sum(tensor.nbytes for tensor in model.state_dict().values())


def boosted_trees(x: np.ndarray, y: np.ndarray) -> Fitted:
    """Up to 2,000 trees of 63 leaves at rate 0.05, stopped early on a tenth of the rows."""
    held = np.random.default_rng(0).random(len(x)) < 0.1
    model = lightgbm.train(
        {"num_leaves": 63, "learning_rate": 0.05, "verbose": -1},
        lightgbm.Dataset(x[~held], y[~held]),
        2000,
        valid_sets=[lightgbm.Dataset(x[held], y[held])],
        callbacks=[lightgbm.early_stopping(50, verbose=False)],
    )
    return model.predict, len(model.model_to_string())


def nystroem(x: np.ndarray, y: np.ndarray) -> Fitted:
    """500 random centers and ridge regression, with the Gaussian's width chosen on a sample."""
    prepare, order = _prepared(x), np.random.default_rng(0).permutation(len(x))
    u, (held, fitting) = prepare(x).numpy(), np.split(order[:10_000], [min(len(x), 10_000) // 5])
    models = [
        make_pipeline(Nystroem(gamma=gamma / x.shape[1], n_components=500, random_state=0), Ridge(1e-3))
        for gamma in (0.03, 0.1, 0.3, 1, 3)
    ]
    best = max(models, key=lambda model: model.fit(u[fitting], y[fitting]).score(u[held], y[held])).fit(u, y)
    return lambda rows: best.predict(prepare(rows).numpy()), len(pickle.dumps(best))


def real_mlp(x: np.ndarray, y: np.ndarray, **options: int) -> Fitted:
    """pytabkit's tuned defaults, which train for 256 epochs."""
    model = RealMLP_TD_Regressor(device="cpu", n_threads=torch.get_num_threads(), random_state=0, **options)
    return model.fit(x, y).predict, len(pickle.dumps(model))


def short_real_mlp(x: np.ndarray, y: np.ndarray) -> Fitted:
    """With the epochs cut to two million rows in all."""
    return real_mlp(x, y, n_epochs=max(1, round(2e6 / len(x))))


PEERS = {
    "SVGP": svgp,
    "LightGBM": boosted_trees,
    "Nystroem": nystroem,
    "RealMLP-short": short_real_mlp,
    "RealMLP": real_mlp,
}
