name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    name: ${{ matrix.stack }}
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { stack: oldest, python: "3.11", pip: "-c .ci/oldest.txt", run: make test }
          - { stack: Colab, python: "3.13", pip: "-c .ci/colab.txt", run: make test }
          - { stack: all checks and newest, python: "3.11", pip: "", run: .ci/run }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: mamba-org/setup-micromamba@v2
        if: matrix.run == '.ci/run'
      - run: ${{ matrix.run }}
        env:
          PIP_OPTIONS: ${{ matrix.pip }}
