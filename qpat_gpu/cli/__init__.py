"""The command `qpat`: parse, call the public interface, print."""
