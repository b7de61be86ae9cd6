"""The compiled sampler. One iteration is in `metropolis`.

It takes posterior weights from `weights`, or for nearly separable data from `auxiliary_g`.
"""
