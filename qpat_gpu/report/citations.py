"""The works that a result rests on."""

SQH = (
    "A. Dey, A. Borzì and S. Roy, A high contrast and resolution reconstruction algorithm in quantitative "
    "photoacoustic tomography, arXiv:2401.17569 (2024)"
)
FIXED_POINT = (
    "B. T. Cox, S. R. Arridge, K. P. Köstli and P. C. Beard, Two-dimensional quantitative photoacoustic image "
    "reconstruction of absorption distributions in scattering media by use of a simple iterative method, Appl. Opt. "
    "45, 1866 (2006)"
)
HAEMOGLOBIN = (
    "S. Prahl, Optical absorption of hemoglobin, Oregon Medical Laser Center (1999)",
    "M. Cope, The application of near infrared spectroscopy to non invasive monitoring of cerebral oxygenation in the "
    "newborn infant, PhD thesis, University College London (1991)",
)
TISSUE_RANGES = "S. L. Jacques, Optical properties of biological tissues: a review, Phys. Med. Biol. 58, R37 (2013)"
ICG = (
    "T. R. Else, J. Gröhl, L. Hacker and S. E. Bohndiek, PATATO: a Python photoacoustic tomography analysis toolkit, "
    "J. Open Source Softw. 9, 5686 (2024), for the spectrum of ICG"
)
WELCH = (
    "B. L. Welch, The generalization of 'Student's' problem when several different population variances are involved, "
    "Biometrika 34, 28 (1947)"
)
HOLM = "S. Holm, A simple sequentially rejective multiple test procedure, Scand. J. Stat. 6, 65 (1979)"
SCIPY = (
    "P. Virtanen et al., SciPy 1.0: fundamental algorithms for scientific computing in Python, Nat. Methods 17, 261 "
    "(2020)"
)
