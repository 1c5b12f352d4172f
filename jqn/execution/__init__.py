"""How a problem runs on this machine: the plan, and each way to carry it out.

A *run* is one minimisation, and a *pass* is one evaluation with the solver's answer to it. A *lane*
is one slot of a `vmap`, and a *pool* is a set of lanes that are refilled as their runs end.
The *nest* is a run's two loops, of descending and reviewing. Outside `jit`, a thread takes a
*chunk* of a batch's runs, and works on it in *slices*: calls of a program, each with a
*budget* of passes. A *brief* run is so quick that a slice need not stop within it.
"""
