"""Poses, curves and solids, and the distances between them."""
