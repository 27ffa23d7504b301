"""`python -m qpat_gpu` is the command `qpat`."""

from qpat_gpu.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
