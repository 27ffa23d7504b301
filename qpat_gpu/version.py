"""The version of the package, and that of the files which it writes."""

__version__ = "0.5.0"

# Each version added keys; 2 to 4 changed the checkpoint, and 2 the TIFF. run/released_checkpoints.py migrates those
# checkpoints, and all else that an earlier version wrote is read as it is.
FORMAT_VERSION = 5
