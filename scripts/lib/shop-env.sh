# shellcheck shell=bash
# Sourced after prerequisites.sh. Builds and installs what the example shop needs.

# shellcheck source=scripts/lib/python-env.sh
source scripts/lib/python-env.sh

[[ -n ${ORDERS_BIN:-} ]] || cargo build --workspace --locked --bin txcoord --bin orders
built=$(target_dir)/debug
export TXCOORD_BIN=${TXCOORD_BIN:-$built/txcoord} ORDERS_BIN=${ORDERS_BIN:-$built/orders}
