//! The readers of stored bytes, as if a page were damaged.

#![no_main]

use upprov_algebra::{Expr, Var, compare_stored, stamp};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (a, b) = bytes.split_at(bytes.len() / 2);
    assert_eq!(compare_stored(a, b), compare_stored(b, a).reverse());
    assert_eq!(compare_stored(a, b).is_eq(), a == b);

    if let Ok(expr) = Expr::from_stored(bytes) {
        assert_eq!(expr.to_stored(), bytes);
        assert!(expr.normalize().is_ok());
        // Reading the text makes it canonical, which stored bytes are only trusted to be.
        upprov_fuzz::check(&Expr::parse(&expr.to_string()).expect("printed text reads"));
    }

    if stamp::anchor_of(bytes).is_some() {
        let mut next = Vec::new();
        stamp::next(&mut next, bytes, &Var::Tx(1));
        let text = Expr::from_stored(&next).expect("a stamp reads").to_string();
        assert!(text.len() < 200);
        let normal = Expr::parse(&text).and_then(|expr| expr.normalize());
        assert_eq!(normal.map(|expr| expr.to_stored()), Ok(next));
    }
});
