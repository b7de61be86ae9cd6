import csv
import io
import pickle
import sys
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import patsy
import pytest
import reference
import statsmodels.api as sm
from helpers import FAMILIES, SLAB, notes, simulated
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, special
from statsmodels.iolib.summary import Summary

import bayesglm
from bayesglm import BayesGLM, priors, select

KINDS = [
    "ch-g",
    "unit-information",
    "eb-local",
    "eb-global",
    "bic",
    priors.GMixture(lambda g, n, k: -2 * np.log1p(g)),
]
GAUSSIAN_ONLY = ["maruyama-george", "pcep", priors.ZellnerSiow("full")]
METHODS = ["enumerate", "mcmc"]
# Any two of a family, a kind of prior and a method meet in some case.
CASES = [
    (family, prior, METHODS[(i + j) % 2])
    for i, family in enumerate(FAMILIES)
    for j, prior in enumerate(KINDS)
]
CASES += [("gaussian", prior, method) for prior in GAUSSIAN_ONLY for method in METHODS]
CASES += [("gaussian", SLAB, "mcmc"), ("gaussian", "lori", "auto")]
TERMS = ["a", "b", "a:b", "f"]
TABLES = [
    "inclusion_probs",
    "inclusion_mcse",
    "prior_inclusion_probs",
    "size_probs",
    "params",
    "bse",
    "param_medians",
    "fittedvalues",
    "resid_response",
    "resid_pearson",
    "resid",
]
PLOTS = [
    f"plot_{name}" for name in "inclusion models sizes coefficients forest diagnostics".split()
]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def usual(family):
    return simulated(family, n=120, effect=0.8)


def fit_usual(family, prior="ch-g", method="enumerate"):
    options = {"prior": prior, "method": method, "always": ["c"], "seed": 0}
    return select("y ~ a*b + f + c", usual(family), family, **options)


def eight_rows():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(8, 11)), columns=list("abcdefghijy"))


def by_aic(data, family, terms, always=(), max_terms=99):
    """Give inclusion probabilities from statsmodels' AIC of every model."""
    models = reference.model_priors(terms, always=always, max_terms=max_terms)
    design, logs = patsy.dmatrix(" + ".join([*always, *terms]), data), []
    for model, prior in models.items():
        slices = map(design.design_info.slice, ["Intercept", *always, *model])
        y, X = data.y.to_numpy(), np.hstack([np.asarray(design)[:, own] for own in slices])
        fit = sm.OLS(y, X) if family == "gaussian" else sm.GLM(y, X, reference.FAMILIES[family])
        logs.append(np.log(prior) - fit.fit().aic / 2)
    return tuple(special.softmax(logs) @ [[term in model for term in terms] for model in models])


@cache
def usual_by_aic(family):
    return by_aic(usual(family), family, TERMS, ["c"])


@cache
def eight_rows_by_aic():
    return by_aic(eight_rows(), "gaussian", list("abcdefghij"), max_terms=5)


def assert_sensitivity(res, terms, want):
    found = res.sensitivity(["aic"]).aic[terms]
    assert_allclose(found, want, atol=1e-6 if res.enumerated else 4 * 0.01)


def assert_scores_are_the_predictive_distribution(res, data, family):
    prediction = res.get_prediction(data[:1])
    if family == "gaussian":
        y = np.linspace(*prediction.conf_int(obs=True, alpha=0.5).iloc[0], 41)
    else:
        y = np.arange(40 if family == "poisson" else 2)
    density = np.exp(res.log_score(data.iloc[[0] * len(y)].assign(y=y)).to_numpy())
    if family == "gaussian":
        assert integrate.simpson(density, x=y) == pytest.approx(0.5, abs=1e-3)
    else:
        assert density.sum() == pytest.approx(1, abs=1e-5)
        assert density @ y == pytest.approx(prediction.predicted_mean.item(), rel=1e-3)


