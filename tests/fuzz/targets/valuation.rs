//! The readers of valuations.

#![no_main]

use upprov_algebra::{TrustValue, valuation};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(given) = serde_json::from_slice(bytes) else {
        return;
    };
    for value in valuation::trust(&given).unwrap_or_default().values() {
        assert!(matches!(
            value,
            TrustValue::Known(_) | TrustValue::Score(0.0..=1.0)
        ));
    }
    let universe = ["a".to_owned()].into();
    for set in valuation::sets(&given, Some(&universe))
        .unwrap_or_default()
        .values()
    {
        assert!(set.is_subset(&universe));
    }
    if let Ok(truths) = valuation::booleans(&given) {
        assert_eq!(
            valuation::trust(&given).map(|scores| scores.len()),
            Ok(truths.len())
        );
        assert_eq!(
            valuation::text_forms(&given).map(|forms| forms.len()),
            Ok(truths.len())
        );
    }
});
