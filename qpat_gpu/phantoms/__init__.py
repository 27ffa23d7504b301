"""Media with known coefficients, their simulated images, and the measures of error."""
