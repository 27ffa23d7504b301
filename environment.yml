# conda env create -f environment.yml && conda activate qpat
# For a GPU, add CuPy and its CUDA libraries: conda install -c conda-forge "cupy>=14" cuda-version=12
name: qpat
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - numpy>=2.0
  - scipy>=1.13
  - numba>=0.60
  - matplotlib-base>=3.9
  - h5py>=3.11
  - nibabel>=5.2
  - tifffile>=2024.8.10
  - tqdm>=4.66
  - psutil>=5.9
  - threadpoolctl>=3.1
  - defusedxml>=0.7
  - pillow>=10.1
  - roifile>=2024.5.24
  - pydicom>=3.0.1
  - scikit-image>=0.24
  - pip
  - pip:
      - pynrrd>=1.1.1  # conda-forge's build needs nptyping, which rules out NumPy 2
      - .
