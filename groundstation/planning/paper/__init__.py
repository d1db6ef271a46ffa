"""The paper's own planning method, which is kept for comparison."""
