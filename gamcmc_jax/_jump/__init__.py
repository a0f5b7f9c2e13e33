"""The jump: one accept rule, and one file for each relaxation."""
