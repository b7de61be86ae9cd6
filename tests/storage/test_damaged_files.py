"""A file that was cut, corrupted or edited gives a clear error, and runs nothing."""

import io
import json
import math
import os
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import EXPECTED, simulated
from numpy.testing import assert_allclose

import bayesglm
from bayesglm import select


class Edited:
    """A saved file, opened for changes."""

    def __init__(self, path):
        with zipfile.ZipFile(path) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}
        self.document = json.loads(self.members["bayesglm.json"])

    def entry(self, *keys):
        """Give the [key, value] pair at some depth."""
        pair = [keys[0], self.document[keys[0]]]
        for key in keys[1:]:
            pair = next(own for own in pair[1]["dict"] if own[0] == key)
        return pair

    def change_array(self, reference, change):
        name, out = f"{reference['array'][0]}.npy", io.BytesIO()
        np.save(out, change(np.load(io.BytesIO(self.members[name]))))
        self.members[name] = out.getvalue()

    def load(self, folder, namespace=None):
        self.members["bayesglm.json"] = json.dumps(self.document)
        with zipfile.ZipFile(folder / "edited", "w") as archive:
            for name, content in self.members.items():
                archive.writestr(name, content)
        return bayesglm.load(folder / "edited", namespace)


def saved(version, name="transforms"):
    return Edited(EXPECTED / f"format{version}" / f"{name}.bayesglm")


def first_set_to(value):
    return lambda array: np.concatenate([np.full_like(array[:1], value), array[1:]])


formats = pytest.mark.parametrize("version", [1, 2])


@formats
def test_writing_the_same_content_anew_is_no_damage(version, tmp_path):
    whole = bayesglm.load(EXPECTED / f"format{version}" / "transforms.bayesglm")
    assert saved(version).load(tmp_path).params.equals(whole.params)


@formats
@pytest.mark.parametrize(
    ("name", "keys", "change", "cause"),
    [
        ("transforms", "source vectors freq_weights", first_set_to(-1), "zero or more"),
        ("transforms", "source vectors freq_weights", first_set_to(0), "has a zero"),
        ("transforms", "source vectors freq_weights", first_set_to(np.nan), "not finite"),
        ("transforms", "source vectors freq_weights", lambda w: w[1:], "shape"),
        ("transforms", "source vectors freq_weights", lambda w: w.astype("f4"), "type"),
        ("transforms", "source columns age", lambda x: x[:5], "lacks some rows"),
        ("transforms", "source columns age", lambda x: x[:, None], "lacks some rows"),
        ("transforms", "source columns age", lambda x: x[::-1], "no longer gives"),
        ("separated", "posterior sample_weights", first_set_to(-1), "at least 0"),
        ("separated", "posterior sample_weights", lambda w: w / 2, "add up"),
        ("separated", "posterior sample_weights", lambda w: w[:0], "shape"),
        ("separated", "posterior sample", first_set_to(255), "does not exist"),
        ("separated", "posterior top", lambda m: m.astype("u8"), "does not exist"),
        ("separated", "posterior top", lambda m: np.hstack([m, m]), "shape"),
        ("separated", "posterior top_prob", first_set_to(7), "below"),
        ("separated", "posterior inclusion", first_set_to(np.nan), "not finite"),
        ("separated", "posterior sizes", lambda p: p[1:], "shape"),
        ("separated", "posterior variance", first_set_to(-1), "at least 0"),
        ("separated", "posterior covariance", lambda c: c[1:], "shape"),
        ("sampled", "posterior chain_inclusion", lambda c: c.T, "shape"),
        ("lori", "posterior coefficients", lambda c: c[:, 1:], "shape"),
        ("lori", "posterior groups", first_set_to(10**9), "below"),
    ],
)
def test_edited_arrays(version, name, keys, change, cause, tmp_path):
    file = saved(version, name)
    file.change_array(file.entry(*keys.split())[1], change)
    with pytest.raises(ValueError, match=f"Cannot load.*{cause}"):
        file.load(tmp_path)


