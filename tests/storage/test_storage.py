import itertools
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.special
from helpers import simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from labels import KINDS, Colour, N, data_with, objects
from numpy.testing import assert_array_equal
from statsmodels.tools.sm_exceptions import CollinearityWarning

import bayesglm
from bayesglm import BayesGLM, model_priors, priors, select
from bayesglm.design import build, source


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.bayesglm"


def test_a_new_process_predicts_the_same(path, tmp_path):
    cut, data = 0.25, simulated("poisson").assign(t=2.0)  # noqa: F841
    formula = "y ~ bs(a, df=4) + poly(b, 2) + scale(c):C(f, Sum)"
    formula += " + I((d > cut).astype(int)) + np.where(a > 0, b, 0)"
    res = select(formula, data, "poisson", exposure="t", method="mcmc")
    res.save(path)
    data.to_pickle(tmp_path / "new")
    code = "import sys, bayesglm, pandas as p; res = bayesglm.load(sys.argv[1])"
    code += "; res.predict(p.read_pickle(sys.argv[2])).to_pickle(sys.argv[2])"
    subprocess.run([sys.executable, "-c", code, path, tmp_path / "new"], check=True)
    assert pd.read_pickle(tmp_path / "new").equals(res.predict(data))


def reloaded(res, path, namespace=None):
    res.save(path)
    return bayesglm.load(path, namespace)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_label_survives(kind, path):
    data = data_with(levels=KINDS[kind], index=KINDS[kind].rename(("a", 1)))
    res = select("y ~ x + g", data, prior="bic")
    again = reloaded(res, path)
    assert not any("np." in name for name in res.params.index)
    assert again.params.equals(res.params) and again.predict(data).equals(res.predict(data))
    index = again.fittedvalues.index
    assert list(index) == list(data.index) and index.name == ("a", 1)
    assert getattr(index, "freq", None) == getattr(data.index, "freq", None)
    if kind in ("zone-zoneinfo", "zone-fixed-named"):  # Same clock, other class.
        assert list(index.tz_localize(None)) == list(data.index.tz_localize(None))
    else:
        assert index.dtype == data.index.dtype


@st.composite
def indexes(draw):
    """Shuffle and repeat some labels, with gaps where their type has them."""
    labels = KINDS[draw(st.sampled_from(sorted(KINDS)))]
    rows = np.array(draw(st.lists(st.integers(-1, N - 1), min_size=N, max_size=N)))
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biu":
        return labels[rows]
    return labels.take(rows, fill_value=np.nan)


@settings(max_examples=120)
@given(
    levels=st.sampled_from(sorted(KINDS)),
    ordered=st.booleans(),
    parts=st.lists(indexes(), min_size=1, max_size=2),
    categorical=st.booleans(),
    term=st.sampled_from(["g", "C(g, Sum)", "x:g", "C(g, levels=chosen)"]),
    gap=st.booleans(),
)
def test_whatever_is_saved_opens_whole(levels, ordered, parts, categorical, term, gap, path):
    index = pd.MultiIndex.from_arrays(parts) if len(parts) > 1 else parts[0]
    index = pd.CategoricalIndex(index) if categorical and len(parts) == 1 else index
    data = data_with(KINDS[levels], index, ordered)
    data["x"] = np.where(gap & (np.arange(N) == 4), np.nan, data.x.to_numpy())
    chosen = data.g.cat.categories.to_numpy()[::-1]  # noqa: F841
    res = select(f"y ~ x + {term}", data, prior="bic")
    again = reloaded(res, path)
    assert again.params.equals(res.params) and str(again.summary()) == str(res.summary())
    assert_array_equal(again.predict(data), res.predict(data))
    assert_array_equal(again.fittedvalues, res.fittedvalues)
    for level in range(index.nlevels):
        found, fitted = (r.fittedvalues.index.get_level_values(level) for r in (again, res))
        assert list(map(str, found)) == list(map(str, fitted))


def test_labels_that_only_compare_equal_stay_apart(path):
    index = objects([1, True, 1.0, None, np.nan, pd.NA, pd.NaT, "a\0b", "a\0c", "1", (), 0])
    again = reloaded(select("y ~ x", data_with(index=index)), path)
    assert list(map(repr, again.fittedvalues.index)) == list(map(repr, index))


def test_other_labels_are_kept_as_text_and_still_match(path):
    data = data_with(objects(Colour), objects(Colour))
    res = select("y ~ x + g", data)
    again = reloaded(res, path)
    assert again.params.equals(res.params) and again.predict(data).equals(res.predict(data))
    assert list(again.fittedvalues.index) == [f"Colour.c{i}" for i in range(N)]


