"""A model as a tape of operations on single numbers, as TMB records it.

Why
---
Laplace's approximation needs third derivatives. For a loop over years, XLA takes minutes to compile
those, and then runs them slowly. A tape turns the model into data, so XLA compiles only a few short
loops that sweep it. The method is that of Griewank and Walther (2008), Evaluating Derivatives.

What a node is
--------------
A node is one number. The first nodes are the inputs, and the next are constants. Every later node
is v = φ(a, b), where φ is one of a few dozen scalar operations, and a and b are earlier nodes.
Loops are unrolled. Indexing and reshaping leave no node, as they only rearrange the nodes' numbers.

A node is *active* if derivatives pass through it. It is *passive* if it may change but has none,
as an observed value or the result of a comparison does.

The modules, in the order of the work
-------------------------------------
operations    The scalar operations.
nodes         The growing list of nodes, which folds constants and shares repeats.
recording     Runs a jaxpr on arrays of node numbers, with `moves` and `arithmetic`.
tape          The finished list, and how it is cut down to what some outputs need.
graph         The tape's indices, laid out for the sweeps.
narrow        Sweeps with one number for each node: values, gradients and local curvatures.
wide          Sweeps along many directions at once: Jacobians, Hessians and third derivatives.
function      `TapedFunction`, which is all that other packages use.

Traps
-----
- XLA copies a whole array at every turn of a loop that reads it after writing to it. See `loops`.
- krillfit's XLA_FLAGS make XLA compile each loop as one piece. Without them a sweep is five times
  slower.
- Zero times a node is folded to zero, even if that node may be NaN. So a tape can be finite where
  the model is not, but is the same wherever the model is finite.
- A slope may be infinite, as a root's is at zero. `narrow` and `wide` say how that is kept from
  spoiling the derivatives in other inputs.
- A hand-written derivative is right to the third order only. See `recording`.
- Jaxprs change between releases of JAX. An unknown primitive raises `Untapeable`, and each fit
  checks its tape against the model. CI runs the tests on the oldest and on the newest release.
"""

from krillfit.compiling.tape.function import TapedFunction
from krillfit.compiling.tape.recording import record
from krillfit.compiling.tape.tape import Tape, Untapeable

__all__ = ["Tape", "TapedFunction", "Untapeable", "record"]
