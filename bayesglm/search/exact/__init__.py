"""Score every admissible model.

`enumeration` fits models in batches or, for least squares, uses the faster `tree`. That divides the
work among calls to `tree_kernels`, which explains the method; `tree_state` defines its arrays.
"""
