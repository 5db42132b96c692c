//! The type `upexpr`.

mod binary_form;
mod functions;
mod limits;
mod text_form;

use upprov_tests::Db;
use upprov_tests::cases::check_each;

/// Each case is an SQL expression and the text of its value.
fn check_values(db: &Db, cases: &[(&str, &str)]) {
    check_each(cases, |(sql, value)| {
        assert_eq!(db.value(&format!("SELECT {sql}")), *value, "{sql}");
    });
}
