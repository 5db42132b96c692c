//! The roles and settings that a command begins with.

use crate::history::Cell;
use crate::pg::Oid;
use crate::pg::backend::settings::{self, TextSetting, Watch};
use crate::pg::catalog::session;
use crate::statement::replayable;
use std::cell::RefCell;
use std::rc::Rc;
use xxhash_rust::xxh3::xxh3_128;

static RECORDED: TextSetting = TextSetting::new();

/// Beside [`replayable::SETTINGS`], those that decide what a text means and which triggers it fires.
const SETTINGS: [&str; 5] = [
    "search_path",
    "standard_conforming_strings",
    "transform_null_equals",
    "session_replication_role",
    "row_security",
];

/// What seldom changes.
pub struct Lasting {
    /// Of all the rest.
    pub digest: u128,
    /// The outer role, and the session's.
    pub roles: [Oid; 2],
    pub settings: Vec<(String, String)>,
    pub recorded_settings: Vec<String>,
}

pub struct Session {
    pub lasting: Rc<Lasting>,
    /// A cell for each of the recorded settings.
    pub values: Vec<u8>,
}

thread_local! {
    static WATCH: Watch = Watch::new(names());
    /// With the bytes that it has the digest of.
    static LAST: RefCell<Option<(Vec<u8>, Rc<Lasting>)>> = RefCell::default();
    static ROOM: std::cell::Cell<Vec<u8>> = const { std::cell::Cell::new(Vec::new()) };
}

pub fn install() {
    RECORDED.define_for_superusers(
        c"upprov.recorded_settings",
        c"The custom settings whose values are kept with commands, to run them again.",
    );
}

fn names() -> impl Iterator<Item = &'static str> {
    SETTINGS.into_iter().chain(replayable::SETTINGS)
}

/// The server's own settings have no dot, and history does not keep others of those.
fn custom_names(list: &str) -> Vec<String> {
    let name = |item: &str| item.trim().trim_matches('"').to_ascii_lowercase();
    list.split(',')
        .map(name)
        .filter(|it| it.contains('.'))
        .collect()
}

impl Session {
    pub fn current() -> Self {
        let (roles, list, mut bytes) = (session::roles(), RECORDED.get(), ROOM.take());
        bytes.clear();
        bytes.extend(roles.iter().flat_map(|role| role.to_u32().to_ne_bytes()));
        WATCH.with(|watch| watch.put(&mut bytes));
        bytes.extend_from_slice(list.as_deref().unwrap_or_default().as_bytes());
        let last = LAST.with_borrow(|last| {
            let (_, lasting) = last.as_ref().filter(|(known, _)| *known == bytes)?;
            Some(Rc::clone(lasting))
        });
        let lasting = last.unwrap_or_else(|| {
            let lasting = Rc::new(Lasting {
                digest: xxh3_128(&bytes),
                roles,
                settings: names().map(|it| (it.into(), settings::get(it))).collect(),
                recorded_settings: custom_names(&list.unwrap_or_default()),
            });
            LAST.set(Some((bytes.clone(), Rc::clone(&lasting))));
            lasting
        });
        ROOM.set(bytes);
        let mut values = Vec::new();
        for value in lasting
            .recorded_settings
            .iter()
            .map(|it| settings::find(it))
        {
            (value
                .as_ref()
                .map_or(Cell::Null, |it| Cell::Bytes(it.as_bytes())))
            .put(&mut values);
        }
        Self { lasting, values }
    }
}
