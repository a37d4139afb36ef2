name: test
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
env:
  PIP_NO_CACHE_DIR: "1"  # a runner has 14 GB, and the environment takes half
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run
