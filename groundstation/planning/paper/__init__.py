"""The paper's own method, for comparison."""
