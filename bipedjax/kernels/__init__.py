"""Compile a JAX function of one trial into SIMD code for a CPU, with one trial in each lane.

XLA runs a step of rigid-body physics as a thousand small loops over tiny arrays. Here each number
of one trial becomes a vector of trials, and the step becomes straight-line code. The stages:

    program    a jaxpr, as plain data
    lower      runs it on `arrays` of graph nodes, by a rule for each primitive: see `pointwise`,
               `shapes`, `indexing`, `reductions`, `linalg` and `random`
    graph      those nodes: scalar operations, with constants folded and repeats shared
    schedule   puts the live ones in order, in pieces small enough for LLVM
    emit       writes them as LLVM IR
    machine    compiles that for a processor, and loads it
    kernel     calls it on NumPy arrays, and `batches` on pytrees of them

`hints` is all that other code needs in order to be compiled well.
"""