@formats
@pytest.mark.parametrize(
    ("keys", "value", "cause"),
    [
        ("source index", {"range": [0, 10**12, 1, None]}, "lacks some rows"),
        ("source n_missing", "many", "dropped rows"),
        ("options keep", -1, "keep"),
        ("options n_jobs", 0, "n_jobs"),
        ("choices max_terms", -3, "max_terms"),
        ("posterior scale", -1.0, "scale"),
        ("posterior estimates", {"dict": [["g", -1.0], ["g_se", 1.0]]}, "estimate of g"),
        ("posterior mean", {"array": [0]}, "used twice"),
        ("design free", ["age"], "does not match its terms"),
        ("findings notices", [1], "must be text"),
    ],
)
def test_edited_values(version, keys, value, cause, tmp_path):
    file = saved(version, "sampled")
    file.entry(*keys.split())[1] = value
    with pytest.raises(ValueError, match=f"damaged, edited.*{cause}"):
        file.load(tmp_path)


def test_an_edited_design(tmp_path):
    for keys, value, cause in [
        ("design parents", [[1], [0], []], "cycle"),
        ("design parents", [[], [], [3]], "unknown parent"),
        ("design names", ["Intercept"], "do not match their names"),
        ("design labels", ["a"], "do not match their columns"),
    ]:
        file = saved(2, "separated")
        file.entry(*keys.split())[1] = value
        with pytest.raises(ValueError, match=cause):
            file.load(tmp_path)
    for reference, change, cause in [
        (lambda f: f.entry("design", "response", "weights")[1], first_set_to(-1), "above 0"),
        (lambda f: f.entry("design", "factors")[1][0][3], first_set_to(4), "below 4"),
        (lambda f: f.entry("design", "products")[1][0][0][0][1], lambda c: c[1:], "contrasts"),
        (lambda f: f.entry("posterior", "mean")[1], first_set_to(0.5), "checksum"),
    ]:
        file = saved(2, "separated")
        file.change_array(reference(file), change)
        with pytest.raises(ValueError, match=cause):
            file.load(tmp_path)


def with_code(version, code, constants=()):
    """Put some code in the place of the predictor `age`."""
    file = saved(version, "lori")
    file.document["functions"] = ["pd", "os", "math", "series"]
    file.entry("source", "variables")[1] = {"dict": list(constants)}
    if version == 1:
        file.entry("source", "formula")[1] = f"bwt ~ {code.replace('AGE', 'age')} + smoke"
    else:
        factor = file.entry("design", "factors")[1][0]
        factor[0] = code.replace("AGE", "_column_0_")
    return file


NAMESPACE = {"pd": pd, "np": np, "os": os, "math": math, "series": pd.Series([1.0])}


@formats
@pytest.mark.parametrize(
    "code",
    [
        "open('MARK', 'w')",
        "I(__import__('pathlib').Path('MARK').touch())",
        "np.save('MARK', AGE)",
        "I(AGE.to_csv('MARK'))",
        "I(AGE.pipe(np.savetxt))",
        "I((lambda: AGE)())",
        "I([x for x in AGE])",
        "I(np.exp.__class__)",
        "I(f'{AGE}')",
        "I(AGE + pd.eval('1'))",
        "I(AGE + pd.read_pickle('MARK'))",
        "I(AGE + pd.io.common.os.mkdir('MARK'))",
        "I(AGE + os.mkdir('MARK'))",
        "I(AGE + series.to_csv('MARK'))",
        "I(AGE + math.factorial(10**9))",
        "AGE.transform('to_csv', 0, 'MARK')",
        "AGE.groupby(AGE).transform('to_csv')",
        "AGE.astype(str).replace('(a*)*b', '', regex=True)",
    ],
)
def test_loading_runs_no_code(version, code, tmp_path):
    file = with_code(version, code.replace("MARK", (tmp_path / "mark").as_posix()))
    with pytest.raises(ValueError, match=r"formula may use only|by name only|not a column or a"):
        file.load(tmp_path, NAMESPACE)
    assert not (tmp_path / "mark").exists()


