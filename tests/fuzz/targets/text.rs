//! The text reader.

#![no_main]

use upprov_algebra::Expr;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match Expr::parse(text) {
        Ok(expr) => upprov_fuzz::check(&expr),
        Err(error) => assert!(error.message.contains("position") && !error.message.contains('\0')),
    }
});
