"""From absorption at several wavelengths to substances and oxygen saturation."""
