#!/bin/sh
# Print the path of a Python of 3.12 or later, or say how to get one.
try() {
    [ -n "$1" ] && "$1" -c 'import sys, venv; sys.version_info >= (3, 12) or sys.exit(1); print(sys.executable)' 2>/dev/null && exit 0
}
try "${PYTHON:-}"
for name in python3.12 python3.13 python3.14 python3 python; do try "$name"; done
for path in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do try "$path"; done
command -v uv >/dev/null && try "$(uv python find '>=3.12' 2>/dev/null)"
echo "pymc_scr needs Python 3.12 or later, and none was found on PATH, in pyenv or in uv." >&2
echo "Get one with 'uv python install 3.12', 'pyenv install 3.12' or from python.org," >&2
echo "or name yours: make PYTHON=/path/to/python ..." >&2
exit 1
