"""`sample`, its result and its diagnostics."""
