"""What every method fits: the data, the image that a tissue predicts, the misfit and the priors."""
