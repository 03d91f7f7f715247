# shellcheck shell=bash
# Sourced after prerequisites.sh. Installs the other languages' tools, and builds the server.

# shellcheck source=scripts/lib/python-env.sh
source scripts/lib/python-env.sh

need_java() {
    javac -version >/dev/null 2>&1 || apt_install "a JDK" default-jdk-headless
    has mvn || apt_install Maven maven
}

# From 1.21 on, Go fetches the version that a module asks for.
need_go() {
    has go || apt_install Go golang-go ca-certificates
    [[ $(go env GOVERSION) =~ ^go1\.([0-9]+) ]] && ((BASH_REMATCH[1] >= 21)) ||
        fail "Go 1.21 or later is needed"
}

need_node() {
    has npm || apt_install Node.js nodejs npm
    (($(node -p 'parseInt(process.versions.node)') >= 20)) || fail "Node.js 20 or later is needed"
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
