"""A port that only records, for the tests of a single core."""

from collections import Counter


class RecordingPort:
    def __init__(self):
        self.flight, self.sender, self.dropped, self.messages = "", "me", Counter(), []

    def subscribe(self, address, kinds):
        pass

    def unsubscribe(self, address, kinds):
        pass

    def dial(self, inbox):
        pass

    def publish(self, body):
        self.messages.append(body)

    def send(self, inbox, body):
        self.messages.append(body)
        return True

    def take(self, kind):
        """Remove and return the messages of one kind."""
        taken = [body for body in self.messages if isinstance(body, kind)]
        self.messages = [body for body in self.messages if not isinstance(body, kind)]
        return taken
