"""Methods that hold X as an array. The iterative ones are also the inner solvers."""
