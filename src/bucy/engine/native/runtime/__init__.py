"""The compiled loop: its memory, tape and threads, and how XLA calls it."""
