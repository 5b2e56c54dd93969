# shellcheck shell=bash
# What the project's scripts share: installing the things that are missing, and saying so.

RUST_VERSION=1.95
BUILD_PACKAGES=(build-essential ca-certificates clang curl libelf-dev m4 pkg-config zlib1g-dev)
# shellcheck disable=SC2034 # for the scripts that read this one
TEST_PACKAGES=(adduser autoconf automake chromium ethtool ffmpeg gstreamer1.0-plugins-base
    gstreamer1.0-plugins-good gstreamer1.0-tools iproute2 iptables libtool nasm nftables prometheus srt-tools
    systemd tcpdump tshark)
# shellcheck disable=SC2034
XDP_PACKAGES=(cargo-web libpolly-22-dev llvm-22-dev rust-web-clippy rust-web-src rustc-web)
# shellcheck disable=SC2034
NEON_PACKAGES=(cargo-web gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user rust-web-src rustc-web)
PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH"

say() { echo "fecwire: $*" >&2; }
fail() { say "$@"; exit 1; }

as_root() {
    if ((EUID == 0)); then "$@"
    elif command -v sudo >/dev/null; then sudo "$@"
    else fail "this needs root, and there is no sudo: run as root: $*"
    fi
}

can_be_root() { ((EUID == 0)) || sudo -v 2>/dev/null; }

update_package_lists() {
    [[ -n ${LISTS_UPDATED:-} ]] || as_root apt-get update -qq
    LISTS_UPDATED=1
}

is_installed() { [[ $(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]; }

install_packages() {
    if ! command -v apt-get >/dev/null; then
        say "this is not Debian or Ubuntu: make sure that the like of these is installed: $*"
        return
    fi
    local missing=() package
    for package in "$@"; do
        is_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "installing ${missing[*]}"
    update_package_lists
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

has_rust() {
    local version
    version=$(rustc --version 2>/dev/null | cut -d' ' -f2) && command -v cargo >/dev/null &&
        printf '%s\n' "$RUST_VERSION" "$version" | sort --check=quiet --version-sort
}

# Installs the packages that a build needs, those given, and Rust.
install_build_tools() {
    install_packages "${BUILD_PACKAGES[@]}" "$@"
    has_rust && return
    say "installing Rust $RUST_VERSION with rustup"
    if ! command -v rustup >/dev/null; then
        curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs |
            sh -s -- -y --no-modify-path --default-toolchain "$RUST_VERSION"
    fi
    rustup toolchain install "$RUST_VERSION" --profile minimal -c rustfmt -c clippy
    export RUSTUP_TOOLCHAIN=$RUST_VERSION
}
