#!/bin/sh
# Make .venv, with DOLFINx where its wheel exists: Linux on x86-64, Python 3.12 or later.
# PYTHON names the interpreter; otherwise one is looked for.
set -eu

fits() {
    "$1" -c "import ensurepip, sys, venv; sys.exit(sys.version_info < (3, $2))" 2>/dev/null
}

find_python() {
    pyenv="${PYENV_ROOT:-$HOME/.pyenv}/versions"
    for python in python3.12 python3.13 "$pyenv"/3.1[23]*/bin/python3 python3 python3.14 python3.11 python \
        "$pyenv"/3.*/bin/python3; do
        if fits "$python" "$1"; then
            echo "$python"
            return 0
        fi
    done
    return 1
}

if ! fits .venv/bin/python 11; then
    python=${PYTHON:-$(find_python 12 || find_python 11 || true)}
    if ! fits "${python:-false}" 11; then
        echo "pdmp-fem needs Python 3.11 or later, with venv. Install one, or name it: make PYTHON=/path/to/python" >&2
        exit 1
    fi
    "$python" -m venv --clear .venv
fi

install() {
    .venv/bin/python -m pip install --quiet --editable ".[$1]"
}

echo "Installing into .venv, with $(.venv/bin/python --version). This takes a minute or two."
if [ "$(uname -sm)" != "Linux x86_64" ] || ! fits .venv/bin/python 12; then
    reason="its wheel needs Linux on x86-64 and Python 3.12 or later"
elif install fenicsx,dev,docs; then
    exit 0
else
    reason="its wheel could not be installed"
fi
install dev,docs
echo "Installed without DOLFINx: $reason. Studies run on the SciPy engine. For DOLFINx, see environment.yml."
