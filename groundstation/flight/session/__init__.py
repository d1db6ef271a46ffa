"""The session: the program that connects, checks, arms, plans goals and records, such as `fly` or a script."""
