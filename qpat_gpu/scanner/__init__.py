"""Sound from an initial pressure to signals: arrays of detectors, their effects, and the product of those."""