def exercise(res, data, path, family="gaussian", prior=None):
    """Use every public member but the plots, and check how they relate."""
    for name in TABLES:
        assert (
            isinstance(getattr(res, name), pd.Series) and np.isfinite(getattr(res, name)).all()
        ), name
    assert res.scale > 0 and res.nobs == len(data)
    in_doubt = res.inclusion_probs.between(1e-6, 1 - 1e-6)
    after, before = res.inclusion_probs[in_doubt], res.prior_inclusion_probs[in_doubt]
    odds = np.exp(special.logit(after) - special.logit(before))
    assert in_doubt.any() and np.allclose(res.inclusion_bf[in_doubt], odds, rtol=1e-6, atol=0)
    assert res.converged and res.n_models > 0 and res.enumerated == (res.inclusion_mcse == 0).all()
    assert isinstance(res.hyperparameters, dict) and set(res.median_model) <= set(
        res.inclusion_probs.index
    )
    assert res.size_probs.sum() == pytest.approx(1)
    # test_averaging.py checks these two against brute force.
    covariance, joint = res.cov_params(), res.joint_inclusion()
    spread = res.bse.where(res.bse > 0, 1)
    assert np.linalg.eigvalsh(covariance / np.outer(spread, spread)).min() > -1e-8
    draws = res.sample(10_000, seed=0)
    present = (draws != 0)[joint.index.intersection(covariance.index)] * 1.0
    assert_allclose(
        joint.loc[present.columns, present.columns], present.T @ present / 1e4, atol=0.04
    )
    ends = res.conf_int()
    assert ends.equals(res.conf_int())  # No draw goes into an interval.
    assert (ends[0] <= res.param_medians).all() and (res.param_medians <= ends[1]).all()
    assert (abs(draws.mean() - res.params) <= 0.1 * res.bse + 0.02 * abs(res.params)).all()
    frame = res.get_prediction(data.head(3)).summary_frame()
    assert_allclose(frame["mean"], res.predict(data.head(3)))
    assert ((frame.mean_ci_lower < frame["mean"]) & (frame["mean"] < frame.mean_ci_upper)).all()
    assert_allclose(res.resid[:3], data.y[:3] - frame["mean"], atol=1e-9)
    if np.isnan(res.top_models().log_bf[0]):
        with pytest.raises(ValueError, match="no closed form"):
            res.log_bf([])
    else:
        assert res.log_bf(res.best_model) == pytest.approx(res.top_models().log_bf[0], abs=1e-6)
    for which in ("best", "predictive", res.top_models().terms[1]):
        sub = res.submodel(which)
        assert sub.top_models().post_prob.tolist() == [1] and "this one model" in notes(sub)
        assert list(sub.to_statsmodels().params.index) == list(sub.params.index[sub.bse > 0])
    plain, given = res.summary_frame(), res.summary_frame(conditional=True)
    assert_allclose(plain[["mean", "sd", "median"]].T, [res.params, res.bse, res.param_medians])
    gap = given["mean"] * given.inclusion_prob - res.params
    assert (abs(gap) <= 0.1 * res.bse + 1e-9).all()
    assert_scores_are_the_predictive_distribution(res, data, family)
    summary = res.summary()
    assert isinstance(summary, Summary) and max(map(len, str(summary).splitlines())) <= 100
    assert (
        "<table" in res._repr_html_()
        and "tabular" in summary.as_latex()
        and "P(incl)" in summary.as_csv()
    )
    assert hasattr(res, "group_probs") == (prior == "lori")
    res.save(path)
    for copy in (
        bayesglm.load(path, {"log_density": KINDS[-1].log_density}),
        pickle.loads(pickle.dumps(res)),
    ):
        assert str(copy.summary()) == str(summary) and copy.top_models().equals(res.top_models())
        assert copy.get_prediction(data.head(3)).summary_frame().equals(frame)


@pytest.mark.parametrize(("family", "prior", "method"), CASES, ids=lambda x: str(x)[:16])
def test_every_member(family, prior, method, tmp_path):
    res = fit_usual(family, prior, method)
    exercise(res, usual(family), tmp_path / "fit", family, prior)
    assert_sensitivity(res, TERMS, usual_by_aic(family))
    # No two terms are correlated by 0.8, so each set is one probable term.
    sets = res.credible_sets(0.8, min_corr=0.8)
    assert ("a",) in list(sets.terms)
    assert set(sets.terms) == {(term,) for term in TERMS if res.inclusion_probs[term] >= 0.8}


