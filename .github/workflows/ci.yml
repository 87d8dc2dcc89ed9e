name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    # Debian, because Ubuntu ships Chromium only as a snap.
    container: python:3.11-bookworm
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - name: Install a newer Python, for the newest Django
        run: |
          git config --global --add safe.directory '*'
          pip install uv
          uv python install 3.13
          echo "NEWER_PYTHON=$(uv python find 3.13)" >> "$GITHUB_ENV"
      - run: bash .ci/run
