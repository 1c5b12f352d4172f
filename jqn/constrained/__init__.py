"""Sequential quadratic programming (SQP): one more descent under the review of `solver/`."""
