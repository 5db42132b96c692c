//! Compares upprov's answers about a history with the replay's.

use super::replay::sorted;
use super::{History, TABLES, Valuation, World};
use crate::literal;

impl History {
    #[track_caller]
    pub fn expect(&self, sql: &str, replayed: &[String]) {
        assert_eq!(self.db.bag(sql), replayed, "{sql}\nagainst the replay");
    }

    /// The tables are the replay's, and agree with their history.
    pub fn check_tables(&self) {
        let today = self.today();
        for table in TABLES {
            self.expect(&format!("SELECT a, b, c FROM {table}"), &today.bag(table));
            self.expect(&format!("SELECT * FROM prov_verify('{table}')"), &[]);
        }
        self.check_world(&Valuation::default());
    }

    /// Checks `count` random valuations with every function that can answer them.
    pub fn check_random_worlds(&mut self, count: usize) {
        let names = self.names();
        assert!(count > 0 && !names.is_empty(), "there is no world to check");
        for _ in 0..count {
            let valuation = self.valuation_over(&names);
            self.check_world(&valuation);
        }
    }

    pub fn check_world(&self, valuation: &Valuation) {
        let (today, world) = (self.today(), self.world(valuation));
        let json = valuation.sql();
        for table in TABLES {
            self.check_what_if(table, &json, &today, &world);
            self.check_diff(table, &json, &world);
            self.expect(
                &format!("SELECT a, b, c, prov_eval(r.prov, {json}) FROM {table} r"),
                &self.shared(today.verdicts(table, &world)),
            );
            if valuation.0.keys().all(|name| self.ledger.is_variable(name)) {
                self.check_self_contained(table, &json, &today, &world);
            }
        }
        self.expect(&format!("SELECT * FROM prov_caveats({json})"), &[]);
        assert_eq!(self.db.warnings(), [], "under {json}");
    }

    /// Without the column, equal rows share one `prov`, which holds if any of them does.
    fn shared(&self, verdicts: Vec<String>) -> Vec<String> {
        let share = |own: &String| {
            let held = own.strip_suffix("|f").map(|row| format!("{row}|t"));
            let held = held.filter(|held| !self.tracking.has_column() && verdicts.contains(held));
            held.unwrap_or(own.clone())
        };
        sorted(verdicts.iter().map(share))
    }

    fn check_what_if(&self, table: &str, json: &str, today: &World, world: &World) {
        let what_if = format!("prov_what_if(NULL::{table}, {json})");
        self.expect(&format!("SELECT a, b, c FROM {what_if}"), &world.bag(table));
        if !self.tracking.has_column() {
            return;
        }
        // A row keeps its `prov` exactly when it is the same as today.
        self.expect(
            &format!("SELECT a, b, c, prov IS NOT NULL FROM {what_if}"),
            &world.verdicts(table, today),
        );
        self.expect(
            &format!("SELECT * FROM {what_if} WHERE prov IS NOT NULL EXCEPT ALL TABLE {table}"),
            &[],
        );
    }

    fn check_diff(&self, table: &str, json: &str, world: &World) {
        let sides = format!(
            "WITH diff AS (SELECT * FROM prov_diff(NULL::{table}, {json})),
             removed AS (SELECT (actual).* FROM diff WHERE change IN ('update', 'delete')),
             added AS (SELECT (hypothetical).* FROM diff WHERE change IN ('update', 'insert'))"
        );
        self.expect(
            &format!(
                "{sides} SELECT a, b, c FROM {table} EXCEPT ALL SELECT a, b, c FROM removed
                 UNION ALL SELECT a, b, c FROM added"
            ),
            &world.bag(table),
        );
        self.expect(
            &format!("{sides} TABLE removed EXCEPT ALL TABLE {table}"),
            &[],
        );
        self.expect(
            &format!(
                "{sides} SELECT * FROM diff WHERE CASE change
                   WHEN 'insert' THEN actual::text IS NOT NULL
                   WHEN 'delete' THEN hypothetical::text IS NOT NULL
                   WHEN 'update' THEN ((actual).a, (actual).b, (actual).c) IS NOT DISTINCT FROM
                                      ((hypothetical).a, (hypothetical).b, (hypothetical).c)
                   ELSE true END"
            ),
            &[],
        );
    }

    fn check_self_contained(&self, table: &str, json: &str, today: &World, world: &World) {
        self.expect(
            &format!("SELECT a, b, c, prov_eval(prov_expand(r.prov), {json}) FROM {table} r"),
            &self.shared(today.verdicts(table, world)),
        );
        let mut set = world.bag(table);
        set.dedup();
        for normal_form in [true, false] {
            let annotated = format!("prov_annotated(NULL::{table}, {normal_form})");
            self.expect(
                &format!("SELECT a, b, c FROM {annotated} r WHERE prov_eval(r.prov, {json})"),
                &set,
            );
        }
    }

    /// Each old `prov` value means what it meant just before its version was replaced. Only for
    /// histories without undos.
    pub fn check_old_copies(&self, valuation: &Valuation) {
        let trace = |of: &Valuation| self.replay.every_world(&self.ledger.statements(of));
        let (actual, hypothetical) = (trace(&Valuation::default()), trace(valuation));
        let mut verdicts = Vec::new();
        for position in self.snapshots.iter().map(|snapshot| snapshot.position) {
            for (id, row) in &actual[position].0 {
                let later = actual[position + 1..].iter();
                let last = position + later.take_while(|w| w.0.get(id) == Some(row)).count();
                let holds = hypothetical[last].holds(id, &row.values);
                verdicts.push(format!("{position}|{}|{}|{holds}", row.table, row.values));
            }
        }
        assert!(!verdicts.is_empty(), "there is no old copy to check");
        let verdicts = sorted(verdicts);
        let json = valuation.sql();
        let query = |prov| {
            format!("SELECT position, source, a, b, c, prov_eval({prov}, {json})::text FROM copies")
        };
        self.expect(&query("prov"), &verdicts);
        if valuation.0.keys().all(|name| self.ledger.is_variable(name)) {
            self.expect(&query("prov_expand(prov)"), &verdicts);
        }
    }

    /// `prov_as_of` gives each past state, or says that it is forgotten.
    pub fn check_past(&self) {
        assert!(self.snapshots.len() > 1, "there is no past to check");
        for table in TABLES {
            let cutoff = self.ledger.cutoffs.get(table);
            for snapshot in &self.snapshots {
                let moment = &snapshot.moment;
                let sql = format!("SELECT a, b, c FROM prov_as_of(NULL::{table}, '{moment}')");
                if cutoff.is_some_and(|cutoff| moment < cutoff) {
                    self.db.fails(&sql, "22023");
                } else {
                    self.expect(&sql, &snapshot.world.bag(table));
                }
            }
        }
    }

    /// Returns how many it checked, since a cutoff may lie before every transaction.
    #[must_use]
    pub fn check_forgotten_names(&self) -> usize {
        let names = self.ledger.forgotten_names();
        for name in &names {
            let name = literal(name);
            let sql = format!("SELECT * FROM prov_diff(NULL::t, prov_without({name}))");
            self.db.fails(&sql, "42704");
        }
        names.len()
    }
}
