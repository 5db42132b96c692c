//! Unique and foreign keys, to test on a what-if's rows. Each has one column.

use super::tables::World;
use crate::Session;

struct Column {
    table: String,
    number: usize,
}

impl Column {
    fn values<'a>(&self, world: &'a World) -> Vec<&'a str> {
        let cell = |row: &'a String| row.split('|').nth(self.number - 1).expect("three cells");
        world[&self.table].iter().map(cell).collect()
    }
}

struct Key {
    column: Column,
    referenced: Option<Column>,
    ignores_nulls: bool,
}

pub struct Keys(Vec<Key>);

impl Keys {
    pub fn read(session: &Session) -> Self {
        let rows = session.cells(
            "SELECT conrelid::regclass, conkey[1], confrelid::regclass, confkey[1],
                    pg_get_constraintdef(oid) !~ 'NULLS NOT DISTINCT'
             FROM pg_constraint
             WHERE connamespace IN ('app'::regnamespace, 'aside'::regnamespace)
               AND contype IN ('p', 'u', 'f') AND conparentid = 0",
        );
        let key = |row: Vec<Option<String>>| {
            let column = |at: usize| {
                Some(Column {
                    table: row[at].clone()?,
                    number: row[at + 1].as_ref()?.parse().expect("a number"),
                })
            };
            Key {
                column: column(0).expect("a key has a column"),
                referenced: column(2),
                ignores_nulls: row[4].as_deref() == Some("t"),
            }
        };
        Self(rows.into_iter().map(key).collect())
    }

    pub fn hold_in(&self, world: &World) -> bool {
        let is_tracked = |key: &&Key| world.contains_key(&key.column.table);
        self.0.iter().filter(is_tracked).all(|key| {
            let mut values = key.column.values(world);
            values.retain(|&value| value != "NULL" || !key.ignores_nulls);
            values.sort_unstable();
            match &key.referenced {
                Some(parent) => values.iter().all(|v| parent.values(world).contains(v)),
                None => values.windows(2).all(|pair| pair[0] != pair[1]),
            }
        })
    }

    pub fn refers(&self, child: &str, parent: &str) -> bool {
        self.0.iter().any(|key| {
            key.column.table == child && key.referenced.as_ref().is_some_and(|r| r.table == parent)
        })
    }
}
