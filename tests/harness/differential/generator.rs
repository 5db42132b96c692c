//! Makes a script of some idioms and a seed.

use super::family::{Family, Idiom};
use super::grammar::Grammar;
use super::script::{Episode, Script};
use super::step::{Action, Command, Step, Transaction};
use crate::Tracking;
use crate::seeded;
use rand::Rng;
use rand::seq::IndexedRandom;

const EPISODES: usize = 6;
const TRANSACTIONS: usize = 6;
/// How many of an episode's what-ifs switch off more than one step.
const JOINT_WHAT_IFS: usize = 2;

/// The chances after each transaction of an episode, from the third on.
const UNDO: f64 = 0.25;
const FORGET: f64 = 0.08;
/// The chance of a migration after any transaction, if an idiom has some.
const MIGRATION: f64 = 0.35;
/// That an undo names the one before it, if there is one.
const UNDO_OF_UNDO: f64 = 0.6;
/// That a transaction rolls back to a savepoint, and that it releases one.
const SAVEPOINT: f64 = 0.15;

const BASE: Idiom = Idiom {
    setup: "CREATE TABLE l (id int PRIMARY KEY, k int, v int);
        CREATE TABLE log (id int, k int, v int);
        CREATE TABLE t (id int PRIMARY KEY, k int, v int) {|||| PARTITION BY RANGE (id);
            CREATE TABLE t_low PARTITION OF t FOR VALUES FROM (MINVALUE) TO (3);
            CREATE TABLE t_high PARTITION OF t FOR VALUES FROM (3) TO (MAXVALUE)}",
    tables: &["t", "t", "t", "l", "l", "log"],
    refill: "DELETE FROM log;
        INSERT INTO l VALUES (1, {cells}), (2, {cells}), {row}, {row} ON CONFLICT DO NOTHING;
        INSERT INTO t VALUES (1, {cells}), (2, {cells}), {row}, {row} ON CONFLICT DO NOTHING;
        INSERT INTO log VALUES {row}, {row}",
    accidents: &["{accident}"],
    ..Idiom::NONE
};

pub fn generate(family: &Family, idioms: &[&Idiom], seed: u64) -> Script {
    let texts = |of: fn(&Idiom) -> Vec<&'static str>| -> Vec<String> {
        let all = [&BASE].into_iter().chain(idioms.iter().copied());
        let named = all.enumerate().flat_map(|(place, idiom)| {
            let texts = of(idiom).into_iter();
            texts.map(move |text| text.replace('@', &place.to_string()))
        });
        named.collect()
    };
    let mut rng = seeded(seed);
    rng.set_stream(family.name.bytes().map(u64::from).sum());
    let mut generator = Generator {
        grammar: Grammar::new(rng, BASE.tables.iter().map(|&t| t.into()).collect()),
        preludes: texts(|idiom| vec![idiom.prelude]),
        refills: texts(|idiom| vec![idiom.refill]),
        commands: texts(|idiom| idiom.commands.to_vec()),
        accidents: texts(|idiom| idiom.accidents.to_vec()),
        migrations: texts(|idiom| idiom.migrations.to_vec()),
        number: 0,
    };
    let setup = generator.expand(&texts(|idiom| vec![idiom.setup, idiom.refill]));
    // A routine's body cannot name a table that a later idiom creates.
    generator.grammar.tables = texts(|idiom| idiom.tables.to_vec());
    Script {
        tracking: Tracking::for_seed(seed),
        setup,
        untracked_reads: texts(|idiom| idiom.untracked_reads.to_vec()),
        episodes: (0..EPISODES).map(|i| generator.episode(i > 0)).collect(),
    }
}

struct Generator {
    grammar: Grammar,
    preludes: Vec<String>,
    refills: Vec<String>,
    commands: Vec<String>,
    accidents: Vec<String>,
    migrations: Vec<String>,
    /// Of the latest step.
    number: usize,
}

impl Generator {
    fn chance(&mut self, share: f64) -> bool {
        self.grammar.rng.random_bool(share)
    }

    fn expand(&mut self, templates: &[String]) -> Vec<String> {
        let next = (self.number + 1).to_string();
        let each = templates.iter();
        each.flat_map(|text| self.grammar.statements(&text.replace('#', &next)))
            .collect()
    }

    fn commands(&mut self, templates: &[String]) -> Vec<Command> {
        let statements = self.expand(templates);
        statements.into_iter().map(Command::parse).collect()
    }

    fn step(&mut self, action: Action) -> Step {
        self.number += 1;
        Step {
            number: self.number,
            action,
        }
    }

