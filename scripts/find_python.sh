#!/bin/sh
# Prints a Python that Scipion can run on: $PYTHON if it is set, else the first that suits.
check='import sys, ensurepip, tkinter, venv; sys.exit(not (3, 8) <= sys.version_info[:2] <= (3, 12))'
if [ -n "$PYTHON" ]; then
    set -- "$PYTHON"
else
    set -- python3.11 python3 python3.12 python3.10 python3.9 python3.8 /usr/bin/python3 "$HOME"/.pyenv/versions/3.*/bin/python
fi
for python in "$@"; do
    if "$python" -c "$check" 2>/dev/null; then
        echo "$python"
        exit 0
    fi
done
echo "No suitable Python was found. Scipion needs Python 3.8 to 3.12, with the modules venv and tkinter" >&2
echo "(on Debian or Ubuntu: apt install python3-venv python3-tk). Name yours with: make PYTHON=/path/to/python ..." >&2
exit 1
