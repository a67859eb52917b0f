#!/usr/bin/env bash
# Makes .venv with the project and its development tools. Does nothing when that is up to date.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}

needed=()
"$python" -c 'import ensurepip' 2>/dev/null || needed+=(python3-venv)
bash scripts/system-packages.sh ${needed[@]+"${needed[@]}"}

if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
  echo "Python 3.11 or later is needed. Name one, as in: make test PYTHON=python3.12" >&2
  exit 1
fi

stamp=.venv/installed-pyproject.toml
if ! cmp -s pyproject.toml "$stamp"; then
  echo "Installing into .venv, which takes a few minutes the first time."
  [ -x .venv/bin/pip ] || "$python" -m venv .venv
  .venv/bin/python -m pip install --quiet --editable '.[dev]'
  cp pyproject.toml "$stamp"
fi
