import numpy as np
import polars as pl
import pytest
import torch
from scipy import stats
from scipy.special import softmax

from vkoga2l import InputError, TwoLayerRegressor
from vkoga2l.commands.main import main
from vkoga2l.decisions.calibration import model_error, sampling
from vkoga2l.decisions.calibration.likelihood import Likelihood
from vkoga2l.decisions.calibration.measurements import Measurements

T = np.linspace(0.05, 0.95, 10)
NOISE = 0.02


def response(a, b, t):
    """Linear in a and b, so that their posterior is normal. The input c has no effect."""
    return 2 + a + b * t + np.sin(2 * t)


def measured(a=0.5, b=0.4, t=T, noise=NOISE):
    return {"t": t, "y": response(a, b, t) + noise * np.random.default_rng(3).normal(size=len(t))}


def fitted(function, rows, names="abct"):
    x = dict(zip(names, stats.qmc.LatinHypercube(len(names), rng=0).random(rows).T, strict=True))
    return TwoLayerRegressor().fit(x, function(**x))


@pytest.fixture(scope="module")
def model():
    return fitted(lambda a, b, c, t: response(a, b, t), 50)


@pytest.fixture(scope="module")
def rough():
    return fitted(lambda a, t: np.exp(np.sin(6 * a + 3 * t)), 14, "at")


def test_the_posterior_is_that_of_linear_regression(model):
    data, terms = measured(), np.column_stack([np.ones_like(T), T])
    fit = model.calibrate(data, {"y": NOISE}, {"a": "normal(0.47,0.02)"})
    covariance = np.linalg.inv(terms.T @ terms / NOISE**2 + np.diag([0.02**-2, 0]))
    mean = covariance @ (terms.T @ (data["y"] - response(0, 0, T)) / NOISE**2 + [0.47 / 0.02**2, 0])
    for name, middle, std in zip("ab", mean, covariance.diagonal() ** 0.5, strict=True):
        np.testing.assert_allclose(
            fit.interval[name], [middle - 1.96 * std, middle + 1.96 * std], atol=0.35 * std
        )
    correlation = covariance[0, 1] / covariance.diagonal().prod() ** 0.5
    assert np.corrcoef(fit.samples["a"], fit.samples["b"])[0, 1] == pytest.approx(correlation, abs=0.07)
    assert len(fit.notices) == 1 and "do not determine 'c'" in fit.notices[0]
    assert not len(fit.proposals["a"])


def test_the_likelihood_has_the_models_covariance_and_skips_gaps(rough):
    saved, y = rough._fitted(), np.exp(np.sin(2 + 3 * T))
    y[4] = np.nan
    likelihood = Likelihood(saved, Measurements.of(saved, {"t": T, "y": y}, NOISE, {"a": (0, 1)}))
    for a in (0.2, 0.35):
        x, kept = torch.from_numpy(np.column_stack([np.full(10, a), T])), ~np.isnan(y)
        mean, variance, _, total = saved.predictive.moments(x)
        slope = saved.predictive.transform.slope(mean)
        covariance = (saved.predictive.covariance(x)[0] + (total - variance)[:, 0].diag()) * slope * slope.T
        exact = stats.multivariate_normal(
            saved.predictor.mean(x)[kept, 0], covariance[kept][:, kept].numpy() + NOISE**2 * np.eye(9)
        )
        assert likelihood(np.array([[a, 0.5]]))[0] == pytest.approx(
            exact.logpdf(y[kept]) + 4.5 * np.log(2 * np.pi)
        )


def test_a_few_pivot_rows_give_nearly_the_likelihood_of_all(rough, monkeypatch):
    saved, t = rough._fitted(), np.linspace(0, 1, 60)
    measurements = Measurements.of(saved, {"t": t, "y": np.exp(np.sin(2.4 + 3 * t))}, 0.002, {"a": (0, 1)})
    places = np.column_stack([np.linspace(0.399, 0.401, 9), np.full(9, 0.5)])
    found = Likelihood(saved, measurements)(places)
    monkeypatch.setattr(model_error, "_MOST_PIVOTS", len(t))
    exact = Likelihood(saved, measurements)(places)
    assert np.ptp(exact) > 10
    np.testing.assert_allclose(softmax(found), softmax(exact), atol=0.03)


def test_the_covariance_in_sets_is_that_of_each_set_also_after_more_runs(rough):
    x = torch.from_numpy(np.random.default_rng(0).random((3, 4, 2)))
    for predictive in (rough._fitted().predictive, rough._fitted().predictive.conditioned_on(x[0, :2] + 0.1)):
        for rows, found in zip(x, predictive.covariance_in_sets(x), strict=True):
            _, variance, _, total = predictive.moments(rows)
            torch.testing.assert_close(found, predictive.covariance(rows) + (total - variance).T.diag_embed())


def two_modes(places):
    first, second = (-np.square((places - middle) / 0.005).sum(1) / 2 for middle in (0.2, 0.7))
    return np.logaddexp(first + np.log(0.25), second + np.log(0.75))


def test_each_mode_keeps_its_share_and_the_seed_decides():
    guesses = np.full((1, 2), 0.5)
    chain = sampling.sample(two_modes, guesses, 0)
    assert np.mean(chain.places[:, 0] < 0.5) == pytest.approx(0.25, abs=0.05)
    assert chain.places[chain.places[:, 0] > 0.5].std(0) == pytest.approx([0.005, 0.005], rel=0.1)
    np.testing.assert_array_equal(chain.places, sampling.sample(two_modes, guesses, 0).places)


