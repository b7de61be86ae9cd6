"""Public data sets from the literature on variable selection."""

from __future__ import annotations

from importlib import resources as _resources

import pandas as _pd

from .._messages import check_choice as _check_choice

__all__ = ["load"]

_MASS = "the R package MASS", "GPL-2 or GPL-3"
_SURVIVAL = "the R package survival", "LGPL-2 or later"
#: Who made each set; the package that it was taken from; and that package's licence.
_SOURCES = {
    "birthwt": ("Hosmer and Lemeshow (1989)", *_MASS),
    "hald": ("Woods, Steinour and Starke (1932); Hald (1952)", *_MASS),
    "happy": ("George and McCulloch (1993)", "the Python package faraway", "MIT"),
    "insurance": ("Baxter, Coutts and Ross (1980)", *_MASS),
    "ozone": ("Breiman and Friedman (1985)", "the R package gss", "GPL-2 or later"),
    "pbc": ("Mayo Clinic trial; Therneau and Grambsch (2000)", *_SURVIVAL),
    "pima": (
        "US National Institute of Diabetes and Digestive and Kidney Diseases; Smith et al. (1988)",
        *_MASS,
    ),
    "seizures": ("Thall and Vail (1990)", *_MASS),
    "sleepstudy": ("Belenky et al. (2003)", "the R package lme4", "GPL-2 or later"),
    "uscrime": ("Ehrlich (1973), corrected by Vandaele (1978)", *_MASS),
    "wine": ("Randall (1989)", "the R package ordinal", "GPL-2 or later"),
}


def load(name: str) -> _pd.DataFrame:
    """Load one of the example data sets that come with the package.

    Parameters
    ----------
    name : str
        One of these:

        - ``"birthwt"``: 189 births; response ``low``. It is computed from the birth weight
          ``bwt``, so leave that column out of the predictors. Hosmer and Lemeshow (1989).
        - ``"hald"``: 13 cement mixtures; response ``y``. Woods, Steinour and Starke (1932);
          Hald (1952).
        - ``"happy"``: 39 students; response ``happy``. George and McCulloch (1993).
        - ``"insurance"``: 64 groups of drivers; response ``Claims``, exposure ``Holders``.
          Baxter, Coutts and Ross (1980).
        - ``"ozone"``: 330 days near Los Angeles; response ``ozone``. Breiman and Friedman (1985).
        - ``"pbc"``: 312 patients with primary biliary cirrhosis; survival time ``time`` in days,
          event indicator ``death``. Mayo Clinic trial; Therneau and Grambsch (2000).
        - ``"pima"``: 532 women; response ``type``. US National Institute of Diabetes and
          Digestive and Kidney Diseases; Smith et al. (1988).
        - ``"seizures"``: 59 patients with epilepsy; response ``y``, the total number of
          seizures over four visits. Thall and Vail (1990).
        - ``"sleepstudy"``: 18 people on 10 days of restricted sleep; response ``Reaction``, grouped
          by ``Subject``. Belenky et al. (2003).
        - ``"uscrime"``: 47 US states; response ``y``, the crime rate. Ehrlich (1973), corrected
          by Vandaele (1978). Published analyses take the log of every column but ``So``.
        - ``"wine"``: 72 tastings by 9 judges; response ``rating``, the bitterness from 1 to 5. It
          is cut from the score ``response``, so leave that column out. Randall (1989).

    Returns
    -------
    pandas.DataFrame
        A fresh copy, with its source in ``attrs["credit"]`` and that source's licence in
        ``attrs["terms"]``.

    Notes
    -----
    ``"ozone"``, ``"sleepstudy"`` and ``"wine"`` are taken from the R packages gss, lme4 and
    ordinal, whose licence is GPL-2 or later; ``"happy"`` from the Python package faraway (MIT);
    ``"pbc"`` from the R package survival (LGPL-2 or later); and the rest from the R package MASS
    (GPL-2 or GPL-3).
    """
    _check_choice("name", name, list(_SOURCES))
    with _resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        frame = _pd.read_csv(file)
    authors, package, licence = _SOURCES[name]
    frame.attrs["credit"] = f"{authors}; from {package}"
    frame.attrs["terms"] = f"Taken from {package}, whose licence is {licence}"
    return frame
