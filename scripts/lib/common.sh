# shellcheck shell=bash
# Sourced first by every script: strict mode, the checkout as working directory, and cleaning up.

set -euo pipefail
shopt -s inherit_errexit
umask 022
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")

say() { printf '\n==> %s\n' "$*" >&2; }

die() {
    printf '%s\n' "$@" >&2
    exit 1
}

cleanups=()

# Calls the named function when the script ends, however it does; the last one first.
on_exit() { cleanups=("$1" "${cleanups[@]}"); }

clean_up() {
    trap '' HUP INT TERM PIPE
    local cleanup
    for cleanup in "${cleanups[@]}"; do "$cleanup" || true; done
}

trap clean_up EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM

remove_scratch() { rm -rf "$scratch"; }

# Sets $scratch to a temporary directory that a server's account can read, unlike the checkout.
make_scratch() {
    scratch=$(mktemp -d -t upprov.XXXXXX)
    on_exit remove_scratch
    chmod 755 "$scratch"
}

# shellcheck source=scripts/lib/packages.sh
. scripts/lib/packages.sh
# shellcheck source=scripts/lib/server.sh
. scripts/lib/server.sh
# shellcheck source=scripts/lib/cluster.sh
. scripts/lib/cluster.sh
