# shellcheck shell=bash
# The system's packages.

may_be_root() { ((EUID == 0)) || sudo -n true 2>/dev/null; }

as_root() {
    if ((EUID == 0)); then "$@"; else sudo -n "$@"; fi
}

is_installed() { [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$1" 2>/dev/null) == installed* ]]; }

refresh_package_lists() {
    if [[ -z ${package_lists_are_fresh:-} ]] && may_be_root; then
        # One unreachable source need not matter, and the installation fails if it does.
        as_root apt-get update -qq >&2 || true
        package_lists_are_fresh=yes
    fi
}

apt_offers() {
    command -v apt-get >/dev/null || return 1
    refresh_package_lists
    [[ $(apt-cache madison "$1") ]]
}

# Installs those of the Debian packages that are missing, or else prints the line that does.
need_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "This needs your system's equivalents of the Debian packages: $*" >&2
        return
    fi
    local package missing=()
    for package; do is_installed "$package" || missing+=("$package"); done
    ((${#missing[@]})) || return 0
    may_be_root || die "Some packages are missing. Install them, then try again:" \
        "  sudo apt-get update && sudo apt-get install ${missing[*]}"
    say "Installing ${missing[*]}"
    refresh_package_lists
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "${missing[@]}" >&2
}
