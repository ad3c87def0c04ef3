# Shared by the scripts that install things.
# shellcheck shell=sh

# Installs those of the Debian packages that are missing.
need_packages() {
    missing=''
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    command -v apt-get >/dev/null || { echo "warning: without apt, install these yourself:$missing" >&2 && return; }
    echo "Installing Debian packages:$missing"
    sudo=''
    [ "$(id -u)" = 0 ] || sudo=sudo
    $sudo apt-get update -qq
    # shellcheck disable=SC2086 # a list of words
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
}

# 32-bit Raspberry Pi OS may run a 64-bit kernel, and pip would then look for a uvloop that does not exist.
pip_personality() {
    if [ "$(getconf LONG_BIT)" = 64 ]; then echo env; else echo linux32; fi
}

# Makes sure that .venv holds the checkout at $root with the given extras, and puts it on the PATH.
# shellcheck disable=SC2154
need_venv() {
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        { echo "error: meterd needs Python 3.11 or later" >&2 && exit 1; }
    python3 -c 'import ensurepip' 2>/dev/null || need_packages python3-venv
    [ -x "$root/.venv/bin/pip" ] || python3 -m venv "$root/.venv"
    stamp="$root/.venv/installed-$1"
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        echo "Installing meterd[$1] into .venv"
        $(pip_personality) "$root/.venv/bin/pip" install --quiet --disable-pip-version-check --editable "${root}[$1]"
        cp "$root/pyproject.toml" "$stamp"
    fi
    PATH="$root/.venv/bin:$PATH"
}

# Makes sure that scripts/eslint holds the ESLint of its lock file.
need_eslint() {
    command -v npm >/dev/null || need_packages nodejs npm
    stamp="$root/scripts/eslint/node_modules/installed"
    if ! cmp -s "$root/scripts/eslint/package-lock.json" "$stamp"; then
        echo "Installing ESLint into scripts/eslint"
        (cd "$root/scripts/eslint" && npm ci --silent --ignore-scripts)
        cp "$root/scripts/eslint/package-lock.json" "$stamp"
    fi
}

# Prints the folder, outside the checkout, in which the slow tests keep what they have built.
test_cache() {
    echo "${METERD_TEST_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/meterd-tests}"
}

# Prints the Debian mirror that this machine uses, or nothing if it uses none.
debian_mirror() {
    apt-get update -qq >&2
    # shellcheck disable=SC2016 # apt fills it in
    apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1
}
