"""The native back end: a traced program becomes machine code for the CPU, which XLA then calls.

The program describes one *run*, and the code carries out many. A run has a *lane* of each vector
to itself. A value is *varying* if it differs between runs, and *uniform* if not. A *mask* marks the
lanes for which a branch or a loop is active. These words are those of ispc (Pharr and Mark, 2012).
Runs may also go *in turn*, as a lone one does. The vectors then lie along an axis of its arrays.

    runs.py      the entry point: a JAX primitive that picks this back end or XLA
    choice.py    whether vectors lie across runs or along an axis
    rules/       each of JAX's primitives as nodes of graph.py
    analysis.py  which nodes are needed, which vary, and which are stored
    schedule.py  the order of the stored nodes, and which of them share a loop
    jobs.py      each stored node's nest of loops; entries.py computes one entry
    blocks.py    their buffers, and control flow; sweeps.py writes their loops
    llvm/        instructions, elementary functions, and the compiler itself
    kernel.py    the whole function, which handler.py lets XLA call on its threads
"""
