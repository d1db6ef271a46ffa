"""All reading and writing of users' files: text, YAML and checked records, and writing that loses no earlier file."""
