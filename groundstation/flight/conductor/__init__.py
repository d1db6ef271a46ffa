"""The conductor process: it supervises the swarm, and publishes the references that the nodes fly."""
