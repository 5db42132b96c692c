//! The reader of a client's bytes.

#![no_main]

use upprov_algebra::Expr;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match Expr::from_cbor(bytes) {
        Ok(expr) => upprov_fuzz::check(&expr),
        Err(error) => assert!(!error.detail.unwrap_or_default().contains('\0')),
    }
});
