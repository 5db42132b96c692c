//! Questions about a tracked database that many tests ask. Tables are named as in SQL.

use crate::examples::without;
use crate::{Session, literal};

impl Session {
    /// The rows as a bag, without `prov`.
    #[track_caller]
    pub fn live(&self, table: &str) -> Vec<String> {
        self.bag(&format!("SELECT {} FROM {table}", columns(self, table)))
    }

    /// Like [`Self::live`], in the world without the names in `off`.
    #[track_caller]
    pub fn what_if(&self, table: &str, off: &[&str]) -> Vec<String> {
        let (columns, off) = (columns(self, table), without(off));
        self.bag(&format!(
            "SELECT {columns} FROM prov_what_if(NULL::{table}, {off})"
        ))
    }

    /// Each distinct `kind|relation|transaction`.
    #[track_caller]
    pub fn caveats(&self, off: &[&str]) -> Vec<String> {
        self.bag(&format!(
            "SELECT DISTINCT kind, relation, transaction FROM prov_caveats({})",
            without(off)
        ))
    }

    /// Each `relation|inserted|updated|deleted`, from a transaction labelled `label`.
    #[track_caller]
    pub fn undo_as(&self, label: &str, off: &[&str]) -> Vec<String> {
        self.bag(&format!(
            "BEGIN; SET LOCAL upprov.label = {}; SELECT * FROM prov_undo({}); COMMIT",
            literal(label),
            without(off)
        ))
    }

    /// The `tx#N` of the only transaction with that label.
    #[track_caller]
    pub fn generated_name(&self, label: &str) -> String {
        self.value(&format!(
            "SELECT 'tx#' || id FROM prov_transactions WHERE name = {}",
            literal(label)
        ))
    }

    pub fn now(&self) -> String {
        self.value("SELECT clock_timestamp()")
    }

    /// The values that `column` has had in the one row of `source`, such as `t WHERE id = 1`.
    #[track_caller]
    pub fn past_values(&self, column: &str, source: &str) -> Vec<String> {
        self.rows(&format!(
            "SELECT \"row\" ->> {} FROM prov_history((SELECT prov FROM {source})) ORDER BY version",
            literal(column)
        ))
    }

    /// The class and row count of each statement that has that label, as a bag.
    #[track_caller]
    pub fn statements_of(&self, label: &str) -> Vec<String> {
        self.bag(&format!(
            "SELECT class, rows FROM prov_statements WHERE transaction = {}",
            literal(label)
        ))
    }

    /// The size of the only tracked table's history.
    #[track_caller]
    pub fn history_bytes(&self) -> u64 {
        let bytes = self.value("SELECT history_bytes FROM prov_tables");
        bytes.parse().expect("a number")
    }

    /// The number of rows in each of the extension's own tables.
    #[track_caller]
    pub fn internal_row_counts(&self) -> Vec<String> {
        let counts = self.rows(
            "SELECT format('SELECT %L, count(*) FROM upprov.%I', tablename, tablename)
             FROM pg_tables WHERE schemaname = 'upprov'",
        );
        assert!(
            !counts.is_empty(),
            "the extension keeps its tables elsewhere"
        );
        self.bag(&counts.join(" UNION ALL "))
    }

    /// `ROW(record.a, record.b)`, for the columns that `table` has now.
    #[track_caller]
    pub(crate) fn row_constructor(&self, table: &str, record: &str) -> String {
        let columns = self.rows(&format!(
            "SELECT '{record}.' || quote_ident(attname) FROM pg_attribute
             WHERE attrelid = {}::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
            literal(table)
        ));
        format!("ROW({})", columns.join(", "))
    }
}

fn columns(session: &Session, table: &str) -> String {
    session.value(&format!(
        "SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute
         WHERE attrelid = {}::regclass AND attnum > 0 AND NOT attisdropped AND attname <> 'prov'",
        literal(table)
    ))
}