@pytest.mark.parametrize("family", FAMILIES)
def test_models_sizes_and_residuals_against_brute_force(family):
    data, res = usual(family), fit_usual(family)
    want, twin = reference.Reference(data, TERMS, family, always=["c"]), reference.FAMILIES[family]
    assert set(res.best_model) == set(max(want.prob, key=want.prob.get))
    sizes = np.bincount(list(map(len, want.prob)), list(want.prob.values()))
    assert_allclose(res.size_probs, sizes, atol=1e-6)
    if family != "poisson":  # No outcome is rare here, so only counts allow for skew.
        mean, tolerance = [want.over_eta(twin.link.inverse, x) for x in want.X], 1e-5
    else:
        beta, weights = want.real_draws(20_000, np.random.default_rng(0))
        means = twin.link.inverse(beta @ want.X.T)
        mean = weights @ means
        # Four errors of the draws, and what test_skew.py allows the correction for skew.
        gaps = (means - mean) ** 2
        tolerance = 4 * np.sqrt(weights**2 @ gaps) + 0.06 * np.sqrt(weights @ gaps)
    for found in (res.resid, res.resid_response):
        assert (abs(found - (data.y - mean)) < tolerance).all()


def assert_plots_are_drawn(res, names=PLOTS):
    for name in names:
        figure = getattr(res, name)()
        assert isinstance(figure, Figure) and figure.axes[0].has_data(), name


@pytest.mark.parametrize(
    ("family", "prior", "method"),
    [
        ("gaussian", "ch-g", "enumerate"),
        ("gaussian", "maruyama-george", "enumerate"),
        ("binomial", "bic", "enumerate"),
        ("poisson", "ch-g", "mcmc"),
        ("gaussian", SLAB, "mcmc"),
        ("gaussian", "lori", "auto"),
    ],
    ids=lambda x: str(x)[:16],
)
def test_every_plot_of_each_kind_of_result(family, prior, method):
    names = PLOTS + ["plot_groups"] * (prior == "lori")
    assert_plots_are_drawn(fit_usual(family, prior, method), names)


@pytest.mark.filterwarnings("ignore:Size limit", "ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("prior", ["ch-g", "hyper-g", "bic", "robust", "maruyama-george"])
@pytest.mark.parametrize("method", ["enumerate", "mcmc"])
def test_eight_rows_and_ten_predictors(prior, method, tmp_path):
    data = eight_rows()
    res = select("y ~ .", data, prior=prior, method=method, seed=0)
    if prior != "maruyama-george":
        assert "more than 5 columns" in notes(res) and res.size_probs[6:].sum() == 0
        assert method == "mcmc" or res.n_models == 638
    exercise(res, data, tmp_path / "fit")
    assert_sensitivity(res, list("abcdefghij"), eight_rows_by_aic())
    if (prior, method) in (("ch-g", "mcmc"), ("maruyama-george", "enumerate")):
        assert_plots_are_drawn(res)


@pytest.mark.parametrize(
    "options",
    [{"var_weights": "w"}, {"freq_weights": "w", "offset": "c"}, {"scale": 2.0}, {}],
    ids=str,
)
def test_to_statsmodels_for_gaussian_data(options):
    data = simulated().assign(w=np.resize([1, 2], 80), b=lambda d: d.b.where(d.index != 4))
    fit, rows = (
        select("y ~ a + b + f", data, **options).submodel(["f", "a"]).to_statsmodels(),
        data.dropna(),
    )
    vectors = {role: rows[name] for role, name in options.items() if role != "scale"}
    want = sm.GLM.from_formula("y ~ a + f", rows, **vectors).fit(scale=options.get("scale"))
    assert_allclose(
        [fit.params, fit.bse], [want.params[fit.params.index], want.bse[fit.params.index]]
    )
    assert fit.fittedvalues.index.equals(rows.index)


def test_to_statsmodels_and_residuals_for_counts(insurance):
    insurance["Rest"] = insurance.Holders - insurance.Claims
    for left, family, exposure in (
        ("Claims", sm.families.Poisson(), insurance.Holders),
        ("Claims + Rest", sm.families.Binomial(), None),
    ):
        sub = select(
            left + " ~ Group + Age", insurance, family, exposure=exposure, prior="aic"
        ).submodel("best")
        want = sm.GLM.from_formula(
            left + " ~ Group + Age", insurance, family=family, exposure=exposure
        ).fit()
        assert sub.to_statsmodels().llf == pytest.approx(want.llf)
        assert_allclose(sub.resid_pearson, want.resid_pearson, atol=0.03)


def test_to_statsmodels_predicts_by_name(hald):
    fit = select("y ~ .", hald).submodel(["x1", "x2", "x3", "x4"]).to_statsmodels()
    want = sm.OLS.from_formula("y ~ x1 + x2 + x3 + x4", hald).fit().fittedvalues
    assert want[0] == pytest.approx(78.5, abs=0.01)
    design = pd.DataFrame(fit.model.exog, columns=fit.params.index)
    for exog in (
        hald,
        hald.iloc[:, ::-1],
        hald.to_dict("list"),
        design.iloc[:, ::-1],
        sm.add_constant(hald[["x4", "x1", "x2", "x3"]], prepend=False),
        pd.DataFrame(fit.model.exog),
        fit.model.exog,
        None,
    ):
        assert_allclose(fit.predict(exog), want)
        assert_allclose(fit.get_prediction(exog).predicted_mean, want)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(hald.iloc[3]), want[3])
    with pytest.raises(ValueError, match="no column 'x2'"):
        fit.predict(hald.rename(columns={"x2": "other"}))


