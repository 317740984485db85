"""The KKT system: its factorisations, and the one refinement loop."""
