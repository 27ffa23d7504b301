"""The frames of one scan: which of them can be used, how the animal moved, and what they share."""
