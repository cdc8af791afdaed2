"""The calibration for few units: Student's t about the estimate, as a floor under the likelihood.

Start with `_small_sample.py`. `_leverages.py` gives its covariance and its degrees of freedom, and
`_student_tests.py` the confidence sets and p-values of an estimate.
"""
