"""The names in a saved file, and the attributes that they stand for.

A name in a file never changes, so attributes and classes are free to be renamed. A name that an
older format lacks takes its attribute's default. See docs/formats.md.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ... import model_priors, priors


class Record:
    """The names of one kind of object. Each is `name`, or `name=attribute` if the two differ."""

    def __init__(self, names: str = "") -> None:
        self.attributes = {item.split("=")[0]: item.split("=")[-1] for item in names.split()}

    def write(self, item: Any) -> dict[str, Any]:
        return {name: getattr(item, attribute) for name, attribute in self.attributes.items()}

    def read(self, saved: Mapping[str, Any]) -> dict[str, Any]:
        """Give the keyword arguments that make the object again."""
        if unknown := saved.keys() - self.attributes.keys():
            raise ValueError(f"it has the unexpected field {min(unknown)!r}")
        return {self.attributes[name]: value for name, value in saved.items()}


SOURCE = Record(
    """formula dot columns vectors named variables index n_missing n_weightless array_columns
    integers read_whole=read_every_row whole=full_columns gaps used imputes auxiliary
    imputed copies"""
)
RESPONSE = Record("name y counts weights success times entries classes")
CHOICES = Record(
    "family prior model_prior intercept_prior always heredity max_terms scale information exclusive"
)
OPTIONS = Record("method mcse_tol maxiter seed keep n_jobs progress")
POSTERIOR = Record(
    """method inclusion exclusion mcse sizes mean variance covariance scale top top_log_bf top_prob
    top_is_all sample=stored sample_weights=stored_weights n_models n_failed separated_mass
    estimates settled=estimates_converged converged iterations chain_inclusion rough_top_prob
    coefficients variances groups completions"""
)
COMPLETIONS = Record("cells of_stored log_shares effective_count is_weighted")
FINDINGS = Record("notices separated dispersion")

#: By the name in a file: the class, and its arguments.
Classes = Mapping[str, tuple[type, Record]]
PRIORS: Classes = {
    "AIC": (priors.AIC, Record()),
    "AICc": (priors.AICc, Record()),
    "BIC": (priors.BIC, Record()),
    "BetaPrime": (priors.BetaPrime, Record()),
    "CCH": (priors.CCH, Record("t q r s v theta")),
    "CHg": (priors.CHg, Record("a b s")),
    "FixedG": (priors.FixedG, Record("g")),
    "GMixture": (priors.GMixture, Record("log_density g_min")),
    "GlobalEB": (priors.GlobalEB, Record()),
    "HyperG": (priors.HyperG, Record("a")),
    "HyperGN": (priors.HyperGN, Record("a")),
    "Intrinsic": (priors.Intrinsic, Record()),
    "Jeffreys": (priors.Jeffreys, Record()),
    "LoRI": (priors.LoRI, Record("sparsity concentration")),
    "LocalEB": (priors.LocalEB, Record()),
    "MaruyamaGeorge": (priors.MaruyamaGeorge, Record("a")),
    "PCEP": (priors.PCEP, Record("delta g0 a b")),
    "Robust": (priors.Robust, Record("a b rho")),
    "SpikeSlab": (priors.SpikeSlab, Record("sd mean lower upper intercept_sd sigma0 nu")),
    "TruncatedGamma": (priors.TruncatedGamma, Record("a b")),
    "ZellnerSiow": (priors.ZellnerSiow, Record("base")),
}
MODEL_PRIORS: Classes = {
    "Bernoulli": (model_priors.Bernoulli, Record("prob")),
    "BetaBinomial": (model_priors.BetaBinomial, Record("a b mean_size")),
    "BySize": (model_priors.BySize, Record("weight")),
    "Uniform": (model_priors.Uniform, Record()),
}
