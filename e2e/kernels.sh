#!/usr/bin/env bash
# Unpacks the oldest and the newest kernel that this Debian offers, for the tests that run in QEMU.
# It installs nothing. Usage: e2e/kernels.sh; LOADGATE_KERNELS names another folder.
set -euo pipefail
folder=${LOADGATE_KERNELS:-${XDG_CACHE_HOME:-$HOME/.cache}/loadgate/kernels}
PATH=$PATH:/usr/sbin:/sbin

mapfile -t offered < <(apt-cache pkgnames linux-image- | sed -nE 's/^linux-image-([0-9]+\.[0-9]+\.[0-9]+[-+][a-z0-9]+-amd64)$/\1/p' | sort -V)
[ ${#offered[@]} -gt 0 ] || { echo "apt knows no kernel for amd64; run apt-get update" >&2; exit 1; }

mkdir -p "$folder"
work=$(mktemp -d "$folder/.unpacking.XXXXXX")
trap 'rm -rf "$work"' EXIT
for release in "${offered[0]}" "${offered[-1]}"; do
  [ ! -d "$folder/$release" ] || continue
  (cd "$work" && apt-get download -qq -o APT::Sandbox::User=root "linux-image-$release")
  root=$work/$release
  dpkg-deb --extract "$work/linux-image-${release}_"*.deb "$root"
  [ -d "$root/lib" ] || ln -s usr/lib "$root/lib"
  # Most of the modules are for hardware, and would only slow depmod.
  find "$root/lib/modules/$release/kernel/drivers" -mindepth 1 -maxdepth 1 ! -name net ! -name virtio -exec rm -r {} +
  rm -rf "$root/lib/modules/$release/kernel/"{sound,drivers/net/{ethernet,wireless,usb,can}}
  depmod -b "$root" "$release"
  mv "$root" "$folder"
done
ls -d "$folder"/*
