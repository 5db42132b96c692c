//! The steps that a history is made of: transactions, undos and `prov_forget`.

use super::ledger::{Commit, Deed, Entry};
use super::replay::sorted;
use super::{History, Statement, TABLES, Valuation};
use crate::literal;
use std::io::Write;

impl History {
    /// One transaction of random statements, which is sometimes rolled back.
    pub fn write(&mut self) {
        self.transaction(Self::write_statements);
    }

    /// Like [`Self::write`], and calls `peek` before the transaction ends.
    pub fn write_and_peek(&mut self, peek: impl FnOnce(&mut Self)) {
        self.transaction(|history| {
            history.write_statements();
            peek(history);
        });
    }

    /// One transaction that undoes a few transactions, input rows or undos, and may also write.
    pub fn undo(&mut self) {
        let first = self.ledger.entries.len();
        self.transaction(|history| {
            if history.generator.chance(10) {
                history.write_statements();
            }
            let valuation = history.undoable_after(first);
            if !valuation.0.is_empty() {
                history.apply_undo(&valuation);
            }
            if history.generator.chance(10) {
                history.write_statements();
            }
        });
    }

    /// Forgets one table's history, or both, up to a random moment.
    pub fn forget(&mut self) {
        let latest = self.ledger.cutoffs.values().max();
        let mut moments: Vec<String> = self.snapshots.iter().map(|s| s.moment.clone()).collect();
        moments.retain(|moment| latest.is_none_or(|cutoff| moment >= cutoff));
        let before = self.generator.pick(&moments);
        let is_undo = |entry: &Entry| matches!(entry.deed, Deed::Undo(_));
        let has_undos = self.ledger.entries.iter().any(is_undo);
        let [t, s] = TABLES;
        for &table in self.generator.pick(&[&[t, s][..], &[s, t], &[t]]) {
            let forget = format!("SELECT prov_forget('{table}', '{before}')");
            let cutoff = self.run(&forget).remove(0);
            assert!(cutoff <= before, "{forget} went on to {cutoff}");
            assert!(
                has_undos || cutoff == before,
                "{forget} stopped at {cutoff}"
            );
            let known = self.ledger.cutoffs.entry(table).or_default();
            *known = cutoff.max(known.clone());
        }
    }

    fn transaction(&mut self, body: impl FnOnce(&mut Self)) {
        let first = self.ledger.entries.len();
        self.run("BEGIN");
        if self.generator.chance(60) {
            self.relabel();
        }
        body(self);
        self.label = None;
        if self.generator.chance(12) {
            self.run("ROLLBACK");
            self.ledger.entries.truncate(first);
        } else {
            self.run("COMMIT");
        }
        let mut commits = self.new_commits();
        let wrote = self.ledger.entries.len() > first;
        assert_eq!(commits.len(), usize::from(wrote), "new transactions");
        if let Some(commit) = commits.pop() {
            self.script.push(format!("-- that was {}", commit.name));
            for entry in &mut self.ledger.entries[first..] {
                entry.commit = Some(commit.clone());
            }
            self.take_snapshot();
        }
    }

    fn new_commits(&self) -> Vec<Commit> {
        let is_known = |name: &str| {
            let mut names = self.ledger.entries.iter().flat_map(Entry::names);
            names.any(|known| known == name)
        };
        let listed = "SELECT DISTINCT 'tx#' || id, committed_at FROM prov_transactions";
        (self.db.rows(listed).iter())
            .filter_map(|row| row.split_once('|'))
            .filter(|(name, _)| !is_known(name))
            .map(|(name, at)| Commit {
                name: name.into(),
                at: at.into(),
            })
            .collect()
    }

    fn relabel(&mut self) {
        // A shared label is retired once a part of it is forgotten, so new ones keep coming.
        let round = self.snapshots.len() / 8;
        let own = format!("p{}", self.script.len());
        let label = self.generator.pick(&[
            own.clone(),
            own,
            format!("nightly{round}"),
            format!("fix \"EU\" prices - {round}"),
        ]);
        self.run(&format!("SET LOCAL upprov.label = {}", literal(&label)));
        self.label = Some(label);
    }

