"""Sequential quadratic programming (SQP), for a problem with constraints, on flat arrays.

It has the shape of `solver/`: descend until the steps are short, then verify the point.
"""
