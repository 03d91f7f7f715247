# shellcheck shell=bash
# Sourced by the other scripts. Moves to the checkout's root and installs what this machine lacks:
# a C compiler, the PostgreSQL server, and a recent enough Rust.

cd "$(dirname "${BASH_SOURCE[0]}")/../.." || exit

has() { command -v "$1" >/dev/null; }

fail() {
    echo "error: $*" >&2
    exit 1
}

# Cargo's configuration can move it.
target_dir() {
    cargo metadata --no-deps --format-version 1 | sed 's/.*"target_directory":"\([^"]*\)".*/\1/'
}

# Sets TXCOORD_BIN, unless it names a server already. The whole workspace, so that features resolve as
# for the tests and the two share one build.
need_server() {
    if [[ -z ${TXCOORD_BIN:-} ]]; then
        cargo build --workspace --locked --bin txcoord
        TXCOORD_BIN=$(target_dir)/debug/txcoord
    fi
    export TXCOORD_BIN
}

# apt_install WHAT PACKAGE...
apt_install() {
    local what=$1 as_root=()
    shift
    has apt-get || fail "this machine lacks $what. Only Debian and Ubuntu are set up" \
        "automatically: install it with your package manager, then run this again"
    if ((EUID != 0)); then
        has sudo || fail "this machine lacks $what. As root, run: apt-get install $*"
        as_root=(sudo)
    fi
    echo "Installing $what" >&2
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive
        apt-get -qq -o DPkg::Lock::Timeout=300)
    # One broken package source fails the update, though the others may hold all that is needed.
    "${apt[@]}" update >&2 || true
    "${apt[@]}" install -y --no-install-recommends "$@" >&2 || fail "could not install $what"
}

conda_tool=$(type -P micromamba mamba conda | sed -n 1p) || true
conda_advice="install micromamba, mamba or conda to fetch it from conda-forge, then run this again"

has_conda() { [[ -n $conda_tool ]]; }

# conda_install PACKAGE FOLDER
conda_install() {
    has_conda || fail "this machine lacks $1: $conda_advice"
    "$conda_tool" create --yes --quiet --override-channels --channel conda-forge --prefix "$2" "$1" >&2 ||
        fail "could not install $1 from conda-forge"
}

# conda_program NAME PACKAGE: puts the package's programs on PATH, after installing it if need be.
conda_program() {
    local folder
    folder=$(target_dir)/conda/${2/=/-}
    if [[ ! -x $folder/bin/$1 ]]; then
        echo "Installing $2" >&2
        rm -rf "$folder"
        conda_install "$2" "$folder"
    fi
    PATH=$folder/bin:$PATH
}

has_c_compiler() {
    has cc && echo '#include <stdlib.h>' | cc -E - >/dev/null 2>&1
}

# The places where `txcoord dev` looks.
has_postgres() {
    local dir
    for dir in "${TXCOORD_PG_BIN:-}" "$(dirname "$(command -v initdb)")" \
        "$(pg_config --bindir 2>/dev/null)" /usr/lib/postgresql/*/bin /usr/pgsql-*/bin \
        /usr/local/pgsql*/bin {/opt/homebrew,/usr/local,/home/linuxbrew/.linuxbrew}/opt/postgresql*/bin \
        /Applications/Postgres.app/Contents/Versions/*/bin; do
        [[ -x $dir/initdb && -x $dir/postgres ]] && return
    done
    return 1
}

# Only the tests need it. These are the places where they look.
has_mariadb() {
    local PATH=$PATH:/usr/sbin:/usr/libexec
    has mariadbd && has mariadb-install-db
}

has_pgbouncer() { has pgbouncer || [[ -x /usr/sbin/pgbouncer ]]; }

rust_needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)

has_rust() {
    local found
    found=$(cargo --version 2>/dev/null | cut -d' ' -f2) || return
    [[ $found =~ ^1\.([0-9]+) ]] && ((BASH_REMATCH[1] >= $(cut -d. -f2 <<<"$rust_needed")))
}

# Changes neither the shell's profile nor an existing default toolchain.
install_rust() {
    PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    has_rust && return
    if ! has rustup; then
        has curl || apt_install curl curl ca-certificates
        echo "Installing Rust with rustup" >&2
        curl --proto '=https' --tlsv1.2 -fsS https://sh.rustup.rs |
            sh -s -- -y --no-modify-path --profile minimal >&2 ||
            fail "could not install Rust $rust_needed or later: see https://rustup.rs"
        hash -r
        has_rust && return
    fi
    export RUSTUP_TOOLCHAIN=$rust_needed
    has_rust || rustup toolchain install "$rust_needed" --profile minimal --no-self-update >&2 ||
        fail "could not install Rust $rust_needed or later: see https://rustup.rs"
}

has_c_compiler || apt_install "a C compiler" gcc libc6-dev
has_postgres || apt_install "the PostgreSQL server" postgresql
has_rust || install_rust
