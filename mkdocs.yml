site_name: bayesglm
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - glossary.md
  - families.md
  - classes.md
  - formulas.md
  - random-effects.md
  - missing-values.md
  - priors.md
  - search.md
  - results.md
  - scikit-learn.md
  - from-r.md
  - methods.md
  - evidence.md
  - published-studies.md
  - performance.md
  - limits.md
  - formats.md
  - api.md
  - contributing.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            heading_level: 3
