//! Draws a hypothesis about the steps so far.

use super::hypothesis::{Deed, Done, Hypothesis, Place};
use crate::differential::grammar::Grammar;
use crate::differential::step::Command;
use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom};

/// No code that runs for each row writes the first, or reads the second. So the oracle may put
/// their rows back after each command.
pub const KEEPABLE: [&str; 2] = ["l", "log"];

/// Whether history names it, and `prov_instead` takes it.
pub fn is_write(command: &Command) -> bool {
    let verbs = ["INSERT", "UPDATE", "DELETE", "MERGE", "WITH", "CALL", "DO"];
    let sql = command.for_replay().unwrap_or_default();
    verbs.iter().any(|verb| sql.starts_with(verb)) && !sql.contains("CURRENT OF")
}

/// `named` are the steps that history knows.
pub fn draw(grammar: &mut Grammar, done: &[Done], named: &[usize]) -> Hypothesis {
    let mut hypothesis = Hypothesis::default();
    // Putting a table's rows back would take them from under a cursor.
    let has_cursor = |step: &Done| matches!(&step.deed, Deed::Write(own) if own.for_replay().contains("CURRENT OF"));
    if grammar.rng.random_bool(0.3) && !done.iter().any(has_cursor) {
        hypothesis.kept = KEEPABLE.choose(&mut grammar.rng).copied();
    }
    for _ in 0..grammar.rng.random_range(0..5) / 3 + 1 {
        let steps = done.iter().filter(|step| named.contains(&step.number));
        // Early ones have more to meet.
        let two = steps.choose_multiple(&mut grammar.rng, 2);
        let Some(step) = two.into_iter().min_by_key(|step| step.number) else {
            break;
        };
        let command = step.names.keys().choose(&mut grammar.rng).copied();
        let place: Place = (step.number, command.filter(|_| grammar.rng.random()));
        let overlaps = |other: &Place| other.0 == place.0 && other.1.and(place.1).is_none();
        if hypothesis.replaced.keys().any(overlaps) {
            continue;
        }
        let mut script = Vec::new();
        if matches!(&step.deed, Deed::Write(own) if own.prelude.is_empty()) {
            let count = *[0, 0, 1, 1, 2].choose(&mut grammar.rng).expect("five");
            script.extend((0..count).map(|_| statement(grammar, done)));
        }
        hypothesis.replaced.insert(place, script);
    }
    hypothesis
}

/// A new one, or one of the family's that some transaction ran.
fn statement(grammar: &mut Grammar, done: &[Done]) -> String {
    let commands = done.iter().flat_map(|step| match &step.deed {
        Deed::Write(own) => &own.commands[..],
        Deed::Undo(_) => &[],
    });
    let known = commands
        .filter(|own| is_write(own))
        .choose(&mut grammar.rng);
    match known.and_then(Command::for_replay) {
        Some(sql) if grammar.rng.random() => sql,
        _ => grammar.statements("{plain}").remove(0),
    }
}
