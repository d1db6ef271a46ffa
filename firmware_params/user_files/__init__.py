"""The one way in for users' files: bytes to text, text to YAML, YAML to checked records."""
