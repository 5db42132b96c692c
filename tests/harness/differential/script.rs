//! A random history and the what-ifs to ask of it, as plain text that needs no server.

use super::family::{Family, Idiom};
use super::grammar::Grammar;
use crate::seeded;
use rand::Rng;
use rand::seq::IndexedRandom;

const EPISODES: usize = 6;
const TRANSACTIONS: usize = 6;
/// How many of an episode's what-ifs switch off more than one transaction.
const JOINT_WHAT_IFS: usize = 2;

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

/// The role that policies apply to. It belongs to the cluster.
pub const CREATE_ROLE: &str =
    "DO $$ BEGIN CREATE ROLE clerk; EXCEPTION WHEN duplicate_object THEN END $$";

pub const CREATE_SCHEMAS: &str = "CREATE SCHEMA app; CREATE SCHEMA aside;
SET search_path = app, public; SET jit = off; GRANT USAGE ON SCHEMA app, aside TO clerk";

pub const GRANT: &str = "GRANT ALL ON ALL TABLES IN SCHEMA app, aside TO clerk";

pub const TRACKED: &str = "pg_class WHERE relnamespace = 'app'::regnamespace \
     AND relkind IN ('r', 'p') AND NOT relispartition";

#[derive(Clone)]
pub struct Transaction {
    /// Unique in the script.
    pub number: usize,
    pub commands: Vec<String>,
}

/// A few transactions, and then what-ifs that switch off only those. They are few because one caveat
/// hides every other fault of its what-if.
#[derive(Clone)]
pub struct Episode {
    pub transactions: Vec<Transaction>,
    /// For each, the numbers of the transactions that are off.
    pub what_ifs: Vec<Vec<usize>>,
}

#[derive(Clone)]
pub struct Script {
    /// Runs before the tables are tracked.
    pub setup: Vec<String>,
    pub episodes: Vec<Episode>,
}

impl Script {
    pub fn generate(family: &Family, idioms: &[&Idiom], seed: u64) -> Self {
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
            refills: texts(|idiom| vec![idiom.refill]),
            commands: texts(|idiom| idiom.commands.to_vec()),
            accidents: texts(|idiom| idiom.accidents.to_vec()),
            transactions: 0,
        };
        let setup = generator.expand(&texts(|idiom| vec![idiom.setup, idiom.refill]));
        // A routine's body cannot name a table that a later idiom creates.
        generator.grammar.tables = texts(|idiom| idiom.tables.to_vec());
        Self {
            setup,
            episodes: (0..EPISODES).map(|i| generator.episode(i > 0)).collect(),
        }
    }

    /// The history up to the end of an episode, with one what-if.
    pub fn only(&self, episode: usize, off: &[usize]) -> Self {
        let episodes = self.episodes[..=episode].iter();
        Self {
            setup: self.setup.clone(),
            episodes: vec![Episode {
                transactions: episodes.flat_map(|e| e.transactions.clone()).collect(),
                what_ifs: vec![off.to_vec()],
            }],
        }
    }

    pub fn len(&self) -> usize {
        self.episodes.iter().map(|e| e.transactions.len()).sum()
    }

    /// For `psql -X -f`, in an empty database.
    pub fn for_psql(&self) -> String {
        let mut lines = vec!["CREATE EXTENSION upprov".to_owned()];
        lines.extend([CREATE_ROLE, CREATE_SCHEMAS].map(String::from));
        lines.extend(self.setup.iter().cloned());
        lines.push(format!("{GRANT};\nSELECT prov_track(oid) FROM {TRACKED}"));
        for episode in &self.episodes {
            for Transaction { number, commands } in &episode.transactions {
                let commands = commands.join("; ");
                lines.push(format!(
                    "BEGIN; SET LOCAL upprov.label = 'p{number}'; {commands}; COMMIT"
                ));
            }
            for off in episode.what_ifs.iter().filter(|off| !off.is_empty()) {
                let labels: Vec<String> = off.iter().map(|number| format!("'p{number}'")).collect();
                let valuation = format!("prov_without({})", labels.join(", "));
                lines.push(format!(
                    "SELECT format($$SELECT %1$L AS name, id, k, v FROM prov_what_if(NULL::%1$I, \
                     {valuation}) ORDER BY 2, 3, 4$$, relname) FROM {TRACKED} \\gexec\n\
                     SELECT * FROM prov_caveats({valuation})"
                ));
            }
        }
        lines.join(";\n") + ";\n"
    }
}

struct Generator {
    grammar: Grammar,
    refills: Vec<String>,
    commands: Vec<String>,
    accidents: Vec<String>,
    transactions: usize,
}

impl Generator {
    fn expand(&mut self, templates: &[String]) -> Vec<String> {
        let each = templates.iter();
        each.flat_map(|text| self.grammar.statements(text))
            .collect()
    }

    fn transaction(&mut self, templates: &[String]) -> Transaction {
        self.transactions += 1;
        Transaction {
            number: self.transactions,
            commands: self.expand(templates),
        }
    }

    fn episode(&mut self, refills: bool) -> Episode {
        let mut transactions = Vec::new();
        if refills {
            transactions.push(self.transaction(&self.refills.clone()));
        }
        // An idiom that is trusted wrongly shows only where no other one raises a caveat.
        let rng = &mut self.grammar.rng;
        let kinds = rng.random_range(1..=3);
        let special: Vec<String> = self.commands.choose_multiple(rng, kinds).cloned().collect();
        let mut numbers = Vec::new();
        for place in 0..TRANSACTIONS {
            let rng = &mut self.grammar.rng;
            // Early transactions make wide differences, for the later ones to meet.
            let share = if place < 2 { 0.2 } else { 0.6 };
            let templates: Vec<String> = (0..rng.random_range(0..5) / 3 + 1)
                .map(|_| match special.choose(rng) {
                    Some(template) if rng.random_bool(share) => template.clone(),
                    _ if place < 2 && rng.random_bool(0.7) => self
                        .accidents
                        .choose(rng)
                        .expect("the base has one")
                        .clone(),
                    _ => "{plain}".into(),
                })
                .collect();
            transactions.push(self.transaction(&templates));
            numbers.push(self.transactions);
        }
        let mut what_ifs: Vec<Vec<usize>> = numbers.iter().map(|&number| vec![number]).collect();
        for _ in 0..JOINT_WHAT_IFS {
            let rng = &mut self.grammar.rng;
            let size = rng.random_range(2..=3);
            let mut off: Vec<usize> = numbers.choose_multiple(rng, size).copied().collect();
            off.sort_unstable();
            what_ifs.push(off);
        }
        Episode {
            transactions,
            what_ifs,
        }
    }
}
