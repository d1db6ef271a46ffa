"""Flying from Python: the swarm as a script sees it, and the places where it can fly."""
