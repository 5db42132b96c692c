//! The binary form that clients send and receive.
//!
//! It is one CBOR array: the format version, then the nodes, children first and the root last. An
//! operand is the position of an earlier node, from 0. Being flat, it suits any CBOR reader.

use std::fmt;

use serde::de::{self, Deserializer, SeqAccess, Visitor};
use serde::ser::{SerializeSeq, Serializer};
use serde::{Deserialize, Serialize};

use super::{check_version, malformed};
use crate::error::excerpt;
use crate::expr::{Node, Operator, too_large};
use crate::interrupt::step;
use crate::{Anchor, Arena, Error, Expr, MAX_NODES, NodeId, Var};

const VERSION: u8 = 1;

#[derive(Serialize, Deserialize)]
enum Item {
    #[serde(rename = "0")]
    Zero,
    #[serde(rename = "var")]
    Var(String),
    /// Row, version, and the path or null.
    #[serde(rename = "@")]
    Anchor(u64, u64, Option<u32>),
    #[serde(rename = "+I")]
    Insert([u32; 2]),
    #[serde(rename = "-")]
    Delete([u32; 2]),
    #[serde(rename = "+M")]
    ModifyInto([u32; 2]),
    #[serde(rename = "*M")]
    ModifiedBy([u32; 2]),
    #[serde(rename = "+")]
    Sum(Box<[u32]>),
}

impl From<&Node> for Item {
    fn from(node: &Node) -> Item {
        match *node {
            Node::Zero => Item::Zero,
            Node::Var(ref var) => Item::Var(var.name()),
            Node::Anchor(anchor, path) => Item::Anchor(anchor.row, anchor.version, path),
            Node::Binary(Operator::Insert, operands) => Item::Insert(operands),
            Node::Binary(Operator::Delete, operands) => Item::Delete(operands),
            Node::Binary(Operator::ModifyInto, operands) => Item::ModifyInto(operands),
            Node::Binary(Operator::ModifiedBy, operands) => Item::ModifiedBy(operands),
            Node::Sum(ref terms) => Item::Sum(terms.clone()),
        }
    }
}

impl From<Item> for Node {
    fn from(item: Item) -> Node {
        match item {
            Item::Zero => Node::Zero,
            Item::Var(name) => Node::Var(Var::from_name(&name)),
            Item::Anchor(row, version, path) => Node::Anchor(Anchor { row, version }, path),
            Item::Insert(operands) => Node::Binary(Operator::Insert, operands),
            Item::Delete(operands) => Node::Binary(Operator::Delete, operands),
            Item::ModifyInto(operands) => Node::Binary(Operator::ModifyInto, operands),
            Item::ModifiedBy(operands) => Node::Binary(Operator::ModifiedBy, operands),
            Item::Sum(terms) => Node::Sum(terms),
        }
    }
}

impl Expr {
    /// The binary output form.
    pub fn to_cbor(&self) -> Vec<u8> {
        let mut encoder = serde_cbor::Serializer::new(Vec::new());
        let written = encoder
            .serialize_seq(Some(self.nodes.len() + 1))
            .and_then(|mut array| {
                array.serialize_element(&VERSION)?;
                for node in &self.nodes {
                    step();
                    array.serialize_element(&Item::from(node))?;
                }
                array.end()
            });
        written.expect("a vector takes any bytes");
        encoder.into_inner()
    }

    /// Reads the binary form. Like text, it need not be canonical and must keep to the limits.
    pub fn from_cbor(bytes: &[u8]) -> Result<Expr, Error> {
        let mut loader = Loader::default();
        let mut decoder = serde_cbor::Deserializer::from_slice(bytes);
        if let Err(cause) = decoder
            .deserialize_seq(&mut loader)
            .and_then(|()| decoder.end())
        {
            let undecodable = || malformed(format!("CBOR error: {}.", excerpt(&cause.to_string())));
            return Err(loader.refusal.unwrap_or_else(undecodable));
        }
        let root = loader
            .ids
            .last()
            .ok_or_else(|| malformed("The array holds no node."))?;
        loader.arena.export(*root)
    }
}

/// Checks nodes as they are decoded, so that an oversized value is refused before it is held.
#[derive(Default)]
struct Loader {
    arena: Arena,
    ids: Vec<NodeId>,
    /// Why it stopped; serde's own errors carry only text.
    refusal: Option<Error>,
}

impl Loader {
    fn add(&mut self, node: Node) -> Result<(), Error> {
        step();
        let at = self.ids.len();
        let fault = match &node {
            _ if at == MAX_NODES => return Err(too_large()),
            Node::Var(Var::Name(name)) if name.contains('\0') => "has a zero byte in its name",
            Node::Sum(terms) if terms.len() < 2 => "is a sum of fewer than two terms",
            _ if node
                .operands()
                .iter()
                .any(|&operand| operand as usize >= at) =>
            {
                "has an operand that does not come before it"
            }
            _ => {
                self.ids.push(self.arena.add(&node, &self.ids));
                return self.arena.check_memory();
            }
        };
        Err(malformed(format!("Node {at} {fault}.")))
    }

    fn refuse<E: de::Error>(&mut self, reason: Error) -> E {
        E::custom(self.refusal.insert(reason))
    }
}

impl<'de> Visitor<'de> for &mut Loader {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of a version and nodes")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<(), A::Error> {
        let version = array
            .next_element()?
            .ok_or_else(|| de::Error::missing_field("version"))?;
        check_version(version, VERSION).map_err(|reason| self.refuse(reason))?;
        while let Some(item) = array.next_element::<Item>()? {
            self.add(item.into())
                .map_err(|reason| self.refuse(reason))?;
        }
        Ok(())
    }
}
