"""The two solvers that follow the path of centres, and what they share."""