    fn record(&mut self, deed: Deed) {
        self.ledger.entries.push(Entry {
            deed,
            label: self.label.clone(),
            commit: None,
        });
    }

    fn write_statements(&mut self) {
        for _ in 0..self.generator.pick(&[1, 1, 2, 2, 3]) {
            if self.generator.chance(8) {
                self.relabel();
            }
            if self.generator.chance(12) {
                self.abandon_some_work();
            }
            let statement = self.generator.statement();
            if self.generator.chance(12) {
                self.run("SAVEPOINT kept");
                self.execute(&statement);
                self.run("RELEASE kept");
            } else {
                self.execute(&statement);
            }
            self.record(Deed::Write(statement));
        }
    }

    fn abandon_some_work(&mut self) {
        let label = self.label.clone();
        self.run("SAVEPOINT abandoned");
        if self.generator.chance(30) {
            self.relabel();
        }
        let statement = self.generator.statement();
        self.execute(&statement);
        if self.generator.chance(50) {
            // This fails part of the way through the table, if some row has b = 2.
            let risky = format!("UPDATE {} SET a = 2 / (2 - b)", statement.table);
            self.script.push(format!("{risky};"));
            if let Err(report) = self.db.try_run(&risky) {
                assert_eq!(report.code, "22012", "{report:#?}");
            }
        }
        self.run("ROLLBACK TO abandoned");
        self.label = label;
    }

    fn execute(&mut self, statement: &Statement) {
        let sql = statement.sql();
        if let Some(data) = statement.copy_data() {
            self.script.push(format!("{sql};\n{data}\\."));
            let mut client = self.db.client();
            let mut writer = client.copy_in(&sql).expect("COPY starts");
            writer.write_all(data.as_bytes()).expect("COPY reads");
            writer.finish().expect("COPY ends");
        } else if self.generator.chance(20) {
            self.run(&format!("DO $$ BEGIN {sql}; END $$"));
        } else {
            self.run(&sql);
        }
    }

    /// Switches off names that the open transaction, which starts at entry `first`, does not have.
    fn undoable_after(&mut self, first: usize) -> Valuation {
        let wants_undo = self.generator.chance(35);
        let wants_input = self.generator.chance(15);
        let mut names = self.ledger.kept_names(|entry| match entry.deed {
            Deed::Undo(_) => true,
            Deed::Write(_) => !wants_undo,
            Deed::Input(_) => !wants_undo && wants_input,
        });
        let open = self.ledger.entries[first..].iter().flat_map(Entry::names);
        let own: Vec<&String> = open.chain(&self.label).collect();
        names.retain(|name| !own.contains(&name));
        let size = self.generator.pick(&[1, 1, 1, 2, 3]).min(names.len());
        Valuation::without((0..size).map(|_| self.generator.pick(&names)))
    }

    fn apply_undo(&mut self, valuation: &Valuation) {
        let json = valuation.sql();
        let previews = sorted(TABLES.iter().flat_map(|table| {
            self.db.rows(&format!(
                "SELECT '{table}', count(*) FILTER (WHERE change = 'insert'),
                        count(*) FILTER (WHERE change = 'update'),
                        count(*) FILTER (WHERE change = 'delete')
                 FROM prov_diff(NULL::{table}, {json}) HAVING count(*) > 0"
            ))
        }));
        let overwrites = (self.db).value(&format!("SELECT count(*) FROM prov_overwrites({json})"));
        for dry_run in [true, false] {
            let undo = format!("SELECT * FROM prov_undo({json}, dry_run => {dry_run})");
            assert_eq!(self.run(&undo), previews, "{undo} against prov_diff");
            let warnings = self.db.warnings();
            assert_eq!(warnings.len(), usize::from(overwrites != "0"), "{undo}");
            let counts = format!("the undo keeps {overwrites} value");
            assert!(warnings.iter().all(|own| own.mentions(&counts)), "{undo}");
        }
        let entries = self.ledger.entries.iter().enumerate();
        let undone = entries.filter(|(_, entry)| entry.is_switched_off(valuation));
        let positions = undone.map(|(position, _)| position).collect();
        self.record(Deed::Undo(positions));
    }
}
