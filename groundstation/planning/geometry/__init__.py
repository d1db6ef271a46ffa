"""Affine transforms, curves and solids, and the distances between them."""
