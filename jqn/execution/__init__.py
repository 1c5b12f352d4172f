"""How a problem runs on this machine.

A *run* is one minimisation, and a *pass* is one evaluation with the solver's answer to it. There
are three plans. The native back end takes whole runs if it can. Otherwise XLA takes them *in turn*,
or in a *pool*: a `vmap` whose slots, the *lanes*, are refilled as their runs end.

    stages.py  a run as six traced programs; nest.py and pool.py put the loops around them
    plan.py    the choice between the plans, which waits until the program is lowered
    spread.py  any function of a batch's rows, on every core or on several devices
    run.py     `solve`, which joins these; outside `jit`, host.py waits for it and watches it
"""
