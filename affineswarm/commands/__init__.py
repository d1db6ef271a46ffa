"""The commands: flags in, one call down, and words out."""
