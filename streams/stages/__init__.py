"""The stages: they take messages and the time, return messages, do no I/O, and can be saved and restored."""
