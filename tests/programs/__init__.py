"""A generator of whole user programs, and the harness that runs them."""
