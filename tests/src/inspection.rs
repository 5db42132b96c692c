//! Questions about a tracked database that many tests ask. Tables are named as in SQL.

use crate::{Session, literal};

impl Session {
    /// `prov_verify` finds nothing, and the empty valuation gives the live table.
    #[track_caller]
    pub fn assert_consistent(&self, table: &str) {
        let problems = self.rows(&format!("SELECT * FROM prov_verify({})", literal(table)));
        assert!(problems.is_empty(), "{table}: {problems:#?}");
        assert_eq!(
            self.bag(&format!(
                "SELECT * FROM prov_what_if(NULL::{table}, '{{}}')"
            )),
            self.bag(&format!("SELECT * FROM {table}")),
            "the empty valuation (left) is not the live {table}"
        );
        let untrue = format!("SELECT * FROM {table} WHERE prov_eval(prov, '{{}}') IS NOT TRUE");
        assert_eq!(self.rows(&untrue), [""; 0], "{untrue}");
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

/// SQL for a PL/pgSQL trigger and its function, both called `name`. `event` is as in
/// `BEFORE UPDATE ON t FOR EACH ROW`.
pub fn trigger(name: &str, event: &str, body: &str) -> String {
    format!(
        "CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $body$ BEGIN {body}; END $body$;
         CREATE TRIGGER {name} {event} EXECUTE FUNCTION {name}();"
    )
}
