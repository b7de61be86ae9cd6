"""Warnings and notes about a problem that are known before the search."""

from __future__ import annotations

from statsmodels.tools.sm_exceptions import CollinearityWarning, SpecificationWarning

from .._messages import Notice, listing
from ..fitting.regression import Regression
from .choices import Choices
from .terms import Terms


def notices_of(terms: Terms, choices: Choices, regression: Regression) -> list[Notice]:
    design = terms.design
    notices = [*design.notices, *regression.notices, *_about_intercept(terms)]
    notices += design.family.about_base(design.response, regression.n_base)
    if design.strata:
        notices += design.family.about_strata(design.response)
    if terms.inestimable:
        base = [*(design.labels[term] for term in terms.always), *(v.label for v in design.strata)]
        text = (
            f"Not estimable: {listing(design.labels[term] for term in terms.inestimable)}. Such "
            f"a term does not vary after adjusting for {listing(base or ['Intercept'])}, so it is "
            "in no model. Its inclusion probability of 0 says nothing about its effect."
        )
        notices.append(Notice(text, CollinearityWarning))
    if (argument := choices.traits.intercept_argument) and not design.intercept:
        notices.append(Notice(f"With no intercept, {argument} is not used."))
    return notices


def _about_intercept(terms: Terms) -> list[Notice]:
    """Warn of a free factor whose columns add up to the intercept that the formula lacks."""
    design, widths = terms.design, terms.design.encoding.widths
    if design.has_constant or design.spans_constant(terms.always):
        return []
    found = [design.labels[t] for t in terms.free if widths[t] > 1 and design.spans_constant([t])]
    text = (
        f"With no intercept, {listing(found)} stands in for it, so its inclusion probability is "
        "high whenever the mean is not zero, even if its levels do not differ. To test it, keep "
        f"the intercept. To estimate each level's mean, pass always={found[:1]!r}."
    )
    return [Notice(text, SpecificationWarning)] * bool(found)
