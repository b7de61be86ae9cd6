"""Dispersions that are integrated out, and the scale of a quasi-likelihood."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from family_reference import average
from helpers import DATA, TWEEDIE, assert_same, notes, simulated
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

from bayesglm import datasets, priors, select

NB, IG = "negative-binomial", "inverse-gaussian"
SPANS = {NB: (0, 6), "gamma": (0.1, 8), IG: (0.03, 8)}


def with_noise(data, count=5):
    noise = np.random.default_rng(0).normal(size=(len(data), count))
    return data.join(pd.DataFrame(noise, data.index).add_prefix("noise"))


@pytest.mark.parametrize("family", SPANS)
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        ({"prior": priors.FixedG(3)}, {"g": 3}),
        ({"intercept": False}, {"intercept": False}),
        ({"information": "null"}, {"null": True, "points": 24}),
    ],
    ids=["default", "fixed g", "no intercept", "null"],
)
def test_against_quadrature_over_the_dispersion(family, ours, theirs):
    data = simulated(family, 40).assign(o=lambda frame: frame.d / 3)
    res = select("y ~ c + a + b", data, family, always=["c"], offset="o", **ours)
    want = average(
        family,
        data.y,
        data[["a", "b"]],
        SPANS[family],
        offset=data.o.to_numpy(),
        always=data[["c"]],
        **theirs,
    )
    tolerance = 0.05 if family == NB or "null" in theirs else 0.002  # As in the manual.
    for model, log_bf in want.log_bf.items():
        assert res.log_bf(["ab"[j] for j in model]) == pytest.approx(log_bf, abs=tolerance)
    assert np.abs((res.params - want.params) / want.bse).max() < 0.05
    assert_allclose(res.bse, want.bse, rtol=0.03)
    found = res.hyperparameters["alpha"] if family == NB else res.scale
    sd = np.sqrt(want.weights @ (want.dispersions - want.dispersion) ** 2)
    assert found == pytest.approx(want.dispersion, abs=0.1 * sd)


@pytest.mark.parametrize(
    ("family", "information", "levels"),
    [  # The hardest case has both kinds of information, and the easier two have one each.
        (family, information, levels)
        for i, family in enumerate(SPANS)
        for j, information in enumerate(["model", "null"])
        for levels in ((2, 8)[(i + j) % 2], 16)
    ],
)
def test_against_quadrature_with_a_strong_and_large_base_model(family, information, levels):
    """Up to one base column for three rows, which explain much of the response."""
    rng, group = np.random.default_rng(levels), np.arange(48) % levels
    z = rng.normal(size=48)
    mean = np.exp(np.linspace(1.5, 4, levels)[group] + 0.3 * z)
    y = rng.wald(mean**0.5, 20) if family == IG else mean * rng.gamma(3, 1 / 3, 48)
    data = pd.DataFrame({"y": rng.poisson(y) if family == NB else y, "z": z, "g": group})
    res = select("y ~ z + C(g)", data, family, always=["C(g)"], information=information)
    span = {NB: (0.01, 3), "gamma": (0.08, 2.5), IG: (0.01, 0.4)}[family]
    base, null = np.eye(levels)[group, 1:], information == "null"
    want = average(family, data.y, data[["z"]], span, 24, always=base, null=null)
    assert res.log_bf(["z"]) == pytest.approx(want.log_bf[0,], abs=0.03)  # As in the manual.
    for terms, model in (([], ()), (["z"], (0,))):
        one = res.submodel(terms)
        found = one.hyperparameters["alpha"] if family == NB else one.scale
        assert found == pytest.approx(want.mean_dispersion[model], rel=0.02)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning")
def test_a_base_model_with_many_levels_that_have_no_events():
    """8.84 is from plain quadrature over alpha and g. Li's prior differs only a little."""
    data, formula = pd.read_csv(DATA / "many_levels.csv"), "TICKS ~ z + C(BROOD)"
    for information, tolerance in (("auto", 0.05), ("model", 0.5)):
        res = select(formula, data, NB, always=["C(BROOD)"], information=information)
        assert res.log_bf(["z"]) == pytest.approx(8.84, abs=tolerance)
        assert res.submodel([]).hyperparameters["alpha"] == pytest.approx(0.30, abs=0.015)


@pytest.mark.parametrize("level", [0.5, 5, 1e4])
def test_the_negative_binomial_on_poisson_counts(level):
    data = simulated(n=300)
    data["y"] = np.random.default_rng(1).poisson(level * np.exp(0.2 * data.a / level**0.5))
    res, poisson = (select("y ~ a + b + c", data, family) for family in (NB, "poisson"))
    want = average(NB, data.y, data[["a", "b", "c"]], (0, 1.5 / level))
    assert_allclose(res.inclusion_probs, want.inclusion, atol=0.005)
    assert res.hyperparameters["alpha"] == pytest.approx(want.dispersion, rel=0.05)
    assert res.hyperparameters["alpha"] * level < 0.15 and res.scale == 1
    assert_allclose(res.inclusion_probs, poisson.inclusion_probs, atol=0.05)


