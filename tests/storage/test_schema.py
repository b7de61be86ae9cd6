"""The schema names every field that is to be saved, and only names that files already have."""

import dataclasses

import pytest
from helpers import EXPECTED

from bayesglm import model_priors, priors
from bayesglm.design.source import Source
from bayesglm.families.response import Response
from bayesglm.posterior import Posterior
from bayesglm.problem import Choices
from bayesglm.results.diagnostics.findings import Findings
from bayesglm.results.storage import archive, files, schema
from bayesglm.search.run import Options

#: By section of the file: its record, its class, and the fields that are left out on purpose.
SECTIONS = {
    "source": (schema.SOURCE, Source, {"positions"}),
    "choices": (schema.CHOICES, Choices, set()),
    "options": (schema.OPTIONS, Options, set()),
    "posterior": (schema.POSTERIOR, Posterior, {"may_miss_modes"}),
    "findings": (schema.FINDINGS, Findings, set()),
}


def fields_of(kind):
    return {*getattr(kind, "_fields", ())} or {field.name for field in dataclasses.fields(kind)}


@pytest.mark.parametrize("section", SECTIONS)
def test_a_section_has_the_fields_of_its_class_and_the_names_of_the_current_format(section):
    record, kind, unsaved = SECTIONS[section]
    assert {*record.attributes.values()} == fields_of(kind) - unsaved
    with open(min((EXPECTED / f"format{files.FORMAT}").glob("*.bayesglm")), "rb") as file:
        assert archive.Archive(file)[section].keys() == record.attributes.keys()


def test_the_response_is_saved_whole():
    assert {*schema.RESPONSE.attributes.values()} == fields_of(Response) - {"notices", "stratum"}


@pytest.mark.parametrize(
    "module, classes", [(priors, schema.PRIORS), (model_priors, schema.MODEL_PRIORS)]
)
def test_every_prior_is_saved_with_all_its_arguments(module, classes):
    saved = {kind: {*record.attributes.values()} for kind, record in classes.values()}
    kinds = [getattr(module, name) for name in module.__all__]
    assert saved == {kind: fields_of(kind) for kind in kinds}
