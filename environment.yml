# The conda route, with CmdStan and a compiler:  conda env create -f environment.yml
name: lagfit
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - cmdstan>=2.37
  - cmdstanpy>=1.3,<3
  - cxx-compiler
  - make
  - arviz>=0.23,<2
  - matplotlib-base>=3.8
  - numpy>=1.26
  - pandas>=2.2
  - scipy>=1.13
  - pytest>=8
  - pip
  - pip:
      - --editable .[test]
