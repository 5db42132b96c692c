//! What the text of a statement or a routine may do.

pub mod code;
pub mod secrets;
pub mod tokens;

pub fn install() {
    crate::pg::routine::on_change(|| {
        code::forget();
        secrets::forget();
    });
}
