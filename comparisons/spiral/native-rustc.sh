#!/bin/sh
# Builds every crate for the native CPU, as spiral-rs needs in order to use its vector code, except aot-pir.
# That stays as it ships, or the compiler would put AVX-512 into its AVX2 and portable kernels.
if [ "$CARGO_CRATE_NAME" = aot_pir ]; then
    exec "$@"
fi
exec "$@" -C target-cpu=native
