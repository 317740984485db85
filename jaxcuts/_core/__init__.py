"""What all solvers share: the protocol, the loop, the solution and its derivative."""
