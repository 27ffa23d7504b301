"""The method of Dey, Borzì and Roy."""
