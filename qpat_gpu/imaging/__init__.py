"""From signals to an image. Lengths are in metres, times in seconds and speeds in m/s.

recording.py        the signals, without the faults that show without an image
stated_scanner.py   the scanner as far as it is stated; calibration/ finds the rest
field.py            where to look, and on which grid
band.py, fit.py     the image whose signals match best; two_grids.py makes that quick
outline.py          the sample's surface in that image
losses.py           what the scanner has lost of it, for the tissue's fit
scan.py, images.py  what a scan's frames share, and their images; rivals.py is for those that explain too little
forming.py          all of these in turn, and the measurement that they make

Unless a constant says otherwise, it was tuned on simulated ring and handheld scanners, and on the measured recordings
of docs/real-scans.md.
"""
