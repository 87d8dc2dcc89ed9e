import time


class Clock:
    REAL = {"time": time.time, "monotonic": time.monotonic}

    def __init__(self):
        self.offset = 0

    def advance(self, seconds):
        self.offset += seconds

    def time(self):
        return self.REAL["time"]() + self.offset

    def monotonic(self):
        return self.REAL["monotonic"]() + self.offset