@formats
@pytest.mark.parametrize(
    "code",
    [
        "I(AGE * 9**9**9)",
        "I(AGE * 9**(999*999*999))",
        "I(AGE * 9**big)",
        "I(AGE * 9**int(1e10))",
        "I(AGE * np.left_shift(10**30, big))",
        "I(AGE * ((((9**999)**999)**999)**999))",
        "I(AGE * np.power(10**30, big))",
        "I(AGE.astype(int).astype('O')**big)",
        "I(AGE == word * big)",
        "I(AGE == str(1) * big)",
        "I(AGE.astype(str) * big)",
        "np.multiply(AGE.astype(str), big)",
        "np.isin(AGE, [0] * big)",
        "I(AGE == '%9999999999d' % 1)",
        "I(AGE.astype('U499999999'))",
        "np.add(AGE, 1, dtype='(99999999,)f8')",
        "np.round(AGE, 2**31 - 1)",
        "I(AGE + (cbind([0] * 9999) + [0] * 9999 > np.array([[[0]]] * 9999)))",
        "pd.cut(AGE, big)",
        "cut(AGE, big)",
        "ns(AGE, big)",
        "AGE.astype(int).map(np.round)",
        "AGE.astype(str).cumsum()",
        "AGE.astype(str).str.replace('', word)",
        "I(AGE == word.replace('', word))",
        "bs(AGE, df=big)",
        "cr(AGE, df=99999)",
        "poly(AGE, big, raw=True)",
        "te(bs(AGE, df=999), bs(AGE, df=999))",
    ],
)
def test_nothing_huge_is_computed(version, code, tmp_path):
    file = with_code(version, code, [["big", 10**10], ["word", "text"]])
    with pytest.raises(ValueError, match=r"something huge|past the limit|more distinct values"):
        file.load(tmp_path, NAMESPACE)


@pytest.mark.parametrize(
    "term",
    [
        "I(a * 10**20 / 2**70)",
        "I(2**-a)",
        "I((-1)**(1e5 * abs(a)).astype(int))",
        "C(f + f * (a > 0))",
        "I((a * 10).round() % 3)",
        "I(cbind(a, b) @ [1, 2])",
        "I(cbind(a, b) * [1, 2])",
        "I(f.isin(['u', 'v']) & (0 < a))",
        "te(cr(a, df=3), cc(b, df=3), constraints='center')",
    ],
)
def test_ordinary_arithmetic_is_not_mistaken_for_it(term, tmp_path):
    data = simulated()
    res = select(f"y ~ {term}", data)
    res.save(tmp_path / "fit")
    assert_allclose(bayesglm.load(tmp_path / "fit").predict(data), res.fittedvalues)


@formats
def test_cut_and_corrupted_files(version, tmp_path):
    whole = (EXPECTED / f"format{version}" / "separated.bayesglm").read_bytes()
    for content in (
        b"",
        b"y,a\n1,2\n",
        whole[:100],
        whole[:-10],
        whole[:99] + b"x" * 9 + whole[108:],
    ):
        (tmp_path / "fit").write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged"):
            bayesglm.load(tmp_path / "fit")


def test_a_newer_file(tmp_path):
    file = saved(2)
    file.document |= {"format": 99, "source": {"a type to come": []}}
    with pytest.raises(ValueError, match="newer bayesglm"):
        file.load(tmp_path)


@formats
def test_a_header_that_asks_for_terabytes_is_damage(version, tmp_path):
    file = saved(version)
    file.members["0.npy"] = file.members["0.npy"].replace(
        b"8,), }" + b" " * 10, b"80000000000,), }"
    )
    with pytest.raises(ValueError, match="does not match its header"):
        file.load(tmp_path)


@pytest.mark.parametrize("where", ["reading", "evaluating"])
def test_running_out_of_memory_is_not_damage(where, tmp_path, monkeypatch):
    def bend(x):
        return x**2

    def exhausted(*arguments, **options):
        raise MemoryError

    select("y ~ bend(a)", simulated()).save(tmp_path / "fit")
    if where == "reading":
        monkeypatch.setattr(np.lib.format, "read_array", exhausted)
    with pytest.raises(MemoryError):
        bayesglm.load(tmp_path / "fit", {"bend": exhausted})
