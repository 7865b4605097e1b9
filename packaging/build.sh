#!/usr/bin/env bash
# Builds static binaries for Linux and FreeBSD, and Debian packages.
# Usage: packaging/build.sh [FOLDER [SYSTEM/ARCH...]]; the folder is dist by default.
set -euo pipefail
out=$(realpath -m "${1:-dist}")
targets=("${@:2}")
[ ${#targets[@]} -gt 0 ] || targets=(linux/amd64 linux/arm64 freebsd/amd64 freebsd/arm64)
cd "$(dirname "$0")/.."
version=${VERSION:-$(git describe --tags --match 'v*' 2>/dev/null || git log -1 --format='0.0~%cd.%h' --date=format:%Y%m%d%H%M 2>/dev/null || echo 0.0)}
version=${version#v}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$out"
umask 022

# build PROGRAM FILE
build() { CGO_ENABLED=0 go build -ldflags "-s -w -X github.com/loadgate/loadgate/internal/base/version.release=$version" -o "$2" "./cmd/$1"; }
programs=(loadgate loadgated)

# What every Debian package holds, whatever its architecture.
share=$work/root/usr/share
mkdir -p "$share"/{man/man1,doc/loadgate,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d} "$work"/root/{DEBIAN,etc/loadgate,lib/systemd/system}
for program in "${programs[@]}"; do
  build "$program" "$work/$program"
  "$work/$program" manual "$share/man/man1"
  "$work/$program" completion bash >"$share/bash-completion/completions/$program"
  "$work/$program" completion zsh >"$share/zsh/vendor-completions/_$program"
  "$work/$program" completion fish >"$share/fish/vendor_completions.d/$program.fish"
done
gzip -9n "$share"/man/man1/*
cp -r README.md docs contrib packaging/examples "$share/doc/loadgate"
cp LICENSE "$share/doc/loadgate/copyright"
for role in gateway node router; do
  sed "s/ROLE/$role/g" packaging/loadgate.service.in >"$work/root/lib/systemd/system/loadgate-$role.service"
done
install packaging/prerm "$work/root/DEBIAN"
chmod -R u=rwX,go=rX "$work/root"

for target in "${targets[@]}"; do
  system=${target%/*} arch=${target#*/}
  for program in "${programs[@]}"; do
    GOOS=$system GOARCH=$arch build "$program" "$out/$program-$system-$arch"
    install -D "$out/$program-$system-$arch" "$work/root/usr/bin/$program"
  done
  if [ "$system" = freebsd ]; then
    install packaging/loadgate.rc "$out/loadgate.rc"
    continue
  fi
  cat >"$work/root/DEBIAN/control" <<END
Package: loadgate
Version: $version
Architecture: $arch
Maintainer: The loadgate authors
Section: net
Priority: optional
Suggests: ansible-core, openssh-client
Description: guaranteed rates across a network whose core keeps no per-flow state
 Gateways, marking nodes, RSVP clients, probing tools and a network lab.
END
  dpkg-deb --root-owner-group -Zgzip --build "$work/root" "$out/loadgate_${version}_$arch.deb" >/dev/null
done
ls -1 "$out"
