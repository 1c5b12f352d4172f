"""What `curve_fit` adds to a minimisation: data, named parameters, and error bars."""
