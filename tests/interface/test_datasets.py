"""The bundled data sets are whole, and credited."""

import re

import bayesglm


def test_datasets():
    rows = {
        "ozone": 330,
        "uscrime": 47,
        "pima": 532,
        "hald": 13,
        "happy": 39,
        "insurance": 64,
        "birthwt": 189,
        "sleepstudy": 180,
        "wine": 72,
    }
    for name, count in rows.items():
        assert len(bayesglm.datasets.load(name)) == count and re.search(
            r"\(\d{4}\)", bayesglm.datasets.load(name).attrs["credit"]
        )