def test_a_sampling_that_is_cut_short_says_so(model, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_STEPS", 5)
    monkeypatch.setattr(sampling, "_STEPS_PER_CHECK", 2)
    assert "has not converged" in " ".join(model.calibrate(measured(), NOISE, {"c": 0.5}).notices)


@pytest.mark.slow
def test_the_noise_is_estimated(model):
    data = measured(t=np.linspace(0.05, 0.95, 40))
    fit = model.calibrate(data, priors={"c": 0.5})
    assert fit.noise["y"] == pytest.approx(np.std(data["y"] - response(0.5, 0.4, data["t"])), rel=0.15)
    assert (
        list(fit.best) == ["a", "b"] and fit.interval["b"][0] < 0.4 < fit.interval["b"][1] and not fit.notices
    )


@pytest.mark.parametrize(
    ("data", "noise", "priors", "said"),
    [
        (measured(), NOISE, {"a": (0.2, 0.48)}, "upper bound of the prior of 'a'"),
        (measured(noise=5 * NOISE), NOISE, {}, "No inputs explain the measurements"),
        pytest.param(
            {"t": (t := np.linspace(0.05, 0.95, 40)), "y": response(0.5, 0.4, t) + 0.05 * np.sin(12 * t)},
            None,
            {},
            "pattern along the curve",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_notices(model, data, noise, priors, said):
    assert said in " ".join(model.calibrate(data, noise, {"c": 0.5} | priors).notices)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Skipped")
def test_separate_explanations_and_failed_runs_are_named():
    a = np.linspace(0, 1, 40)
    model = TwoLayerRegressor().fit({"a": a}, np.where(abs(a - 0.8) < 0.1, np.nan, (a - 0.5) ** 2))
    said = " ".join(model.calibrate({"y": 0.09}, 0.002).notices)
    assert "separate explanations" in said and "among runs that failed" in said


@pytest.mark.slow
def test_a_curve_must_reach_as_far_as_it_was_measured():
    """The values do not depend on a, but the curve ends at 1 + a."""
    rows = np.array([[a, t] for a in np.linspace(0, 1, 12) for t in np.arange(0, 1 + a, 0.1)])
    groups = np.unique(rows[:, 0], return_inverse=True)[1]
    model = TwoLayerRegressor().fit({"a": rows[:, 0], "t": rows[:, 1]}, np.sin(rows[:, 1]), groups=groups)
    t = np.linspace(0, 1.6, 9)
    assert 0.5 < model.calibrate({"t": t, "y": np.sin(t)}, NOISE).interval["a"][0] < 0.7


@pytest.mark.slow
def test_proposed_runs_narrow_the_result(rough):
    """They also leave a narrow peak, beside a wide region that only the model's error makes plausible."""

    def function(a, t):
        return np.exp(np.sin(6 * a + 3 * t))

    data, x = {"t": T, "y": function(0.4, T)}, stats.qmc.LatinHypercube(2, rng=0).random(14)
    fit = rough.calibrate(data, 0.0002, propose=8)
    a, t = (np.append(old, fit.proposals[name]) for name, old in zip("at", x.T, strict=True))
    low, high = (
        TwoLayerRegressor().fit({"a": a, "t": t}, function(a, t)).calibrate(data, 0.0002).interval["a"]
    )
    assert len(set(fit.proposals["a"])) == 8
    assert low < 0.4 < high and high - low < np.ptp(fit.interval["a"]) / 3


@pytest.mark.parametrize(
    ("data", "noise", "priors", "said"),
    [
        (measured() | {"y": 1000 * measured()["y"]}, 5, None, "'y' is measured from .* units"),
        (measured() | {"y": measured()["y"] / 1000}, 2e-5, None, "'y' is measured from .* units"),
        (measured() | {"t": 60 * T}, NOISE, None, "'t' is measured from .* units"),
        ({"t": T, "volts": T}, NOISE, None, "none of the model's targets, which are 'y'"),
        ({"t": T, "y": np.nan * T}, NOISE, None, "no value of 'y'"),
        ({"t": T, "y": np.inf * T}, NOISE, None, "infinite value"),
        (measured() | {"t": np.nan * T}, NOISE, None, "missing"),
        (measured(t=np.linspace(0, 1, 501)), NOISE, None, "average neighbouring rows"),
        *[
            (measured(), {"y": bad}, None, "must be a positive number")
            for bad in (0, -1, np.nan, "low", None)
        ],
        (measured(), {"V": 1}, None, "no target 'V'"),
        ({"t": 0.5, "y": 3.0}, None, None, "noise cannot be estimated from 1 measured value"),
        (measured(), NOISE, {"t": (0, 1)}, "has a prior too"),
        (measured(), NOISE, {"k": (0, 1)}, "no input 'k'"),
        (measured(), NOISE, dict.fromkeys("abc", 0.5), "no input is unknown"),
    ],
)
def test_bad_input(model, data, noise, priors, said):
    with pytest.raises(InputError, match=said):
        model.calibrate(data, noise, priors)


@pytest.mark.slow
def test_the_command(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("model")
    pl.DataFrame(measured()).write_csv("measured.csv")
    words = ["calibrate", "model", "measured.csv", "--noise", f"y={NOISE}", "c=0.5"]
    main([*words, "--propose", "more.csv", "-n", "3", "--report", "fit.html", "-o", "samples.csv"])
    samples, proposals = pl.read_csv("samples.csv"), pl.read_csv("more.csv")
    assert samples.columns == ["a", "b"] and samples["a"].mean() == pytest.approx(0.5, abs=0.04)
    assert (
        proposals.shape == (3, 4) and "The best fit, with 95% intervals, is a = " in capsys.readouterr().err
    )
    # The curve, its residuals and the pairs of inputs.
    assert (tmp_path / "fit.html").read_text().count("data:image/png") == 3
    with pytest.raises(SystemExit):
        main([*words, "-o", "measured.csv"])
    assert "would overwrite an input" in capsys.readouterr().err