@pytest.mark.parametrize("offset", ["", " + offset(d)"])
def test_to_statsmodels_predicts_through_transforms_and_offsets(offset):
    data = simulated("poisson").assign(t=np.linspace(1, 2, 80), d=lambda frame: frame.d / 9)
    res = select("y ~ center(a) + f + b" + offset, data, "poisson", exposure="t")
    fit = res.submodel(["center(a)", "f"]).to_statsmodels()
    extra = {"offset": data.d} if offset else {}
    want = sm.GLM.from_formula(
        "y ~ center(a) + f", data, family=sm.families.Poisson(), exposure=data.t, **extra
    ).fit()
    new = data.drop(columns=["y", "b"]).iloc[[7, 3, 5]]
    new.loc[5, "a"] = np.nan
    found = fit.predict(new)
    assert list(found.index) == [7, 3, 5] and np.isnan(found[5])
    assert_allclose(found[:2], want.fittedvalues[[7, 3]])
    assert_allclose(fit.get_prediction(new[:2]).predicted_mean, want.fittedvalues[[7, 3]])
    assert_allclose(fit.predict(new[:2], exposure=2 * new.t[:2].to_numpy()), 2 * found[:2])
    with pytest.raises(ValueError, match="no column 't'"):
        fit.predict(new.drop(columns="t"))


def test_the_sensitivity_of_a_submodel_is_that_models(hald):
    table = select("y ~ .", hald).submodel(["x3"]).sensitivity(["bic", "hyper-g"])
    assert table.to_dict("list") == {"bic": [0, 0, 1, 0], "hyper-g": [0, 0, 1, 0]}


@pytest.mark.parametrize("gap", ["\r", "\n", "\r\n", ";", "; ", ';"', "\t", "\u2028"])
@pytest.mark.parametrize("start", "=+-@")
def test_no_name_starts_a_formula_in_a_spreadsheet(gap, start):
    name = f"a{gap}{start}SUM(1)"
    text = select("y ~ .", simulated().rename(columns={"a": name})).summary().as_csv()
    assert "SUM(1)" in text
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(text.splitlines(), delimiter=delimiter) for cell in row]
        assert not any(cell.strip(' "').startswith(start + "SUM") for cell in cells)


