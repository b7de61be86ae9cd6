"""Every plot is drawn for each kind of result, and shows that result."""

import sys

import matplotlib.pyplot as plt
import pytest
from helpers import SLAB, eight_rows, fit_usual, simulated
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from bayesglm import select

PLOTS = [
    f"plot_{name}" for name in "inclusion models sizes coefficients forest diagnostics".split()
]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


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
@pytest.mark.parametrize(("prior", "method"), [("ch-g", "mcmc"), ("maruyama-george", "enumerate")])
def test_every_plot_with_more_predictors_than_rows(prior, method):
    assert_plots_are_drawn(select("y ~ .", eight_rows(), prior=prior, method=method, seed=0))


def test_names_stay_text_in_plots():
    names = ["<script>", "=1+1", "a,b", "50%_$x$\\"]
    data = simulated().set_axis([*names, "f", "@y"], axis=1).replace({"f": {"w": "$^$<b>"}})
    res = select("`@y` ~ .", data)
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
