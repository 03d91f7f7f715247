# shellcheck shell=bash
# Sourced after prerequisites.sh. Installs Python if this machine lacks it, and activates a
# virtualenv that holds the Python client, in editable form, and its development tools.

has_python() {
    python3 -c 'import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 10))' 2>/dev/null
}

has_python || apt_install "Python with venv" python3 python3-venv
has_python || fail "Python 3.10 or later is needed, as python3"

python_env=$(target_dir)/python-env
# Checkouts can share a target directory, and an editable install points to one of them.
python_env_stamp=$({
    pwd
    python3 --version
    cat clients/python/{pyproject.toml,requirements-dev.txt}
} | cksum)

if [[ $(cat "$python_env/stamp" 2>/dev/null) != "$python_env_stamp" ]]; then
    echo "Installing the Python tools" >&2
    python3 -m venv --clear "$python_env" || fail "could not make a virtualenv in $python_env"
    "$python_env/bin/python" -m pip install --quiet --disable-pip-version-check \
        --requirement clients/python/requirements-dev.txt --editable clients/python >&2 ||
        fail "could not install the Python tools"
    echo "$python_env_stamp" >"$python_env/stamp"
fi

export VIRTUAL_ENV=$python_env PATH=$python_env/bin:$PATH
