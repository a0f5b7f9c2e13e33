"""Graphs: nodes that positions project to, and walks between them."""
