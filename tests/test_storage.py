import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import EXPECTED, simulated
from numpy.testing import assert_allclose

import bayesglm
from bayesglm import BayesGLM, model_priors, priors, select


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.bayesglm"


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["bayesglm.json"] = change(members["bayesglm.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_format_1_still_opens(insurance):
    res, case = (
        bayesglm.load(EXPECTED / "format1.bayesglm"),
        json.loads((EXPECTED / "defaults.json").read_text())[-1],
    )
    assert_allclose(res.params[list(case["params"])], list(case["params"].values()), rtol=1e-6)
    assert res.log_bf(case["best_model"]) == pytest.approx(case["best_log_bf"])
    fresh = select(case["formula"], insurance, "poisson", **case["options"])
    assert_allclose(*(r.get_prediction(insurance).summary_frame() for r in (res, fresh)), rtol=1e-6)
    assert "C(District), Group, Age" in str(res.summary())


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


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"r{i}" for i in range(80)], name="id"),
        pd.Index([3, "x", None, (1, 2)] * 20),
        pd.date_range("2020-03-01", periods=80, tz="Europe/Paris"),
        pd.period_range("2020", periods=80, freq="M"),
        pd.MultiIndex.from_product([list("ab"), range(40)], names=["g", None]),
        pd.CategoricalIndex(list("ab") * 40),
        pd.to_timedelta(np.arange(80), "s"),
    ],
)
def test_indexes_and_levels_survive(index, path):
    data = simulated().assign(band=lambda d: pd.cut(d.b, 3), flag=lambda d: d.c > 0).set_axis(index)
    res = select(
        "y ~ band + flag + f",
        data,
        model_prior=model_priors.Bernoulli({"band": 0.3, "flag": 0.4, "f": 0.9}),
    )
    res.save(path)
    assert bayesglm.load(path).fittedvalues.equals(res.fittedvalues)
    assert bayesglm.load(path).predict(data).equals(res.predict(data))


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
        (None, "'bend'"),
        ({"bend": bend}, "'tail'"),
        ({"bend": abs, "tail": tail}, "no longer gives"),
    ):
        with pytest.raises(ValueError, match=message):
            bayesglm.load(path, namespace)
    assert bayesglm.load(path, {"bend": bend, "tail": tail}).conf_int().equals(res.conf_int())


@pytest.mark.parametrize(
    "code",
    [
        "open('MARK', 'w')",
        "I(__import__('pathlib').Path('MARK').touch())",
        "np.save('MARK', a)",
        "I(a.to_csv('MARK'))",
        "I(a.pipe(np.savetxt))",
        "I((lambda: a)())",
        "I([x for x in a])",
        "I(np.exp.__class__)",
        "I(f'{a}')",
        "I(a * 9**9**9)",
    ],
)
def test_loading_runs_no_code(code, path, tmp_path):
    select("y ~ np.exp(a)", simulated()).save(path)
    rewrite(
        path,
        lambda text: text.replace(
            "np.exp(a)", code.replace("MARK", (tmp_path / "mark").as_posix())
        ),
    )
    with pytest.raises(ValueError, match=r"Cannot load|not a column or a Python"):
        bayesglm.load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_what_could_not_be_loaded_is_not_saved(path):
    with pytest.raises(ValueError, match="could not be loaded"):
        select("y ~ I(a.rank())", simulated()).save(path)
    assert not path.exists()


def test_a_failed_save_leaves_the_earlier_file(path, monkeypatch):
    select("y ~ a", simulated()).save(path)
    before = path.read_bytes()

    def full(*arguments, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        select("y ~ b", simulated()).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_damaged_and_newer_files(path):
    select("y ~ a", simulated()).save(path)
    whole = path.read_bytes()
    for content in (
        b"",
        b"y,a\n1,2\n",
        whole[:100],
        whole[:-10],
        whole[:200] + b"x" * 9 + whole[209:],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged"):
            bayesglm.load(path)
    path.write_bytes(whole)
    rewrite(path, lambda text: text.replace('"format": 1', '"format": 2'))
    with pytest.raises(ValueError, match="newer bayesglm"):
        bayesglm.load(path)
