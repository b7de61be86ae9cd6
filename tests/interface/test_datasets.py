"""The bundled data sets are whole, and credited."""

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
    }
    for name, count in rows.items():
        assert (
            len(bayesglm.datasets.load(name)) == count
            and "(19" in bayesglm.datasets.load(name).attrs["credit"]
        )