def test_counts_that_vary_less_than_a_poisson_have_the_poisson_maximum():
    data = simulated().assign(y=lambda frame: np.rint(np.exp(2 + 0.3 * frame.a)))
    res, poisson = (
        select("y ~ a + b", data, f, prior="bic", always=["a"]) for f in (NB, "poisson")
    )
    assert res.log_bf(["b"]) == pytest.approx(poisson.log_bf(["b"]), abs=1e-6)
    assert_allclose(
        res.submodel([]).to_statsmodels().params, poisson.submodel([]).params[:2], rtol=1e-5
    )


def test_noise_stays_low_under_the_negative_binomial():
    data = with_noise(simulated(n=400)[["a"]])
    rng = np.random.default_rng(2)
    data["y"] = rng.poisson(np.exp(3 + 0.5 * data.a) * rng.gamma(1, 1, 400))
    with pytest.warns(SpecificationWarning, match="family='negative-binomial', or 'quasipoisson'"):
        assert (select("y ~ .", data, "poisson").inclusion_probs[1:] > 0.9).sum() >= 2
    res = select("y ~ .", data, NB)
    assert res.inclusion_probs["a"] > 0.99 and res.inclusion_probs[1:].max() < 0.2
    assert res.hyperparameters["alpha"] == pytest.approx(1, abs=0.2)


def test_a_criterion_takes_the_maximum_over_alpha():
    data = datasets.load("seizures")
    res = select("y ~ trt + np.log(base) + age", data, NB, prior="bic")

    def reference(terms):
        model = smf.negativebinomial(" + ".join(["y ~ 1", *terms]), data)
        return model.fit(model.fit(disp=0, maxiter=200).params, method="newton", disp=0)

    for terms, log_bf in res.top_models()[["terms", "log_bf"]].to_numpy():
        assert log_bf == pytest.approx((reference([]).bic - reference(terms).bic) / 2, abs=1e-5)
    one = res.submodel(["trt", "np.log(base)"])
    by_glm_nb = [0.06700618582, -0.27957771260, 1.02447378506]  # R's MASS 7.3.
    assert_allclose(one.params[:3], by_glm_nb, atol=1e-5)
    assert_allclose(one.to_statsmodels().params, by_glm_nb, atol=1e-5)
    assert one.to_statsmodels().family.alpha == pytest.approx(0.2763715861, rel=1e-4)


@pytest.mark.parametrize("family", ["gamma", IG])
def test_a_criterion_takes_the_maximum_over_the_scale(family):
    data = simulated(family).assign(v=lambda frame: 1 + frame.index % 3)
    res = select("y ~ a + b", data, family, prior="aic", var_weights="v")
    twin = (sm.families.Gamma if family == "gamma" else sm.families.InverseGaussian)(
        sm.families.links.Log()
    )

    def best(formula):
        mean = smf.glm(formula, data, family=twin, var_weights=data.v).fit(tol=1e-13).mu

        def loss(log_phi):
            phi = np.exp(log_phi) / data.v
            own = (
                stats.gamma(1 / phi, 0, mean * phi)
                if family == "gamma"
                else stats.invgauss(mean * phi, 0, 1 / phi)
            )
            return -own.logpdf(data.y).sum()

        return -optimize.minimize_scalar(loss, (-2, 0)).fun

    assert res.log_bf(["a", "b"]) == pytest.approx(best("y ~ a + b") - best("y ~ 1") - 2, abs=1e-5)


@pytest.mark.parametrize("family", ["gamma", IG, TWEEDIE], ids=["gamma", IG, "tweedie"])
@pytest.mark.parametrize("information", ["model", "null"])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_an_amount_do_not_matter(family, information, unit):
    data = simulated("gamma")
    one, other = (
        select("y ~ a + b + c", own, family, information=information)
        for own in (data, data.assign(y=unit * data.y))
    )
    assert_allclose(other.inclusion_probs, one.inclusion_probs, atol=1e-6)
    assert_allclose(other.params - np.log(unit) * np.eye(4)[0], one.params, atol=1e-5)
    frames = [res.get_prediction(data.head(3)).summary_frame() for res in (one, other)]
    assert_allclose(frames[1] / unit, frames[0], rtol=1e-4)


def test_global_empirical_bayes_maximises_the_integrated_likelihood():
    data = simulated("gamma", 30)
    g = select("y ~ a + b", data, "gamma", prior="eb-global").hyperparameters["g"]

    def total(g):
        found = average("gamma", data.y, data[["a", "b"]], SPANS["gamma"], 30, g=g).log_bf
        return sum(np.exp(value) / (1 + (len(model) == 1)) for model, value in found.items())

    assert total(g) > max(total(g * 1.03), total(g / 1.03))


