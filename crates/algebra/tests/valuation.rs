//! Valuations as people bring them.

use serde_json::{Value, json};
use upprov_algebra::{Error, ErrorKind, TrustValue, valuation};

use crate::support::members;

fn check_refusals<T>(read: impl Fn(&Value) -> Result<T, Error>, cases: &[(Value, &str)]) {
    for (value, cause) in cases {
        let error = read(&json!({"my key": value})).err().expect(cause);
        assert_eq!(error.kind, ErrorKind::Valuation);
        assert_eq!(
            error.message,
            format!("invalid valuation for \"my key\": {cause}")
        );
    }
}

#[test]
fn booleans_come_in_many_spellings() {
    for (spellings, expected) in [
        (
            json!([
                false,
                "false",
                "f",
                "FALSE",
                " No\u{A0}",
                "off",
                0,
                0.0,
                "0"
            ]),
            false,
        ),
        (
            json!([true, "true", "t", "True", "y", "on", 1, 1.0, "1"]),
            true,
        ),
    ] {
        for value in spellings.as_array().unwrap() {
            assert_eq!(
                valuation::booleans(&json!({"p": value})).unwrap()["p"],
                expected,
                "{value}"
            );
        }
    }
    check_refusals(
        valuation::booleans,
        &[
            (json!(null), "null is ambiguous"),
            (json!(0.7), "0.7 is not a Boolean"),
            (json!(2), "2 is not a Boolean"),
            (json!(""), "\"\" is not a Boolean"),
            (json!([false]), "[false] is not a Boolean"),
        ],
    );
}

#[test]
fn scores_may_be_text() {
    let given = json!({"a": 0.7, "b": " 0.7", "c": 1, "d": "0", "e": "f", "f": true});
    let read: Vec<TrustValue> = valuation::trust(&given).unwrap().into_values().collect();
    assert_eq!(read[..4], [0.7, 0.7, 1.0, 0.0].map(TrustValue::Score));
    assert_eq!(read[4..], [false, true].map(TrustValue::Known));
    check_refusals(
        valuation::trust,
        &[
            (json!(null), "null is ambiguous"),
            (
                json!("0,7"),
                "\"0,7\" has a comma, which is ambiguous in a number",
            ),
            (json!(7), "7 is not between 0 and 1"),
            (json!("-0.1"), "\"-0.1\" is not between 0 and 1"),
            (json!("NaN"), "\"NaN\" is neither a score nor a Boolean"),
            (json!("70%"), "\"70%\" is neither a score nor a Boolean"),
        ],
    );
}

#[test]
fn sets_keep_to_the_universe() {
    let universe = members(&["DE", "FR"]);
    let read = |given: &Value| valuation::sets(given, Some(&universe));
    assert_eq!(
        read(&json!({"p": ["FR", "DE", "FR"]})).unwrap()["p"],
        universe
    );
    assert_eq!(
        valuation::sets(&json!({"p": ["IL"]}), None).unwrap()["p"],
        members(&["IL"])
    );
    check_refusals(
        read,
        &[
            (json!(null), "null is ambiguous"),
            (json!("DE,FR"), "\"DE,FR\" is not an array of strings"),
            (json!(["DE", null]), "null is a member that is not a string"),
            (json!(["DE", "IL"]), "\"IL\" is not in the universe"),
        ],
    );
    assert_eq!(
        read(&json!({"p": ["fr "]})).unwrap_err().hint.unwrap(),
        "Perhaps you meant \"FR\"."
    );
}

#[test]
fn text_forms_are_for_an_input_function() {
    let given = json!({"a": "{x,y}", "b": 12, "c": true, "d": [1]});
    let forms: Vec<String> = valuation::text_forms(&given)
        .unwrap()
        .into_values()
        .collect();
    assert_eq!(forms, ["{x,y}", "12", "true", "[1]"]);
    check_refusals(valuation::text_forms, &[(json!(null), "null is ambiguous")]);
}

#[test]
fn a_valuation_is_an_object() {
    for value in [json!(null), json!(["p"]), json!("p"), json!(false)] {
        assert_eq!(
            valuation::booleans(&value).unwrap_err().message,
            "valuation must be a JSON object"
        );
    }
}

#[test]
fn a_threshold_is_between_0_and_1() {
    let accepted = |threshold| valuation::check_threshold(threshold).is_ok();
    assert!([0.0, 0.5, 1.0].into_iter().all(accepted));
    assert!(
        ![-0.1, 70.0, f64::NAN, f64::INFINITY]
            .into_iter()
            .any(accepted)
    );
}

#[test]
fn near_misses_fold_alike() {
    assert_eq!(
        valuation::fold_name(" Fix\u{A0}ÉU  prices\n"),
        "fixéuprices"
    );
}
