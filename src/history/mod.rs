//! History, in ordinary tables of schema `upprov`. No other part knows their layout.
//!
//! `docs/formats.md` describes each table and record.

pub mod buffer;
pub mod by_key;
pub mod bytes;
pub mod choices;
pub mod clock;
pub mod completion;
pub mod context;
pub mod conversion;
pub mod definition;
mod directory;
pub mod exclusions;
pub mod filing;
pub mod fills;
pub mod flow;
pub mod gaps;
pub mod header;
pub mod image;
mod inline_records;
pub mod inputs;
pub mod key;
pub mod membership;
pub mod moment;
mod overflow;
pub mod purge;
pub mod reader;
pub mod reason;
pub mod record;
pub mod reruns;
pub mod restore;
pub mod schemas;
pub mod shape;
pub mod table;
mod undo_notes;
pub mod undos;

pub use bytes::corrupt;
pub use directory::forget_pending_list;
pub use header::Header;
pub use image::{Cell, Image};
pub use reader::Reader;
pub use record::{BEGINNING, Change, Order, Part, Version};
pub use shape::{Class, Shape, StatementKind};
pub use table::{Table, TableId};
