#!/usr/bin/env bash
# Builds aot for other systems, and runs what can be run on x86-64 Debian.
#   drills/platforms.sh [arm] [windows] [macos]
#   arm      needs gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user
#   windows  needs gcc-mingw-w64-x86-64, wine and wine64
#   macos    is only type-checked
# Each needs `rustup target add`, or a compiler that has the source of its standard library.
#   AOT_BINARY  the x86-64 Linux binary that makes the profile (default: target/release/aot)
set -euo pipefail
cd "$(dirname "$0")/.."

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
native=$(realpath "${AOT_BINARY:-$target/release/aot}")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export AOT_PASSPHRASE="made on x86-64"

# Runs cargo for the target $1.
cargo_for() {
  local triple=$1 command=$2
  if [ -d "$(${RUSTC:-rustc} --print target-libdir --target "$triple")" ]; then
    cargo "$command" --locked --target "$triple" "${@:3}"
  else
    RUSTC_BOOTSTRAP=1 cargo "$command" --locked --target "$triple" -Zbuild-std "${@:3}"
  fi
}

contents() {
  "$@" --profile profile --json history
  "$@" --profile profile --json contact list
  "$@" --profile profile --json group list
  "$@" --profile profile address
}

# The arguments start the other system's binary. It reads our profile, writes to it, and we read that back.
try() (
  cd "$(mktemp -d -p "$work")"
  "$native" net init net --preset demo 2>/dev/null
  "$native" --profile profile init --network net/network.json 2>/dev/null
  "$native" --profile profile invite Zoë >/dev/null 2>&1
  "$native" --profile profile group create Team --as Alice >/dev/null 2>&1
  "$native" --profile profile send Zoë "Written on x86-64" >/dev/null 2>&1
  contents "$native" >ours
  contents "$@" >theirs
  grep -q "Written on x86-64" theirs
  cmp ours theirs
  "$@" --profile profile send Team "Written elsewhere" >/dev/null
  "$native" --profile profile history Team | grep "Written elsewhere"
  "$@" demo --once
)

arm() {
  CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc cargo_for aarch64-unknown-linux-gnu build --release -p aot
  try qemu-aarch64 -L /usr/aarch64-linux-gnu "$target/aarch64-unknown-linux-gnu/release/aot"
}

windows() {
  cargo_for x86_64-pc-windows-gnu build --release -p aot
  cp "$target/x86_64-pc-windows-gnu/release/aot.exe" "$work"
  # Wine 8 lacks the library from which Rust draws random bytes.
  x86_64-w64-mingw32-gcc -shared -o "$work/bcryptprimitives.dll" -x c - -ladvapi32 <<END
#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID, ULONG);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE out, SIZE_T size) { return SystemFunction036(out, size); }
END
  export WINEPREFIX=$work/wine WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml=" LC_ALL=C.UTF-8
  wine wineboot --init >/dev/null 2>&1
  try wine "$work/aot.exe"
  wineserver --wait
}

# The C of aws-lc-sys and libsqlite3-sys needs Apple's SDK. A type check links nothing, so empty objects stand in.
macos() {
  install -D /dev/stdin "$target/stand-in/cc" <<'END'
#!/usr/bin/env bash
while [ $# -gt 0 ]; do
  [ "$1" = -o ] && exec cc -x c -c /dev/null -o "$2"
  shift
done
exit 1
END
  CC_aarch64_apple_darwin=$target/stand-in/cc AR_aarch64_apple_darwin=ar cargo_for aarch64-apple-darwin check --workspace
}

[ $# -gt 0 ] || set -- arm windows macos
for system in "$@"; do
  case $system in
    arm | windows | macos) "$system" ;;
    *) echo "there is no system $system; give arm, windows or macos" >&2 && exit 2 ;;
  esac
  echo "$system: passed"
done
