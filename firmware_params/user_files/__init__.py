"""The one way in and out for users' files: text, YAML and checked records; and writing that loses nothing."""
