"""Writes plans and flights as HTML, SVG and CSV, for people and for other programs."""
