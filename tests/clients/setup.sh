#!/bin/sh
# Installs what the scripts in this folder need, and lints them. Chromium is not installed here.
set -eu
cd "$(dirname "$0")"

npm ci --no-audit --no-fund
python3 -m pip install --quiet --requirement requirements.txt

npx eslint .
npx tsc
python3 -m ruff check .
python3 -m ruff format --check .
python3 -m mypy .
