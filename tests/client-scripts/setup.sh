#!/bin/sh
# Installs the dependencies of the scripts in this folder, and lints the scripts.
# Chromium is not installed here.
set -eu
cd "$(dirname "$0")"

npm ci --no-audit --no-fund
python3 -m pip install --quiet --requirement requirements.txt

npx eslint .
npx tsc
npx tsc --project tsconfig.dashboard.json
(cd ../.. && tests/client-scripts/node_modules/.bin/eslint --config tests/client-scripts/eslint.config.js runtime-common/src)
python3 -m ruff check .
python3 -m ruff format --check .
python3 -m mypy .
