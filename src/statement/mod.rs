//! What a statement or a routine may do: its class, its shape, and the program that replays it.

pub mod classify;
pub mod code;
pub mod conversion;
pub mod excluded;
pub mod given;
pub mod objects;
pub mod probe;
pub mod program;
pub mod replayable;
pub mod secrets;
pub mod shape_builder;
mod shape_cache;
pub mod template;
pub mod terms;
pub mod tokens;
pub mod whole_rows;

use crate::pg::expr::routine;

pub fn install() {
    objects::closure::install();
    routine::on_change(|| {
        code::forget();
        secrets::forget();
    });
}