def test_results_know_their_model(tmp_path):
    model = BayesGLM.from_formula("y ~ a + b", simulated())
    res = model.fit()
    res.save(tmp_path / "fit")
    assert res.model is model and res.submodel("best").model is model
    for copy in (bayesglm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert isinstance(copy.model, BayesGLM)
        assert_allclose(copy.model.fit().params, res.params)


def test_only_what_was_kept_can_be_listed():
    res = select("y ~ .", simulated(), keep=4)
    assert len(res.top_models(4)) == 4 and res.top_models(4).post_prob.sum() < 1
    with pytest.raises(ValueError, match="keep=5"):
        res.top_models(5)


def test_changing_what_is_returned_changes_nothing():
    res = select("y ~ .", simulated())
    for name in TABLES:
        before = getattr(res, name).copy()
        returned = getattr(res, name)
        returned.iloc[0] = 99.0
        assert getattr(res, name).equals(before)


def test_the_summary_holds_tiny_numbers_and_long_names():
    data, long = simulated(), "a_very_long_name_" * 4
    res = select(
        "y ~ (.)^2", data.assign(a=data.a * 1e7).rename(columns={"b": long}), method="mcmc", seed=0
    )
    text = str(res.summary())
    assert max(map(len, text.splitlines())) <= 100 and long in text
    row = next(line for line in text.splitlines() if line.startswith("a "))
    want = [
        res.inclusion_probs["a"],
        res.inclusion_mcse["a"],
        0.5,
        res.params["a"],
        res.bse["a"],
        *res.conf_int().loc["a"],
    ]
    assert_allclose(np.array(row.split()[1:4], float), want[:3], atol=5e-5)
    assert_allclose(np.array(row.split()[4:], float), want[3:], rtol=1e-3)


def test_names_stay_text():
    names = ["<script>", "=1+1", "a,b", "50%_$x$\\"]
    data = simulated().set_axis([*names, "f", "@y"], axis=1).replace({"f": {"w": "$^$<b>"}})
    res = select("`@y` ~ .", data)
    summary = res.summary()
    for page in (summary.as_html(), res._repr_html_(), summary.tables[1].as_html()):
        assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert (
        "a,b" in cells
        and "'=1+1" in cells
        and not any(cell.startswith(("=", "@")) for cell in cells)
    )
    assert r"50\%\_\$x\$\textbackslash{}" in summary.as_latex()
    for name in PLOTS:
        getattr(res, name)().canvas.draw()  # Bad mathtext would raise.
    assert set(names) < {
        label.get_text() for label in res.plot_inclusion().axes[0].get_yticklabels()
    }


def test_plots_show_the_results_on_the_axes_given():
    res = select("y ~ a + b + f", simulated(n=300, effect=1))
    figure, (bars, grid, sizes, density) = plt.subplots(4)
    drawn = [
        res.plot_inclusion(bars),
        res.plot_models(ax=grid),
        res.plot_sizes(sizes),
        res.plot_coefficients("a", density),
    ]
    assert drawn == [figure] * 4
    assert_allclose(
        [bar.get_width() for bar in bars.patches], res.inclusion_probs.sort_values(ascending=False)
    )
    assert_allclose([bar.get_height() for bar in sizes.patches], res.size_probs)
    f_in = [2 * ("f" in terms) for terms in res.top_models(2).terms]
    assert grid.collections[0].get_array().reshape(3, -1)[:, :2].tolist() == [
        [1, 1],
        [-1, -1],
        f_in,
    ]
    with pytest.raises(ValueError, match="one column"):
        res.plot_coefficients("f", density)


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for name in PLOTS:
        with pytest.raises(ImportError, match="pip install matplotlib"):
            getattr(select("y ~ a", simulated()), name)()


def test_the_public_interface():
    assert set(dir(bayesglm)) == {*bayesglm.__all__, "__version__"}
    assert [name for name in dir(BayesGLM) if not name.startswith("_")] == ["fit", "from_formula"]
    for module in (bayesglm.priors, bayesglm.model_priors, bayesglm.datasets):
        assert {name for name in vars(module) if not name.startswith("_")} - {"annotations"} == set(
            module.__all__
        )
        assert all(getattr(module, name).__doc__ for name in module.__all__)
    assert all(
        getattr(bayesglm.BayesGLMResults, name).__doc__
        for name in dir(bayesglm.BayesGLMResults)
        if name[0] != "_"
    )


def test_datasets():
    rows = {
        "ozone": 330,
        "uscrime": 47,
        "pima": 532,
        "hald": 13,
        "happy": 39,
        "insurance": 64,
        "birthwt": 189,
    }
    for name, count in rows.items():
        assert (
            len(bayesglm.datasets.load(name)) == count
            and "(19" in bayesglm.datasets.load(name).attrs["credit"]
        )
