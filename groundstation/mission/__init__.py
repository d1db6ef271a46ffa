"""Mission and fleet files, read into one checked record."""
