name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # pip clones this checkout, to try an install from a git URL
      - uses: actions/setup-python@v5
        with:
          # The last is python3, which takes the oldest dependencies.
          python-version: |
            3.14
            3.11
      - run: .ci/run
