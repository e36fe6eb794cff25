# conda-forge supplies what the notebooks and the tests need, and pip adds invlq alone.
# The bounds are those of pyproject.toml, which a test checks.
name: invlq
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - charset-normalizer>=3.4
  - numpy>=2.0
  - scipy>=1.16.3
  - tqdm>=4.66
  # Files, plots and solvers
  - h5py>=3.11
  - openpyxl>=3.1
  - pandas>=2.2.2
  - pyarrow>=16
  - matplotlib-base>=3.9
  - cvxpy>=1.6
  - distributed>=2025.1
  # Notebooks
  - control>=0.10.1
  - ipywidgets>=8.1
  - jupyterlab>=4.2.1
  - nbconvert>=7.16.5
  - papermill>=2.6
  - threadpoolctl>=3.5
  # Tests
  - nbval>=0.11
  - pytest>=8.4
  - pytest-xdist>=3.8
  - python-build
  - pip
  - pip:
      - -e .
