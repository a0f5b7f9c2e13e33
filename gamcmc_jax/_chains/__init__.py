"""Chains: jumps mixed with a baseline kernel, and the loop that runs many of them."""
