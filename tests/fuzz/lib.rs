//! What must hold of every expression that a reader accepts.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use upprov_algebra::{Booleans, Expr, Leaf, compare_stored};

/// Every form reads back, and normalising keeps the value and is idempotent.
pub fn check(expr: &Expr) {
    let stored = expr.to_stored();
    assert_eq!(Expr::from_stored(&stored).as_ref(), Ok(expr));
    assert_eq!(Expr::from_cbor(&expr.to_cbor()).as_ref(), Ok(expr));
    assert_eq!(Expr::parse(&expr.to_string()).as_ref(), Ok(expr));

    let normal = expr.normalize().expect("short input is within the limits");
    assert_eq!(normal.normalize().as_ref(), Ok(&normal));
    for world in 0..8 {
        assert_eq!(value(&normal, world), value(expr, world));
    }
    assert_eq!(
        compare_stored(&stored, &normal.to_stored()).is_eq(),
        normal == *expr
    );
    assert_eq!(expr.tree_size_within(usize::MAX), Ok(expr.tree_size()));
    assert!(!expr.to_dot().contains('\0'));
}

/// Its value under the pseudo-random valuation of that number.
fn value(expr: &Expr, world: u32) -> bool {
    let hasher = BuildHasherDefault::<DefaultHasher>::default();
    expr.evaluate(&mut Booleans, |_, leaf| {
        let bits = match leaf {
            Leaf::Var(var) => hasher.hash_one(var),
            Leaf::Anchor(anchor) => hasher.hash_one(anchor),
        };
        bits >> world & 1 == 1
    })
}
