"""python -m benchmarks.studies [--quick] [--external FOLDER] [STUDY ...]"""

import argparse

from . import (
    calibration,
    classes,
    credible,
    families,
    fouskakis,
    groups,
    held_out,
    laplace,
    li,
    liang,
    maruyama,
    missing,
    porwal,
    separable,
)

STUDIES = [
    held_out.held_out_error,
    porwal.held_out_r_squared,
    credible.credible_set_coverage,
    liang.squared_error,
    liang.ozone_splits,
    li.glm_selection,
    li.lori_normal_means,
    li.lori_regression,
    li.protein_prediction,
    maruyama.true_model_rank,
    fouskakis.nott_kohn,
    fouskakis.crime_models,
    calibration.gaussian_calibration,
    calibration.glm_calibration,
    calibration.null_calibration,
    families.family_calibration,
    families.amount_coverage,
    families.noise_with_few_events,
    classes.class_calibration,
    classes.survival_coverage,
    groups.noise_in_groups,
    groups.group_calibration,
    groups.groups_with_no_effect,
    missing.missing_predictors,
    missing.imputation_errors,
    laplace.laplace_error,
    separable.breast_cancer,
    calibration.monte_carlo_error,
]

if __name__ == "__main__":
    by_name = {study.__name__: study for study in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=", ".join(by_name))
    parser.add_argument("--quick", action="store_true", help="two replications of each")
    parser.add_argument("--external", help="the folder of data sets; see docs/performance.md")
    given = parser.parse_args()
    if unknown := set(given.studies) - set(by_name):
        parser.error(f"unknown studies: {', '.join(unknown)}")
    for name in given.studies or by_name:
        by_name[name](given)
