"""Compiles a JAX program with LLVM, to run as one call from XLA.

`reading` turns the program of one member into a `graph`. `kernel` and `control` write that as IR,
each operation by its entry in `rules`, with one member in each lane of a vector. `machine` makes
code of the IR, `runtime` keeps it, and XLA calls it through the `dispatcher`. For a GPU, `threads`
stands in for `kernel`, and `cuda` loads the code.
"""
