"""Turn a formula and a data frame into a response, design columns and terms.

This is the only subpackage that uses patsy. An *expression* is a piece of Python code in a formula,
such as ``x`` or ``log(x)``. Its class is `Factor`, as in patsy, so variables named `factor` hold
expressions; in messages and docstrings a *factor* is a categorical variable. Variables named `gaps`
are boolean masks of the rows with missing values.
"""
