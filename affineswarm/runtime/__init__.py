"""What the command line and the Python API share: loading, simulating and flying. It knows no terminal."""
