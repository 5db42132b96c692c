//! Values as bytes that mean the same after a dump, a restore or an upgrade.

use super::{session, type_owners};
use crate::pg::backend::text::{self, database_is_utf8, to_server, to_utf8};
use crate::pg::backend::value::{VARLENA, layout};
use crate::pg::backend::{error, settings};
use crate::pg::{Error, Memory, Oid, State, Value, catalog, scratch};
use pgrx::pg_sys::{self, Datum};
use serde::{Deserialize, Serialize};

/// How a type's values are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Encoding {
    /// Little-endian two's complement, without the bytes that sign extension restores.
    Integer,
    /// The bytes on disk, for built-in types that hold no OID of the user's.
    Raw,
    /// A string, in UTF-8.
    Utf8,
    /// The type's text form under fixed settings, in UTF-8.
    Text,
}

impl Encoding {
    fn best_for(base_type: Oid) -> Self {
        use pg_sys::*;
        match base_type {
            BOOLOID | CHAROID | INT2OID | INT4OID | INT8OID | OIDOID | FLOAT4OID | FLOAT8OID
            | DATEOID | TIMEOID | TIMESTAMPOID | TIMESTAMPTZOID | MONEYOID => Self::Integer,
            TEXTOID | VARCHAROID | BPCHAROID | JSONOID | XMLOID => Self::Utf8,
            BYTEAOID | NUMERICOID | UUIDOID | INTERVALOID | TIMETZOID | POINTOID | BOXOID
            | MACADDROID | INETOID | CIDROID | BITOID | VARBITOID => Self::Raw,
            JSONBOID | TSVECTOROID if database_is_utf8() => Self::Raw,
            _ => match catalog::element_type(base_type).map(Self::best_for) {
                Some(Self::Integer | Self::Raw) if catalog::is_built_in(base_type) => Self::Raw,
                Some(Self::Utf8) if database_is_utf8() => Self::Raw,
                _ => Self::Text,
            },
        }
    }
}

/// Reads and writes the values of one type.
#[derive(Clone, Copy)]
pub struct Codec {
    pub encoding: Encoding,
    base_type: Oid,
    length: i16,
    is_enum: bool,
    /// For an array, range or composite of the user's, whose input can run a domain's checks.
    owner: Option<Oid>,
}

/// Everything that a built-in type's text form depends on.
const FIXED_SETTINGS: [(&str, &str); 9] = [
    ("DateStyle", "ISO, MDY"),
    ("IntervalStyle", "postgres"),
    ("TimeZone", "UTC"),
    ("extra_float_digits", "1"),
    ("bytea_output", "hex"),
    ("lc_monetary", "C"),
    ("array_nulls", "on"),
    ("xmloption", "content"),
    settings::SAFE_SEARCH_PATH,
];

/// The same without the search path, which a domain's checks may need.
const FORMATS: &[(&str, &str)] = FIXED_SETTINGS.split_at(FIXED_SETTINGS.len() - 1).0;

impl Codec {
    /// A domain is written as its base type, so that reading history runs none of its checks.
    pub fn new(type_oid: Oid) -> Self {
        let base_type = catalog::base_type(type_oid);
        Self {
            encoding: Encoding::best_for(base_type),
            base_type,
            length: layout(base_type).0,
            is_enum: catalog::is_enum(base_type),
            owner: (!catalog::is_built_in(base_type) && !catalog::is_plain_scalar(base_type))
                .then(|| catalog::type_owner(base_type)),
        }
    }

    /// The codec for values already stored, or `None` if this database cannot read them.
    pub fn stored(type_oid: Oid, encoding: Encoding) -> Option<Self> {
        let codec = Self::new(type_oid);
        (encoding == codec.encoding || encoding == Encoding::Text)
            .then_some(Self { encoding, ..codec })
    }

    /// The same for a type stored by name. Only a base type's name is stored, so a domain that has
    /// taken it over must not get to read those bytes as something else.
    pub fn named(name: &str, encoding: Encoding) -> Option<Self> {
        let type_oid = catalog::type_named(name);
        Self::stored(type_oid, encoding).filter(|codec| codec.base_type == type_oid)
    }

    pub fn base_type(&self) -> Oid {
        self.base_type
    }

