"""One module per file format. Each lists what a file holds, and knows nothing of measurements."""
