//! Random histories with saves, random hypotheses, and undos of those: each world equals a real replay
//! on untracked tables, in which a write-back is `SET k = k`.

use rand::Rng;
use rand::seq::IndexedRandom;
use upprov_tests::cases::check_each;
use upprov_tests::{Db, SeededRng, Tracking, assert_sound, literal, seeded, seeds};

const TABLES: [&str; 3] = ["t", "l", "log"];

const AUDIT: &str = "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN INSERT INTO log VALUES (NEW.id, OLD.k, NEW.v); RETURN NULL; END $$;
    CREATE TRIGGER f AFTER UPDATE OF k ON t FOR EACH ROW EXECUTE FUNCTION f()";

/// What follows the columns of `t`. Seeds take these in turn.
const SCHEMAS: [[&str; 2]; 5] = [
    ["", ""],
    ["", AUDIT],
    [
        "",
        "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN NEW.w = NEW.k * 10 + OLD.v; RETURN NEW; END $$;
         CREATE TRIGGER f BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION f()",
    ],
    [
        "",
        "CREATE TRIGGER f BEFORE UPDATE ON t FOR EACH ROW
             EXECUTE FUNCTION suppress_redundant_updates_trigger()",
    ],
    [
        "PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (2);
         CREATE TABLE high PARTITION OF t DEFAULT",
        AUDIT,
    ],
];

/// Each `?` is a small number. None can fail or be a write-back, and none reads `log`.
const OTHERS: &[&str] = &[
    "UPDATE t SET v = ?",
    "UPDATE t SET k = ?, v = ? WHERE id <> ?",
    "UPDATE t SET k = (k + 1) % 4",
    "UPDATE t SET k = ? WHERE id = ?",
    "UPDATE t SET v = (v + k + 1) % 4 WHERE k <> ?",
    "UPDATE t SET k = (SELECT sum(v) % 4 FROM l) WHERE id >= ?",
    "UPDATE l SET v = (SELECT coalesce(sum(k + v), 0) % 4 FROM t) WHERE id = ?",
    "DELETE FROM t WHERE id = ?",
    "INSERT INTO t VALUES (?, ?, ?) ON CONFLICT DO NOTHING",
    "INSERT INTO t SELECT i, ?, ? FROM generate_series(0, 3) i ON CONFLICT DO NOTHING",
    "INSERT INTO log SELECT id, k, v FROM t WHERE v <> ?",
];

const SAVES: &[&str] = &[
    "UPDATE t SET {set} WHERE id = {id}",
    "UPDATE t SET {set} WHERE id = {id}",
    "UPDATE t SET {set} WHERE id IN ({id}, 9) AND EXISTS (SELECT FROM l WHERE v < 3)",
    "WITH u AS (UPDATE t SET {set} WHERE id = {id} RETURNING id, k, v) INSERT INTO log TABLE u",
];

#[derive(Debug)]
struct Command {
    sent: String,
    without_write_backs: String,
}

/// It names steps by their places.
#[derive(Clone, Debug, Default)]
struct Hypothesis {
    off: Option<usize>,
    last_command_off: Option<usize>,
    instead: Option<(usize, String)>,
    /// The rows of `log` when it was asked, if it keeps them.
    kept: Option<Vec<String>>,
    ignores: bool,
}

#[derive(Debug)]
enum Step {
    Write(Vec<Command>),
    Undo(Hypothesis),
}

struct Trial {
    db: Db,
    twin: Db,
    rng: SeededRng,
    steps: Vec<Step>,
    /// How many answers depended on ignoring write-backs.
    mattered: usize,
}

fn contents(db: &Db, source: impl Fn(&str) -> String) -> [Vec<String>; 3] {
    TABLES.map(|table| db.bag(&format!("SELECT id, k, v, w FROM {}", source(table))))
}

impl Hypothesis {
    fn named(&self) -> impl Iterator<Item = usize> {
        let replaced = self.instead.as_ref().map(|own| own.0);
        [self.off, self.last_command_off, replaced]
            .into_iter()
            .flatten()
    }

