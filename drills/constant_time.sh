#!/bin/sh
# Shows that the PIR client has no branch or address that depends on a secret; needs `valgrind` and `cc`.
#
# Memcheck reports any branch or address that depends on undefined memory, so the secrets, the errors and
# the index are all drawn from bytes marked as undefined. Each control adds a leak that it must catch.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

cargo build --quiet --release -p aot-pir --example constant_time
program=${CARGO_TARGET_DIR:-target}/release/examples/constant_time

cc -shared -fPIC -o "$work/taint.so" -x c - <<'END'
#include <sys/syscall.h>
#include <unistd.h>
#include <valgrind/memcheck.h>

ssize_t read(int file, void *bytes, size_t len) {
    ssize_t count = syscall(SYS_read, file, bytes, len);
    if (file == STDIN_FILENO && count > 0)
        VALGRIND_MAKE_MEM_UNDEFINED(bytes, count);
    return count;
}
END

# `SecretKey::query` refuses an index outside the window, and hands all else to a function out of line.
cat >"$work/allowed" <<'END'
{
    refusing a bad index
    Memcheck:Cond
    fun:*constant_time*3ask*
}
END

watch() {
    LD_PRELOAD=$work/taint.so valgrind --quiet --error-exitcode=99 --suppressions="$work/allowed" \
        --log-file="$work/log" "$@" </dev/urandom >/dev/null
}

if ! watch "$program"; then
    cat "$work/log"
    echo "FAILED: the client depends on a secret, or did not run"
    exit 1
fi
echo "ok: no branch or address of the client depends on a secret"

for leak in branch-key address-index branch-query address-record; do
    status=0
    watch --exit-on-first-error=yes "$program" "$leak" || status=$?
    if [ "$status" -ne 99 ]; then
        echo "FAILED: the control $leak was not caught"
        exit 1
    fi
    echo "ok: the control $leak was caught"
done
