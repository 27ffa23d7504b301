"""From signals to an image: cleaning the recording, finding what it does not state, and solving for the pressure."""
