"""Run a traced program in NumPy, where compiling it would take far longer than running it.

``operations`` and ``indexing`` hold a rule for each of JAX's primitives that the package uses. A
rule takes the types of the result and the operands, then the primitive's parameters. It gives a
function of NumPy arrays that can be pickled, or ``None`` if the result is the operand.
"""
