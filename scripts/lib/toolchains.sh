# shellcheck shell=bash
# Sourced after prerequisites.sh. Installs the other languages' tools, and builds the server.

# shellcheck source=scripts/lib/python-env.sh
source scripts/lib/python-env.sh

need_java() {
    javac -version >/dev/null 2>&1 || apt_install "a JDK" default-jdk-headless
    has mvn || apt_install Maven maven
}

# need NAME CHECK CONDA_PACKAGE DEBIAN_PACKAGE. A distribution's Go and Node are often too old.
need() {
    "$2" && return
    if has_conda; then conda_program "$1" "$3"; else apt_install "$1" "$4"; fi
    "$2" || fail "this machine's $1 is too old: $conda_advice"
}

# From 1.21 on, Go fetches the version that a module asks for.
has_go() { [[ $(go env GOVERSION 2>/dev/null) =~ ^go1\.([0-9]+) ]] && ((BASH_REMATCH[1] >= 21)); }

has_node() { has npm && (($(node -p 'parseInt(process.versions.node)') >= 20)); }

need_go() { need go has_go go-nocgo=1.25 golang-go; }

need_node() {
    need node has_node nodejs=22 npm
    [[ clients/node/node_modules/.package-lock.json -nt clients/node/package-lock.json ]] ||
        npm --prefix clients/node ci --silent
}

# maven FOLDER ARGUMENT...
maven() { mvn --batch-mode --no-transfer-progress --file "$1/pom.xml" "${@:2}"; }

# Runs a command beside a private txcoord. TXCOORD_BIN names a server that is already built.
with_txcoord() {
    need_server
    python scripts/lib/stack.py bash -c '"$@"' bash "$@"
}

export -f maven