    /// Lends the bytes of a non-null value.
    #[inline]
    pub fn encode<R>(&self, value: Value, take: impl FnOnce(&[u8]) -> R) -> R {
        assert!(
            !value.null && value.length == self.length,
            "a value of another type"
        );
        match self.encoding {
            Encoding::Integer => {
                let number = value.as_integer();
                let redundant = (number ^ (number >> 63)).leading_zeros() as usize;
                let length = if number == 0 { 0 } else { (72 - redundant) / 8 };
                take(&number.to_le_bytes()[..length])
            }
            Encoding::Raw if self.length == VARLENA => value.with_bytes(take),
            // SAFETY: the value points to as many bytes as its type's length.
            Encoding::Raw => take(unsafe {
                std::slice::from_raw_parts(value.datum.cast_mut_ptr(), self.length as usize)
            }),
            Encoding::Utf8 => value.with_bytes(|bytes| take(&to_utf8(bytes))),
            Encoding::Text => {
                let text = self.pinned(|| value.output(self.base_type));
                take(&to_utf8(&text.unwrap_or_default()))
            }
        }
    }

    /// Reads a value in [`Encoding::Integer`], unless it is too long.
    #[inline]
    pub fn integer(bytes: &[u8]) -> Option<i64> {
        let negative = bytes.last().is_some_and(|last| *last >= 0x80);
        let mut word = [if negative { 0xff } else { 0 }; 8];
        word.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(i64::from_le_bytes(word))
    }

    #[inline]
    pub fn is_variable(&self) -> bool {
        self.length == VARLENA
    }

    /// Whether a variable-length value is written as just its contents.
    pub fn keeps_contents(&self) -> bool {
        self.encoding == Encoding::Raw || self.encoding == Encoding::Utf8 && database_is_utf8()
    }

    /// Whether a value that was stored could be invalid by now.
    pub fn may_refuse(&self) -> bool {
        self.encoding == Encoding::Text
    }

    /// Reads bytes that [`Self::encode`] gave.
    pub fn decode<'m>(&self, memory: Memory<'m>, bytes: &[u8]) -> Value<'m> {
        let datum = match self.encoding {
            Encoding::Integer if bytes.len() <= 8 => {
                Datum::from(Self::integer(bytes).unwrap_or_default())
            }
            Encoding::Raw if self.length == VARLENA => return Value::bytes(memory, bytes),
            Encoding::Raw if bytes.len() == self.length as usize => {
                Datum::from(memory.within(|| text::palloc_c_string(bytes)))
            }
            Encoding::Utf8 => return Value::bytes(memory, &to_server(bytes)),
            Encoding::Text => return self.parse(memory, bytes),
            _ => Error::new(
                State::ERRCODE_DATA_CORRUPTED,
                "a value in upprov's history has the wrong length",
            )
            .raise(),
        };
        // SAFETY: a word or a buffer of the type's length, as checked above.
        unsafe { Value::new(datum, false, self.length) }
    }

    fn parse<'m>(&self, memory: Memory<'m>, stored: &[u8]) -> Value<'m> {
        let parse = || Value::input(memory, self.base_type, &to_server(stored));
        let role = self.owner.map(|owner| self.role_for_checks(owner));
        let parse = || match role {
            Some(role) => session::as_owner(role, || settings::with(FORMATS, parse)),
            None => self.pinned(parse),
        };
        error::reword(parse, |state, cause| {
            let name = catalog::type_name(self.base_type);
            Error::new(
                state,
                format!("history holds a value that type {name} does not accept any more"),
            )
            .detail(format!("Reading it failed with: {cause}."))
            .hint(
                "The type has changed, or an object that the value names was renamed or dropped. \
                     Reverse that, or let prov_forget drop this part of history.",
            )
        })
    }

    /// Whoever owns a domain within the type chooses its checks, and must gain nothing by them.
    fn role_for_checks(&self, owner: Oid) -> Oid {
        let is_domain = |own| catalog::base_type(own) != own;
        let owners = type_owners::within(self.base_type, is_domain);
        type_owners::shared_role(&owners, owner).unwrap_or_else(|| {
            let name = catalog::type_name(self.base_type);
            Error::new(
                State::ERRCODE_INSUFFICIENT_PRIVILEGE,
                format!("cannot read a value of type {name} from history"),
            )
            .detail("It holds domains of unrelated owners, and one's checks would run with another's rights.")
            .hint("Give those domains one owner.")
            .raise()
        })
    }

    /// The value as people read it, whatever the session's settings.
    pub fn print(&self, bytes: &[u8]) -> String {
        scratch(|memory| self.pinned(|| self.decode(memory, bytes).print(self.base_type)))
            .unwrap_or_default()
    }

    fn pinned<R>(&self, body: impl FnOnce() -> R) -> R {
        if self.is_enum {
            body()
        } else {
            settings::with(&FIXED_SETTINGS, body)
        }
    }
}
