"""Arrays, type aliases, option checks, statuses, random streams, sharding and progress."""