    fn sql(&self) -> String {
        let mut all = vec!["'{}'::jsonb".to_owned()];
        all.extend(self.off.map(|at| format!("prov_without('p{at}')")));
        all.extend(self.last_command_off.map(|at| {
            format!(
                "(SELECT prov_without(command_name) FROM prov_statements WHERE transaction = 'p{at}'
                  ORDER BY split_part(command_name, '.', 2)::int DESC LIMIT 1)"
            )
        }));
        all.extend(
            (self.instead.iter())
                .map(|(at, sql)| format!("prov_instead('p{at}', {})", literal(sql))),
        );
        all.extend(self.kept.iter().map(|_| "prov_keeping('log')".into()));
        match self.ignores {
            true => format!("prov_ignoring_write_backs({})", all.join(" || ")),
            false => all.join(" || "),
        }
    }

    /// What makes `log` as it really was.
    fn restoration(&self) -> Option<String> {
        let insert =
            |row: &String| format!("; INSERT INTO log VALUES ({})", row.replace('|', ", "));
        let inserts: String = self.kept.as_ref()?.iter().map(insert).collect();
        Some(format!("DELETE FROM log{inserts}"))
    }
}

impl Trial {
    fn new(seed: u64) -> Self {
        let (db, twin) = (Db::new(), Db::bare(""));
        let [partitions, triggers] = SCHEMAS[seed as usize % SCHEMAS.len()];
        for db in [&db, &twin] {
            db.run(&format!(
                "CREATE TABLE log (id int, k int, v int, w int);
                 CREATE TABLE l (LIKE log, PRIMARY KEY (id));
                 CREATE TABLE t (LIKE log, PRIMARY KEY (id)) {partitions}; {triggers};
                 INSERT INTO t SELECT i, i, 3 - i FROM generate_series(0, 3) i;
                 INSERT INTO l TABLE t"
            ));
        }
        for table in TABLES {
            db.run(&Tracking::for_seed(seed).sql(table));
        }
        let (rng, steps) = (seeded(seed), Vec::new());
        Self {
            db,
            twin,
            rng,
            steps,
            mattered: 0,
        }
    }

    fn other(&mut self) -> String {
        let mut sql = OTHERS.choose(&mut self.rng).unwrap().to_string();
        while sql.contains('?') {
            sql = sql.replacen('?', &self.rng.random_range(0..4).to_string(), 1);
        }
        sql
    }

    /// The client reads a row, may change it, and sends both columns.
    fn save(&mut self) -> Command {
        let id = self.rng.random_range(0..4).to_string();
        let [k, v] = ["k", "v"].map(|column| {
            let held = (self
                .db
                .rows(&format!("SELECT {column} FROM t WHERE id = {id}")))
            .pop();
            let value = (held.clone().filter(|_| self.rng.random_bool(0.7)))
                .unwrap_or_else(|| self.rng.random_range(0..4).to_string());
            let left = if held.as_ref() == Some(&value) {
                column
            } else {
                &value
            };
            [&value[..], left].map(|it| format!("{column} = {it}"))
        });
        let form = SAVES.choose(&mut self.rng).unwrap().replace("{id}", &id);
        let [sent, without_write_backs] =
            [0, 1].map(|at| form.replace("{set}", &format!("{}, {}", k[at], v[at])));
        Command {
            sent,
            without_write_backs,
        }
    }

    fn begin(&self) {
        let label = self.steps.len();
        self.db
            .run(&format!("BEGIN; SET LOCAL upprov.label = 'p{label}'"));
    }

    fn write(&mut self, share_of_saves: f64) {
        self.begin();
        let mut commands = Vec::new();
        for _ in 0..2 {
            let command = if self.rng.random_bool(share_of_saves) {
                self.save()
            } else {
                let sent = self.other();
                Command {
                    without_write_backs: sent.clone(),
                    sent,
                }
            };
            self.db.run(&command.sent);
            commands.push(command);
        }
        self.db.run("COMMIT");
        self.steps.push(Step::Write(commands));
    }

    /// Of early transactions that no undo has named, so that nothing contradicts.
    fn hypothesis(&mut self) -> Hypothesis {
        let is_open = |at: &usize| {
            let names =
                |step: &Step| matches!(step, Step::Undo(own) if own.named().any(|it| it == *at));
            matches!(self.steps[*at], Step::Write(_)) && !self.steps.iter().any(names)
        };
        let open: Vec<usize> = (0..self.steps.len()).filter(is_open).take(4).collect();
        let chosen: Vec<usize> = open.choose_multiple(&mut self.rng, 3).copied().collect();
        let [off, last_command_off, replaced] =
            [(0, 0.7), (1, 0.3), (2, 0.3)].map(|(at, share)| {
                chosen
                    .get(at)
                    .copied()
                    .filter(|_| self.rng.random_bool(share))
            });
        Hypothesis {
            off,
            last_command_off,
            // SQL that writes a kept table would be a contradiction.
            instead: (replaced.map(|at| (at, self.other()))).filter(|own| !own.1.contains("log")),
            kept: (self.rng.random_bool(0.2)).then(|| self.db.rows("SELECT id, k, v, w FROM log")),
            ignores: self.rng.random_bool(0.7),
        }
    }

