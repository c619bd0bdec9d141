#!/bin/sh
# Succeed if Java 17 or newer is there. Otherwise install it if that needs no password, or print the command.
set -u

java_is_recent() {
    version=$("${JAVA_HOME:+$JAVA_HOME/bin/}java" -version 2>&1 | sed -n 's/.* version "\([0-9]*\).*/\1/p')
    [ "${version:-0}" -ge 17 ]
}
has() { command -v "$1" >/dev/null 2>&1; }

java_is_recent && exit 0
if [ -n "${JAVA_HOME:-}" ]; then
    echo "JAVA_HOME ($JAVA_HOME) has no Java 17 or newer. Point it to one, or run: unset JAVA_HOME" >&2
    exit 1
fi

sudo="sudo "
[ "$(id -u)" = 0 ] && sudo=""
if has apt-get; then
    install="${sudo}apt-get update && (${sudo}apt-get install -y openjdk-17-jre-headless || ${sudo}apt-get install -y openjdk-21-jre-headless)"
elif has dnf; then
    install="${sudo}dnf install -y java-21-openjdk-headless"
elif has apk; then
    install="${sudo}apk add openjdk17-jre-headless"
elif has pacman; then
    install="${sudo}pacman -S --noconfirm jre17-openjdk-headless"
elif has brew; then
    install="brew install --cask temurin@17"
else
    echo "Spark needs Java 17 or 21. Install it, for example with: conda install -c conda-forge openjdk=17" >&2
    exit 1
fi

if [ -z "$sudo" ] || sudo -n true 2>/dev/null; then
    echo "Installing Java: $install" >&2
    sh -c "$install" >&2 && java_is_recent && exit 0
fi
printf 'Spark needs Java 17 or 21. Install it with this command, then try again:\n\n    %s\n' "$install" >&2
exit 1
