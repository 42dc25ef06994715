#!/bin/sh
# Installs fracopt into .venv, editable, with the extras that are given: install.sh [EXTRA...]
#
#   STACK    conda or wheels. By default, that of the existing .venv, else conda if a tool is found.
#   PYTHON   the interpreter for the wheels. Naming one selects them.
set -eu
cd "$(dirname "$0")/.."
venv="$(pwd -P)/.venv"
python_version="$(cat .python-version)"
installed_stack='' installed_checksum=''
[ ! -f "$venv/.installed" ] || read -r installed_stack installed_checksum < "$venv/.installed"
stack="${STACK:-${PYTHON:+wheels}}"
stack="${stack:-$installed_stack}"

fail() {
    echo "$*" >&2
    exit 1
}

# .venv is outdated when this changes. Its scripts hold absolute paths, so its location counts.
compute_checksum() {
    { echo "$venv"; cat .python-version environment.yml pyproject.toml constraints.txt scripts/install.sh; } | cksum
}

is_up_to_date() {
    [ "$stack $(compute_checksum)" = "$installed_stack $installed_checksum" ] &&
        [ -x "$venv/bin/fracopt" ] && [ -x "$venv/bin/mpirun" ] &&
        "$venv/bin/python" -I -c "import fracopt; assert 'site-packages' not in fracopt.__file__" 2> /dev/null
}

# In a shell that conda or mamba has initialised, the tool is a function, and these variables name it.
find_conda_tool() {
    for tool in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        [ -n "$tool" ] && command -v "$tool" && return
    done
    return 1
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        set -- "$PYTHON"
    else
        set -- "python$python_version" python3 \
            "${PYENV_ROOT:-${HOME:-}/.pyenv}/versions/$python_version"*/bin/python3 \
            "${HOME:-}/.local/share/uv/python/cpython-$python_version"*/bin/python3
    fi
    for candidate in "$@"; do
        "$candidate" -I -c "
import ensurepip, os, sys
path = os.path.realpath(sys.executable)
assert sys.version.startswith(sys.argv[1] + '.') and not sys.abiflags
assert not path.startswith(sys.argv[2] + os.sep)
print(path)" "$python_version" "$venv" 2> /dev/null && return
    done
    return 1
}

install_packages() {
    "$venv/bin/python" -I -m pip install --quiet --disable-pip-version-check --root-user-action ignore \
        -c constraints.txt "$@"
}

create_conda_environment() {
    tool="$(find_conda_tool)" ||
        fail "The conda-forge stack needs micromamba, mamba or conda on the PATH. Or use STACK=wheels."
    echo "Building .venv from conda-forge, with $tool. That takes a minute or more, and 3 GB."
    rm -rf "$venv"
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true "$tool" env create --quiet --prefix "$venv" --file environment.yml
    # A conda environment has no bin/activate, and only activation puts its C compiler on the PATH.
    "$venv/bin/python" -I - << 'EOF'
import pathlib, sys, sysconfig, venv

builder = venv.EnvBuilder()
builder.setup_scripts(builder.ensure_directories(sys.prefix))
pathlib.Path(sysconfig.get_path("purelib"), "sitecustomize.py").write_text("""\
import os, sys
directory, path = sys.prefix + "/bin", os.environ.get("PATH", os.defpath)
if directory not in path.split(":"):
    os.environ["PATH"] = f"{path}:{directory}"
""")
EOF
    install_packages -e .
}

create_wheel_environment() {
    alternative="Or install micromamba, mamba or conda, which bring all that fracopt needs."
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "DOLFINx's wheels are for Linux x86-64 only. Install micromamba, mamba or conda."
    python="$(find_python)" ||
        fail "fracopt needs Python $python_version with its venv module${PYTHON:+, and $PYTHON is not that}." \
            "Install it, or name it: make install PYTHON=/path/to/python. $alternative"
    [ -n "${CC:-}" ] || command -v cc > /dev/null || command -v gcc > /dev/null ||
        fail "DOLFINx needs a C compiler. Install gcc. $alternative"
    echo "Building .venv from wheels, with $python. That takes a minute or more, and 1.3 GB."
    rm -rf "$venv"
    "$python" -m venv "$venv"
    install_packages -e ".[bundled]"
}

if ! is_up_to_date; then
    [ -n "$stack" ] || { find_conda_tool > /dev/null && stack=conda || stack=wheels; }
    if [ "$stack" = conda ] && [ "${venv#* }" != "$venv" ]; then
        limit="conda's Python cannot compile forms under a path with a space, such as '$venv'."
        [ -z "${STACK:-}" ] || fail "$limit Move the checkout, or use STACK=wheels."
        echo "$limit Using the wheels, which have no Hypre."
        stack=wheels
    fi
    case "$stack" in
    conda) create_conda_environment ;;
    wheels) create_wheel_environment ;;
    *) fail "STACK is '$stack'; it must be conda or wheels." ;;
    esac
    echo "$stack $(compute_checksum)" > "$venv/.installed"
fi

for extra in "$@"; do
    [ ! -f "$venv/.installed-$extra" ] || continue
    if [ "$extra" = adjoint ]; then
        # dolfinx-adjoint requires fenics-dolfinx, which the wheel supplies under another name.
        install_packages pyadjoint-ad
        install_packages --no-deps dolfinx-adjoint fenicsx-compat
    else
        install_packages -e ".[$extra]"
    fi
    [ "$extra" != test ] || "$venv/bin/python" -I -c "import gmsh" ||
        fail "The tests need Gmsh, whose wheel needs system libraries. On Debian or Ubuntu, run:" \
            "apt-get install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"
    touch "$venv/.installed-$extra"
done