@pytest.mark.parametrize(
    ("column", "term", "name"),
    [
        (pd.array([1, 2] * 6, "Int64"), "g", "g[T.2]"),
        (pd.array([False, True] * 6, "boolean"), "g", "g[T.True]"),
        (pd.array([0.5, 1.5] * 6, "Float32"), "g", "g[T.1.5]"),
        ([1, 2] * 6, "C(g, levels=np.array([2, 1]))", "C(g, levels=np.array([2, 1]))[T.1]"),
    ],
)
def test_levels_are_labelled_as_plain_values(column, term, name):
    data = data_with().assign(g=pd.Categorical(column))
    assert list(select(f"y ~ {term}", data).params.index) == ["Intercept", name]


def test_a_file_does_not_depend_on_how_formulas_are_read_later(path, monkeypatch):
    data = simulated()
    res = select("y ~ bs(a, df=4) + b*f", data, model_prior=model_priors.Bernoulli(0.3))
    res.save(path)
    for module, name in [(source, "parse"), (build, "learn"), (build, "encode_terms")]:
        monkeypatch.delattr(module, name)
    again = bayesglm.load(path)
    assert again.predict(data).equals(res.predict(data))
    assert again.log_bf(["b", "f", "b:f"]) == res.log_bf(["b", "f", "b:f"])


def test_arrays_and_submodels_survive(path):
    data = simulated()
    X = data[["a", "b"]].to_numpy()
    sub = BayesGLM(data.y.to_numpy(), X).fit().submodel(["x2"])
    sub.save(path)
    assert bayesglm.load(path).predict(X).equals(sub.predict(X))
    assert bayesglm.load(path).to_statsmodels().params.equals(sub.to_statsmodels().params)


def test_unused_columns_and_rows_are_not_stored(path):
    data = simulated().assign(name="Confidential", salary=123456.789)
    data.loc[0, ["a", "f"]] = np.nan, "Dropped"
    select("y ~ . - name - salary", data).save(path)
    with zipfile.ZipFile(path) as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    assert data.a[1].tobytes() in content
    assert not any(
        secret in content for secret in (b"Confidential", b"Dropped", data.salary[0].tobytes())
    )


def test_own_functions_are_stored_by_name(path):
    def bend(x):
        return abs(x) ** 1.5

    def tail(g, n, k):
        return -2 * np.log1p(g)

    res = select("y ~ bend(a) + b", simulated(), prior=priors.GMixture(tail))
    res.save(path)
    for namespace, message in (
        ({"tail": tail}, "'bend'"),
        ({"bend": bend}, "'tail'"),
        ({"bend": abs, "tail": tail}, "no longer gives"),
    ):
        with pytest.raises(ValueError, match=message):
            bayesglm.load(path, namespace)
    assert bayesglm.load(path, {"bend": bend, "tail": tail}).conf_int().equals(res.conf_int())


def test_a_module_vouches_only_for_what_is_harmless(path):
    data = simulated()
    res = select("y ~ pd.cut(a, [-9, 0, 9]) + scipy.special.expit(b) + np.exp(c)", data)
    res.save(path)
    with pytest.raises(ValueError, match=r"namespace={'pd.cut': pd.cut}"):
        bayesglm.load(path)
    single = {"pd.cut": pd.cut, "scipy.special.expit": scipy.special.expit}
    for namespace in (single, {"pd": pd, "scipy": scipy, "np": np}):
        assert bayesglm.load(path, namespace).predict(data).equals(res.predict(data))

    with pytest.warns(CollinearityWarning):
        res = select("y ~ np.vander(a, 3) + np.exp(c)", data)
    res.save(path)
    with pytest.raises(ValueError, match=r"'np' as a whole .*namespace={'np.vander': np.vander}"):
        bayesglm.load(path, {"np": np})
    again = pickle.loads(pickle.dumps(bayesglm.load(path, {"np.vander": np.vander})))
    assert again.predict(data).equals(res.predict(data))


def test_what_could_not_be_loaded_is_not_saved(path):
    with pytest.raises(ValueError, match="could not be loaded"):
        select("y ~ I(a.cummax())", simulated()).save(path)
    calls = itertools.count()

    def drift(x):
        return x + next(calls)

    with pytest.raises(ValueError, match="same values on every call"):
        select("y ~ drift(a)", simulated()).save(path)
    assert not list(path.parent.iterdir())


def test_a_failed_save_leaves_the_earlier_file(path, monkeypatch):
    select("y ~ a", simulated()).save(path)
    before = path.read_bytes()

    def full(*arguments, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        select("y ~ b", simulated()).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
