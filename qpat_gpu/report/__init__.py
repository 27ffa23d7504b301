"""A result as a picture and as a web page."""