    fn transaction(&mut self, templates: &[String], rolled_back: Option<String>) -> Step {
        let prelude = self.expand(&self.preludes.clone());
        // What is rolled back would take numbers that the prelude has set aside for the rest.
        let earliest = if prelude.is_empty() {
            0
        } else {
            templates.len()
        };
        let place = self.grammar.rng.random_range(earliest..=templates.len());
        let mut commands = self.commands(&templates[..place]);
        if let Some(template) = rolled_back {
            commands.push(Command::RolledBack(self.commands(&[template])));
        }
        commands.extend(self.commands(&templates[place..]));
        self.step(Action::Write(Transaction { prelude, commands }))
    }

    fn template(&mut self, special: &[String], place: usize) -> String {
        let rng = &mut self.grammar.rng;
        // Early transactions make wide differences, for the later ones to meet.
        let share = if place < 2 { 0.2 } else { 0.6 };
        match special.choose(rng) {
            Some(template) if rng.random_bool(share) => template.clone(),
            _ if place < 2 && rng.random_bool(0.7) => {
                let accident = self.accidents.choose(rng);
                accident.expect("the base has one").clone()
            }
            _ => "{plain}".into(),
        }
    }

    fn write(&mut self, special: &[String], place: usize) -> Step {
        let count = self.grammar.rng.random_range(0..5) / 3 + 1;
        let mut templates: Vec<String> =
            (0..count).map(|_| self.template(special, place)).collect();
        if self.chance(SAVEPOINT) {
            templates[0] = format!("SAVEPOINT kept; {}; RELEASE kept", templates[0]);
        }
        let rolled_back = self.chance(SAVEPOINT);
        let rolled_back = rolled_back.then(|| self.template(special, place));
        self.transaction(&templates, rolled_back)
    }

    fn migration(&mut self) -> Step {
        let template = self.migrations.choose(&mut self.grammar.rng).cloned();
        let commands = self.commands(template.as_slice());
        let prelude = Vec::new();
        self.step(Action::Migrate(Transaction { prelude, commands }))
    }

    fn undo(&mut self, steps: &[Step]) -> Step {
        let numbers = |is_wanted: fn(&Action) -> bool| -> Vec<usize> {
            let wanted = steps.iter().filter(|step| is_wanted(&step.action));
            wanted.map(|step| step.number).collect()
        };
        let undos = numbers(|action| matches!(action, Action::Undo(_)));
        let writes = numbers(|action| matches!(action, Action::Write(_)));
        let undone = match undos.last() {
            Some(&undo) if self.chance(UNDO_OF_UNDO) => vec![undo],
            _ if self.chance(0.8) => self.some_of(&writes, 1),
            _ => self.some_of(&writes, 2),
        };
        self.step(Action::Undo(undone))
    }

    fn some_of(&mut self, numbers: &[usize], count: usize) -> Vec<usize> {
        let chosen = numbers.choose_multiple(&mut self.grammar.rng, count);
        let mut chosen: Vec<usize> = chosen.copied().collect();
        chosen.sort_unstable();
        chosen
    }

    fn episode(&mut self, refills: bool) -> Episode {
        let refill = refills.then(|| self.transaction(&self.refills.clone(), None));
        // An idiom that is trusted wrongly shows only where no other one raises a caveat.
        let rng = &mut self.grammar.rng;
        let kinds = rng.random_range(1..=3);
        let special: Vec<String> = self.commands.choose_multiple(rng, kinds).cloned().collect();
        let mut steps = Vec::new();
        for place in 0..TRANSACTIONS {
            steps.push(self.write(&special, place));
            if !self.migrations.is_empty() && self.chance(MIGRATION) {
                steps.push(self.migration());
            }
            if place >= 2 && self.chance(UNDO) {
                steps.push(self.undo(&steps));
            }
            if place >= 2 && self.chance(FORGET) {
                steps.push(self.step(Action::Forget(steps[0].number)));
            }
        }
        let named = steps
            .iter()
            .filter(|s| matches!(s.action, Action::Write(_) | Action::Undo(_)));
        let numbers: Vec<usize> = named.map(|step| step.number).collect();
        let mut what_ifs: Vec<Vec<usize>> = numbers.iter().map(|&number| vec![number]).collect();
        for _ in 0..JOINT_WHAT_IFS {
            let size = self.grammar.rng.random_range(2..=3);
            what_ifs.push(self.some_of(&numbers, size));
        }
        Episode {
            steps: refill.into_iter().chain(steps).collect(),
            what_ifs,
        }
    }
}
