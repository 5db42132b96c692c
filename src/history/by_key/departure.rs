//! A partition that leaves ends the stays of its rows, though no slot has a record of that.

use crate::history::{Image, Order};

/// A statement's transaction, and its number there. Unlike its order, that is known before the commit.
pub type Name = (i64, u32);

pub struct Departure {
    pub order: Order,
    pub name: Name,
    /// Whether a row lies within the partition's bound.
    pub holds: Box<dyn Fn(&Image) -> bool>,
}

/// What tells whether a row that was carried to another slot has left since.
#[derive(Clone, PartialEq)]
pub struct Whereabouts {
    /// The values of its key, which include those that choose its partition.
    pub key: Image,
    /// The last departure before it was carried.
    pub after: Name,
}
