#!/usr/bin/env bash
# Installs the Debian packages that Qt, OpenGL and a virtual screen need, and any named as
# arguments. Without the right to, it prints the line that does and fails.
set -euo pipefail
[ "$(uname)" = Linux ] || exit 0

packages=("$@" iproute2 xvfb xauth libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libdbus-1-3 libfontconfig1
  fonts-dejavu-core libglib2.0-0 libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0
  libxcb-keysyms1 libxcb-randr0 libxcb-render-util0 libxcb-shape0 libxcb-xinerama0)

if ! command -v apt-get >/dev/null; then
  command -v xvfb-run >/dev/null ||
    echo "This system has no apt. If the viewer does not start, install its names for: ${packages[*]}"
  exit 0
fi

installed() { [[ $(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null) == installed* ]]; }
missing=()
for package in "${packages[@]}"; do
  installed "$package" || installed "${package}t64" || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=()
if [ "$(id -u)" != 0 ]; then
  if ! sudo -n true 2>/dev/null; then
    echo "Some system packages are missing. Run this line, then try again:" >&2
    echo "sudo apt-get update && sudo apt-get install -y ${missing[*]}" >&2
    exit 1
  fi
  as_root=(sudo)
fi
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"