    fn replay(&self, hypothesis: &Hypothesis) -> [Vec<String>; 3] {
        // Latest first, since a hypothesis bears only on what came before it.
        let (mut holding, mut all) = (vec![hypothesis], Vec::from_iter(hypothesis.restoration()));
        for (at, step) in self.steps.iter().enumerate().rev() {
            if holding.iter().any(|own| own.off == Some(at)) {
                continue;
            }
            let script = (holding.iter().flat_map(|own| &own.instead)).find(|own| own.0 == at);
            match (step, script) {
                (Step::Undo(own), _) => {
                    all.extend(own.restoration());
                    holding.push(own);
                }
                (_, Some((_, sql))) => all.push(sql.clone()),
                (Step::Write(commands), None) => {
                    let is_cut = holding.iter().any(|own| own.last_command_off == Some(at));
                    let ignores = holding.iter().any(|own| own.ignores);
                    let left = commands.iter().rev().skip(is_cut.into());
                    all.extend(
                        left.map(|own| {
                            if ignores {
                                &own.without_write_backs
                            } else {
                                &own.sent
                            }
                        })
                        .cloned(),
                    );
                }
            }
        }
        all.reverse();
        self.twin.run(&format!("BEGIN; {}", all.join(";")));
        let world = contents(&self.twin, str::to_owned);
        self.twin.run("ROLLBACK");
        world
    }

    fn ask(&mut self, hypothesis: &Hypothesis) {
        let (sql, right) = (hypothesis.sql(), self.replay(hypothesis));
        self.db.notices();
        let found = contents(&self.db, |table| {
            format!("prov_what_if(NULL::{table}, {sql})")
        });
        assert_eq!(
            (found, self.db.warnings()),
            (right.clone(), vec![]),
            "{sql} after {:#?}",
            self.steps
        );
        let plain = Hypothesis {
            ignores: false,
            ..hypothesis.clone()
        };
        self.mattered += usize::from(self.replay(&plain) != right);
    }

    fn ask_some(&mut self) {
        for _ in 0..3 {
            let hypothesis = self.hypothesis();
            self.ask(&hypothesis);
        }
    }

    fn undo(&mut self, hypothesis: Hypothesis) {
        let (sql, right) = (hypothesis.sql(), self.replay(&hypothesis));
        self.begin();
        let outcome = self.db.try_run(&format!("SELECT prov_undo({sql}); COMMIT"));
        assert!(
            outcome.is_ok(),
            "{outcome:?} for {sql} after {:#?}",
            self.steps
        );
        assert_eq!(
            contents(&self.db, str::to_owned),
            right,
            "undoing {sql} after {:#?}",
            self.steps
        );
        self.steps.push(Step::Undo(hypothesis));
    }

    fn run(&mut self) {
        for share_of_saves in [0.0, 0.1, 0.6, 0.6, 0.8] {
            self.write(share_of_saves);
        }
        self.ask_some();
        let mut undos = Vec::new();
        for _ in 0..2 {
            let mut hypothesis = self.hypothesis();
            // An undo that names nothing may have nothing to record.
            if hypothesis.named().next().is_none() {
                hypothesis.off = Some(undos.last().copied().unwrap_or(0));
            }
            undos.push(self.steps.len());
            self.undo(hypothesis);
            self.write(0.7);
            self.ask_some();
        }
        let off = undos.choose(&mut self.rng).copied();
        self.ask(&Hypothesis {
            off,
            ignores: true,
            ..Default::default()
        });
        self.undo(Hypothesis {
            off,
            ..Default::default()
        });
        self.write(0.7);
        self.ask_some();
        assert_sound(&self.db);
    }
}

#[test]
fn every_world_equals_the_replay() {
    let (all, mattered) = (
        Vec::from_iter(seeds(SCHEMAS.len() as u64)),
        std::cell::Cell::new(0),
    );
    check_each(&all, |seed| {
        let mut trial = Trial::new(*seed);
        trial.run();
        mattered.set(mattered.get() + trial.mattered);
    });
    println!(
        "{} what-ifs depended on ignoring write-backs",
        mattered.get()
    );
    assert!(mattered.get() > 0);
}
