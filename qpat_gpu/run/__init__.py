"""The driver: from a scan to a result, with checkpoints, and from files to files."""
