"""The parts of the drill against the last release."""
