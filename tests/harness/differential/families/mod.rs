//! The list of families.

mod cascades;
mod migrations;
mod routines;
mod schemas;
mod statements;
mod triggers;
mod untracked;
mod views;

use super::family::{Family, Idiom};
use crate::seeded;
use rand::seq::IndexedRandom;

const MIXED_IDIOMS: usize = 3;

static FAMILIES: &[Family] = &[
    Family {
        is_exact: true,
        ..Family::new("plain", statements::PLAIN)
    },
    Family::new("subqueries", statements::SUBQUERIES),
    Family::new("joins", statements::JOINS),
    Family::new("insert-select", statements::INSERT_SELECT),
    Family::new("upserts", statements::UPSERTS),
    Family::new("merge", statements::MERGE),
    Family::new("writing-ctes", statements::WRITING_CTES),
    Family::new("cascades", cascades::CASCADES),
    Family::new("before-triggers", triggers::BEFORE),
    Family::new("after-triggers", triggers::AFTER),
    Family::new("deferred-triggers", triggers::DEFERRED),
    Family::new("views-and-rules", views::VIEWS_AND_RULES),
    Family::new("functions", routines::FUNCTIONS),
    Family::new("procedures", routines::PROCEDURES),
    Family::new("straight-routines", routines::STRAIGHT),
    Family::new("handlers", routines::HANDLERS),
    Family::new("policies", views::POLICIES),
    Family::new("drawn-keys", schemas::DRAWN_KEYS),
    Family::new("updated-at", schemas::UPDATED_AT),
    Family::new("partitions", schemas::PARTITIONS),
    Family::new("copy", schemas::COPY),
    Family::new("untracked", untracked::UNTRACKED),
    Family::new("migrations", migrations::MIGRATIONS),
    Family::new("mixed", &[]),
];

/// All, unless `UPPROV_FAMILY` names one.
pub fn chosen() -> Vec<&'static Family> {
    let Ok(name) = std::env::var("UPPROV_FAMILY") else {
        return FAMILIES.iter().collect();
    };
    let names: Vec<&str> = FAMILIES.iter().map(|family| family.name).collect();
    let family = FAMILIES.iter().find(|family| family.name == name);
    vec![family.unwrap_or_else(|| panic!("UPPROV_FAMILY is one of {names:?}"))]
}

/// The fewest seeds with which each idiom has its turn.
pub fn seeds_for_every_idiom() -> u64 {
    let counts = FAMILIES.iter().map(|family| family.idioms.len());
    counts.max().expect("there are families") as u64
}

pub fn idioms_for(family: &Family, seed: u64) -> Vec<&'static Idiom> {
    if let Some(turn) = seed.checked_rem(family.idioms.len() as u64) {
        return vec![&family.idioms[turn as usize]];
    }
    let mut rng = seeded(seed);
    let steady: Vec<&Family> = FAMILIES.iter().filter(|own| !own.migrates()).collect();
    let others = steady.choose_multiple(&mut rng, MIXED_IDIOMS);
    let idioms = others.filter_map(|other| other.idioms.choose(&mut rng));
    idioms.collect()
}
