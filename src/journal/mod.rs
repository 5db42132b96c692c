//! History, in ordinary tables of schema `upprov`. No other part knows their layout.
//!
//! `docs/internals.md` describes each table and record.

mod bytes;
pub mod clock;
pub mod context;
pub mod definition;
mod directory;
mod enclosure;
pub mod flow;
pub mod gaps;
pub mod header;
pub mod image;
pub mod inputs;
pub mod key;
pub mod layout;
pub mod moment;
mod overflow;
pub mod pending;
pub mod purge;
pub mod reader;
pub mod reason;
pub mod record;
pub mod restore;
pub mod shape;
pub mod table;
pub mod undos;

pub use bytes::corrupt;
pub use directory::forget_tail;
pub use header::Header;
pub use image::{Cell, Image};
pub use layout::Layout;
pub use reader::Reader;
pub use record::{BEGINNING, Change, Order, Part, Version};
pub use shape::{Class, Command, Shape};
pub use table::{Table, TableId};
