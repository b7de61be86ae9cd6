"""Decide what the summary says."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...design.design import Design
from ...numerics.bits import pack
from ...problem import Problem
from ...space.model_prior import model_prior_traits
from ..analysis import Analysis
from ..derived.credible import credible_sets
from ..derived.estimates import STATISTICS, View, estimates, heading, versus
from ..derived.goodness import leading_statistics
from ..mixed.posterior import MixedPosterior
from ..report.tables import INDENT, Report, ReportTable, number

_ALL_TERMS_UP_TO, _TERMS_SHOWN = 60, 30
_ALL_COLUMNS_UP_TO, _COLUMNS_SHOWN = 100, 5
#: Below this probability a term's intervals are almost [0, 0], so the term gets a single row if it
#: has more than this many columns.
_IMPROBABLE, _ALWAYS_LISTED = 0.05, 2
_MODELS_SHOWN, _NAMES_SHOWN = 5, 60
_SHORT_LIST = 100  # Characters of terms that a reader can compare by eye.
_SET_LEVEL, _SET_CORRELATION = 0.95, 0.5  # The defaults of credible_sets().
_SETS_SHOWN, _MEMBERS_SHOWN = 5, 5
_VECTOR_LABELS = {
    "offset": "Offset",
    "exposure": "Exposure",
    "freq_weights": "Frequency weights",
    "var_weights": "Variance weights",
}


def _probability(value: float) -> str:
    return f"{value:.4f}" if value == 0 or value >= 5e-5 else f"{value:.0e}"


def _with_values(title: str, values: Mapping[str, Any]) -> str:
    shown = [
        f"{name}={value:.4g}" if isinstance(value, numbers.Real) else f"{name}={value}"
        for name, value in values.items()
        if value is not None and not isinstance(value, Mapping)
    ]
    return f"{title}({', '.join(shown)})" if shown else title


def _information(problem: Problem) -> str | None:
    if problem.regression.fitter.is_exact and problem.choices.information != "null":
        return None  # The two are the same.
    if problem.design.needs_null_information:
        return None  # There is no choice.
    where = "each model's fit" if problem.information == "model" else "the intercept-only fit"
    return problem.information + f" (at {where})" * problem.traits.is_g_prior


def _dispersion(analysis: Analysis) -> dict[str, str]:
    family, scale = analysis.family, analysis.problem.choices.scale
    name = "scale" if family.has_scale else family.dispersion_name
    how = " (known)" * bool(analysis.problem.known_dispersion)
    how = " (Pearson, full model)" if isinstance(scale, str) else how
    return {name.capitalize(): number(analysis.coefficients.dispersion) + how} if name else {}


def _intercepts(design: Design) -> list[int]:
    shown = design.intercept and design.coefficients.shows_intercept
    return list(range(shown * design.coefficients.per_column))


def _header(analysis: Analysis) -> ReportTable:
    problem, posterior, options = analysis.problem, analysis.posterior, analysis.options
    design, choices = problem.design, problem.choices
    model_prior = model_prior_traits(used) if (used := choices.model_prior_in_use) else None
    source, response = design.source, design.response
    family, prior = choices.family, problem.traits
    normal = choices.normal_intercept or prior.intercept_argument
    dispersion, sampled = analysis.findings.dispersion, posterior.iterations > 0
    converged, has_error = posterior.all_converged, sampled or bool(source.imputed)
    left = {
        "Dep. variable": response.name,
        **family.about_response(response),
        "Family": family.title,
        "Prior": _with_values(prior.title, analysis.coefficients.prior_values),
        "Model prior": model_prior.description if model_prior else f"set by {prior.title}",
        "Intercept prior": ("normal" if normal else "flat") if len(_intercepts(design)) else None,
        "Intercept": None if design.has_constant else "none",
        "Strata": ", ".join(variable.label for variable in design.strata) or None,
        "Information": _information(problem),
        "Heredity": choices.heredity if any(design.parents) else None,
        **{_VECTOR_LABELS[role]: source.named.get(role, "given") for role in source.vectors},
        **_dispersion(analysis),
        "Dispersion": None if dispersion is None else f"{dispersion:.3g} (Pearson, best model)",
    }
    methods = {"enumerate": "enumeration", "mcmc": "MCMC", "single": "one model"}
    right = {
        "Rows used": f"{design.rows:,}",
        "Rows dropped": f"{source.n_missing:,}",
        "Rows imputed": f"{problem.cells.is_imputed.sum():,}" if source.imputed else None,
        "Rows of weight 0": f"{source.n_weightless:,}" if source.n_weightless else None,
        "Observations": f"{response.nobs:,.10g}" if response.nobs != design.rows else None,
        **({name: f"{problem.setting.n:,.10g}"} if (name := family.sample_size_name) else {}),
        **{
            f"Groups ({g.label})": f"{g.size:,}"
            for g in (design.random.groupings if design.random else ())
        },
        **{title: f"{value:.3f}" for title, value in leading_statistics(analysis).items()},
        "Method": methods[posterior.method],
        "Models scored": f"{posterior.n_models:,}",
        "Draws": f"{posterior.iterations:,}" if sampled else None,
        "Max. MC error": f"{posterior.mcse.max(initial=0):.4f}" if has_error else "0 (exact)",
        "Converged": ("yes" if converged else "NO") if has_error or not converged else None,
        "Seed": str(options.seed) if sampled else None,
    }
    sides = [[[f"{k}:", v] for k, v in side.items() if v is not None] for side in (left, right)]
    rows = [a + b for a, b in itertools.zip_longest(*sides, fillvalue=["", ""])]
    return ReportTable(rows, None, "lllr", 1, "Bayesian Model Averaging Results")


def _shown_terms(analysis: Analysis, view: View, sort: bool) -> list[int]:
    inclusion = analysis.terms.inclusion
    ranked = [term for term in analysis.terms.ranked.tolist() if term not in view.omit]
    if analysis.posterior.method == "single":
        return sorted(term for term in ranked if inclusion[term])[: 2 * _ALL_TERMS_UP_TO]
    if len(ranked) > _ALL_TERMS_UP_TO:
        return ranked[:_TERMS_SHOWN]
    return ranked if sort else sorted(ranked)


def _shown_columns(analysis: Analysis, terms: list[int]) -> dict[int, list[int]]:
    design = analysis.design
    shown = {term: design.places_of([term]).tolist() for term in terms}
    for term, columns in shown.items():
        is_out = analysis.terms.inclusion[term] < _IMPROBABLE and len(columns) > _ALWAYS_LISTED
        if is_out or term in analysis.terms.excluded:
            columns.clear()
    if sum(map(len, shown.values())) <= _ALL_COLUMNS_UP_TO:
        return shown
    # A line that says "1 more" would save nothing.
    return {t: c[: _COLUMNS_SHOWN + (len(c) == _COLUMNS_SHOWN + 1)] for t, c in shown.items()}


def _coefficients(analysis: Analysis, shown: dict[int, list[int]], view: View) -> ReportTable:
    design, posterior = analysis.design, analysis.posterior
    sampled, statuses = posterior.method == "mcmc", analysis.terms.statuses
    mcse = analysis.terms.by_term(posterior.mcse, 0).to_numpy()
    prior = analysis.terms.by_term(analysis.terms.prior_mass.inclusion, 1).to_numpy()
    intercepts, names = _intercepts(design), analysis.coefficients.names
    listed = [*intercepts, *itertools.chain(*shown.values())]
    # The mean of a ratio can be huge, so its median comes first.
    statistics = ["median"] * view.eform + ["mean", "sd", "ci_lower", "ci_upper"]
    values = estimates(analysis, listed, view)[:, list(map(STATISTICS.index, statistics))]
    cells = {column: list(map(number, row)) for column, row in zip(listed, values, strict=True)}

    def name(column: int) -> str:
        return names[column] + " *" * (names[column] in analysis.findings.separated)

    blank, no_values, brief = [""] * (2 + sampled), [""] * values.shape[1], {}
    rows = [[name(column), *blank, *cells[column]] for column in intercepts]
    for term, columns in shown.items():
        probs = [_probability(analysis.terms.inclusion[term]), *[f"{mcse[term]:.4f}"] * sampled]
        probs.append(_probability(prior[term]))
        if term in statuses:
            probs = [statuses[term], *blank[1:]]
        if (width := len(design.places_of([term]))) == len(columns) == 1:
            rows.append([name(columns[0]) + versus(design, term), *probs, *cells[columns[0]]])
            continue
        rows.append(
            [design.labels[term] + versus(design, term) * bool(columns), *probs, *no_values]
        )
        for column in columns:
            rows.append([INDENT + name(column), *blank, *cells[column]])
            brief[rows[-1][0]] = INDENT + design.without_labels(term, name(column))
        if 0 < len(columns) < width:
            rows.append([f"{INDENT}({width - len(columns):,} more)", *blank, *no_values])
    header = ["", "P(incl)", *["MC err"] * sampled, "prior", heading(analysis, view)]
    header += [*["mean"] * view.eform, "std dev", f"[{view.tail:g}", f"{1 - view.tail:g}]"]
    return ReportTable(rows, header, "l" + "r" * (len(header) - 1), 0, brief=brief)


def _thresholds(analysis: Analysis, view: View) -> list[ReportTable]:
    table = analysis.coefficients.thresholds(view.tail)
    return [] if table is None else [_parameter_table(table, "Thresholds", "mean", view)]


def _parameter_table(table: pd.DataFrame, title: str, first: str, view: View) -> ReportTable:
    rows = [[str(name), *map(number, row)] for name, row in table.iterrows()]
    header = [title, first, "std dev", f"[{view.tail:g}", f"{1 - view.tail:g}]"]
    return ReportTable(rows, header, "lrrrr", 0)


def _variances(analysis: Analysis, view: View) -> list[ReportTable]:
    if not isinstance(posterior := analysis.coefficients, MixedPosterior):
        return []
    first = "estimate" if analysis.problem.traits.is_criterion else "mean"
    return [_parameter_table(posterior.variances.table(view.tail), "Random effects", first, view)]


def _names(terms: Sequence[str], most: int) -> str:
    return ", ".join(terms[:most]) + f" and {len(terms) - most:,} more" * (len(terms) > most)


def _model_description(best: Sequence[str], terms: Sequence[str]) -> str:
    """Describe a long model by how it differs from the best, if that is shorter."""
    gained, lost = [t for t in terms if t not in best], [t for t in best if t not in terms]
    if len(", ".join(terms)) <= _SHORT_LIST or not 0 < len(gained) + len(lost) < len(terms):
        return _names(terms, _NAMES_SHOWN) or "(base model)"
    changes = {"with": gained, "without": lost}
    return "model 1 " + "; ".join(f"{k} {_names(v, _NAMES_SHOWN)}" for k, v in changes.items() if v)


def _median(analysis: Analysis) -> str:
    if analysis.posterior.method == "single":
        return ""
    terms = analysis.terms.roles.labels_of(pack(analysis.posterior.inclusion[None] > 0.5)[0])
    return f"Median model (P(incl) > 0.5): {_names(terms, _NAMES_SHOWN) or '(base model)'}"


def _models(analysis: Analysis) -> ReportTable:
    posterior, rows = analysis.posterior, []
    models = [analysis.terms.roles.labels_of(model) for model in posterior.top[:_MODELS_SHOWN]]
    for rank, terms in enumerate(models):
        log_bf, names = posterior.top_log_bf[rank], _model_description(models[0], terms)
        evidence = "" if np.isnan(log_bf) else f"{log_bf:.2f}"
        rows.append([str(rank + 1), _probability(posterior.top_prob[rank]), evidence, names])
    header = ["Best", "P(model)", "log BF", "Terms"]
    return ReportTable(rows, header, "rrrl", 3, lead=_median(analysis))


def _about_estimates(analysis: Analysis, view: View) -> Iterator[str]:
    family, what = analysis.family, heading(analysis, view)
    columns = f"{what}{', mean' * view.eform}, std dev"
    if analysis.posterior.method == "single":
        yield "These results are conditional on this one model, and ignore model uncertainty."
    elif view.conditional:
        yield f"{columns} and the interval are conditional on the term being in the model."
    else:
        absent = f"using {view.eform:d} where a term is absent"
        yield f"{columns} and the interval are averaged over all models, {absent}."
    if view.eform:
        text = f"{what} is the median of exp(coefficient), as a long tail can inflate the mean."
        if family.ratio_name is None:
            text += " Under this link it is not a ratio, unless the response is a logarithm."
        yield text + " For the intercept it is a baseline value." * bool(
            _intercepts(analysis.design)
        )
    elif family.parameters.note:
        yield family.parameters.note
    if view.per_sd:
        yield (
            "A numeric variable's coefficient is for a change of one standard deviation. Those of "
            "factors, zeros and ones, and splines are unchanged."
        )
    if view.omit:
        omitted = _names([analysis.design.labels[t] for t in sorted(view.omit)], _MEMBERS_SHOWN)
        yield f"These terms are in the analysis, but not in the table: {omitted}."


def _about_omissions(analysis: Analysis, view: View, shown: dict[int, list[int]]) -> Iterator[str]:
    design, parts = analysis.design, []
    if len(shown) + len(view.omit) < len(design.labels) and analysis.posterior.method != "single":
        total = len(design.labels)
        parts.append(f"Only the {len(shown)} most probable of {total:,} terms are shown.")
    if any(not columns and term not in analysis.terms.excluded for term, columns in shown.items()):
        parts.append(f"Terms of many columns are collapsed if P(incl) is below {_IMPROBABLE:g}.")
    if parts or any(0 < len(columns) < len(design.places_of([t])) for t, columns in shown.items()):
        yield " ".join([*parts, "summary_frame() has every row."])


def _about_credible_sets(analysis: Analysis) -> Iterator[str]:
    inclusion = analysis.terms.inclusion
    if inclusion[inclusion < 0.5].sum() < _SET_LEVEL:
        return
    sets = credible_sets(analysis, _SET_LEVEL, _SET_CORRELATION)
    hidden = [found for found in sets if inclusion[found.terms].max() < 0.5]
    for terms, prob, min_corr in hidden[:_SETS_SHOWN]:
        ranked = terms[np.argsort(-inclusion[terms], kind="stable")]
        names = _names(analysis.terms.labels[ranked], _MEMBERS_SHOWN)
        yield (
            f"{names} are correlated ({min_corr:.2f} or more) and each has P(incl) below 0.5, but "
            f"the model has at least one of them with probability {prob:.3f}. See credible_sets()."
        )
    if len(hidden) > _SETS_SHOWN:
        yield f"credible_sets() has {len(hidden) - _SETS_SHOWN} more such set(s)."


def _about_method(analysis: Analysis) -> Iterator[str]:
    if not analysis.terms.prior_mass.exact:
        yield "With heredity or size limits, these prior inclusion probabilities are estimates."
    if not analysis.corrects_skew and analysis.coefficients.is_skewed:
        yield (
            "This result was saved by an earlier version, and keeps its predictions. They ignore "
            "the posterior's skew, which inflates the mean where events are few. Fit again to "
            "correct that."
        )
    for notice in [*analysis.problem.notices, *analysis.findings.notices]:
        yield notice.text


def summarise(analysis: Analysis, view: View, sort: bool) -> Report:
    shown = _shown_columns(analysis, _shown_terms(analysis, view, sort))
    tables = [
        _header(analysis),
        _coefficients(analysis, shown, view),
        *_thresholds(analysis, view),
        *_variances(analysis, view),
        _models(analysis),
    ]
    notes = [*_about_estimates(analysis, view), *_about_omissions(analysis, view, shown)]
    return Report(tables, [*notes, *_about_credible_sets(analysis), *_about_method(analysis)])
