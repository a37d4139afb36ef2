name: versions
on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:
permissions:
  contents: read
env:
  PIP_NO_CACHE_DIR: "1"  # a runner has 14 GB, and the environment takes half
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - {target: test-oldest, python: "3.11"}
          - {target: test-newest, python: "3.x"}
          - {target: test-families, python: "3.11"}
          - {target: test-exports, python: "3.11"}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.target }}
