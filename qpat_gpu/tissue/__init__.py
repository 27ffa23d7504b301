"""From images to coefficients. Written once on the backend's array module, for any geometry."""
