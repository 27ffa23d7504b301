"""From signals to an image: what the recording does not state is found, and the image is fitted through the scanner."""
