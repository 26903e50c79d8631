name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    env:
      NUMBA_CACHE_DIR: /tmp/kernels
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      # On Linux, the default build of torch brings gigabytes of CUDA libraries. The Makefile keeps one that is there.
      - name: Install torch's CPU build
        run: |
          python -m venv .venv
          pipx run uv pip install --python .venv/bin/python --torch-backend cpu -r constraints.txt
      # Kernels are compiled for one model of processor, and the runners have several.
      - name: Name the processor
        id: processor
        run: echo "digest=$(grep -m 2 -E '^(model name|flags)' /proc/cpuinfo | sha256sum | cut -c -16)" >> "$GITHUB_OUTPUT"
      # Each file is named by a digest of its kernel, so an older cache serves every kernel that has not changed.
      # A change to the way of compiling starts an empty one.
      - name: Cache the kernels
        uses: actions/cache@v4
        with:
          path: ${{ env.NUMBA_CACHE_DIR }}
          key: kernels-${{ steps.processor.outputs.digest }}-${{ hashFiles('beamgym/compute/**/*.py') }}-${{ github.sha }}
          restore-keys: kernels-${{ steps.processor.outputs.digest }}-${{ hashFiles('beamgym/compute/**/*.py') }}-
      - name: Drop old kernels, so that the cache does not grow for ever
        run: mkdir -p "$NUMBA_CACHE_DIR" && find "$NUMBA_CACHE_DIR" -type f -mtime +30 -delete
      - run: make test
      - run: make test-slow
      - run: make docs