@pytest.mark.parametrize("family", SPANS)
def test_intervals_for_a_new_observation_against_draws(family):
    data, rng = simulated(family, 30), np.random.default_rng(0)
    want = average(family, data.y, data[["a", "b"]], SPANS[family])
    new = pd.DataFrame({"a": [0.0, 2.0], "b": [0.0, -1.5]})
    res = select("y ~ a + b", data, family)
    for weight in (1, 4):
        found = res.get_prediction(new, weights=weight).conf_int(obs=True, alpha=0.1)
        for row, (low, high) in zip(new.to_numpy(), found.to_numpy(), strict=True):
            eta, phi = want.draws(np.append(1, row), 200_000, rng)
            mean, phi = np.exp(eta), phi / weight
            y = rng.wald(mean, 1 / phi) if family == IG else mean * rng.gamma(1 / phi, phi)
            y = rng.poisson(y * weight) / weight if family == NB else y
            assert (y < low).mean() < 0.058 and 0.042 < (y <= low).mean()
            assert (y > high).mean() < 0.058 and 0.042 < (y >= high).mean()


@pytest.mark.parametrize("scale", [1e-4, 0.3, 6.0])
def test_intervals_are_the_familys_own_once_the_mean_is_certain(scale):
    data = pd.DataFrame({"y": [2.0, 4.0], "w": 1e9})
    for family, options, twin in [
        ("gamma", {"scale": scale}, stats.gamma(1 / scale, 0, 3 * scale)),
        (IG, {"scale": scale}, stats.invgauss(3 * scale, 0, 1 / scale)),
        (
            sm.families.NegativeBinomial(alpha=scale),
            {},
            stats.nbinom(1 / scale, 1 / (1 + 3 * scale)),
        ),
    ]:
        res = select("y ~ 1", data, family, freq_weights="w", **options)
        assert_allclose(
            res.get_prediction().conf_int(obs=True).loc[0], twin.interval(0.95), rtol=1e-4
        )


def test_an_unknown_scale_needs_spare_rows_and_sees_an_exact_fit():
    data = with_noise(simulated("gamma", 8)[["a", "y"]], 9)
    with pytest.warns(SpecificationWarning, match="more than 5 columns"):
        assert not select("y ~ .", data, "gamma", model_prior="uniform").size_probs[6:].any()
    with pytest.raises(ValueError, match="needs three more"):
        select("y ~ a", data[:3], "gamma")
    data = simulated().assign(y=lambda frame: np.exp(1 + frame.a))
    with pytest.warns(EstimationWarning, match="'a' is an exact fit"):
        res = select("y ~ a + b + c", data, "gamma")
    assert res.best_model == ("a",) and res.params["a"] == pytest.approx(1)
    with pytest.raises(ValueError, match="leaves nothing"):
        select("y ~ a + b", data, "gamma", always=["a"])


def test_grouped_binomial_data_are_judged_and_can_be_mended():
    data = sm.datasets.star98.load_pandas().data.iloc[:, :8]
    formula = "NABOVE + NBELOW ~ " + " + ".join(with_noise(data).columns[2:])
    with pytest.warns(SpecificationWarning, match="overdispersed.*family='quasibinomial'"):
        plain = select(formula, with_noise(data), "binomial")
    trials = data.NABOVE + data.NBELOW
    want = smf.glm(
        "I(NABOVE / trials) ~ " + " + ".join(plain.best_model),
        with_noise(data),
        family=sm.families.Binomial(),
        var_weights=trials,
    ).fit(scale="X2")
    assert f"Dispersion: {want.scale:.3g} " in notes(plain)
    assert plain.inclusion_probs[-5:].max() > 0.99
    quasi = select(formula, with_noise(data), "quasibinomial")
    assert quasi.inclusion_probs[-5:].max() < 0.1 and "(Pearson, full model)" in notes(quasi)
    assert_same(quasi, select(formula, with_noise(data), "binomial", scale="X2"))
    assert_same(quasi, select(formula, with_noise(data), "binomial", scale=quasi.scale))
    assert "Dispersion" not in notes(select("y ~ a", simulated("binomial"), "binomial"))


def test_a_quasi_likelihood_has_no_new_observations():
    res = select("y ~ a", simulated("quasipoisson").eval("y = y / 3"), "poisson", scale="X2")
    with pytest.raises(ValueError, match="the family is quasipoisson"):
        res.get_prediction().conf_int(obs=True)


def test_pearsons_scale_is_refused_or_doubted_where_the_full_model_cannot_give_it():
    data = simulated("quasipoisson", 7)
    with pytest.raises(
        ValueError, match=r"as many columns as there are rows.*give scale= a number"
    ):
        select("y ~ (a + b + c)^2", data, "quasipoisson")
    with pytest.warns(EstimationWarning, match="rests on 2 degree"):
        select("y ~ a + b + c + d", data.assign(y=data.y + 1), "quasipoisson")
    data = simulated("quasipoisson", 90)
    with pytest.warns(EstimationWarning, match="predicts 30 row.*too small"):
        select(
            "y ~ a + f", data.assign(y=data.y * (data.f != "u")), "quasipoisson", information="null"
        )
    with pytest.raises(ValueError, match="fits every row perfectly"):
        select("y ~ a", data.assign(y=data.a > 0), "quasibinomial")
