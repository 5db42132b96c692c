//! The SQL of `prov_instead` never has more rights than whoever asks.

use super::shop::{MEANT, live, shop, undo, world};
use upprov_tests::{Db, Session, Tracking, literal};

const DENIED: &str = "42501";

/// Who may read the shop, and has these further rights. The history is a superuser's.
fn clerk(db: &Db, rights: &str) -> (String, Session) {
    let role = db.role("clerk");
    db.run(&format!(
        "GRANT SELECT ON products, payments, takings TO {role}; GRANT {rights} TO {role}"
    ));
    let session = db.connect_as(&role);
    (role, session)
}

fn instead(sql: &str) -> String {
    format!("prov_instead('tx#1.2', {})", literal(sql))
}

#[test]
fn it_needs_the_askers_rights_whoever_ran_the_command_or_made_the_valuation() {
    let db = shop(Tracking::WithColumn);
    db.run(
        "CREATE TABLE private AS SELECT 4711 AS n; SELECT prov_track('private');
         CREATE FUNCTION guarded() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
         REVOKE ALL ON FUNCTION guarded FROM PUBLIC",
    );
    let (_, clerk) = clerk(&db, "UPDATE (price) ON products");
    assert_eq!(world(&clerk, MEANT), "{10,1}|{10,1}|11");
    for sql in [
        "UPDATE products SET stock = 9",
        "DELETE FROM takings",
        "DELETE FROM private",
        "UPDATE products SET price = (SELECT n FROM private)",
        "UPDATE products SET price = guarded()",
        "DO $$ BEGIN DELETE FROM takings; END $$",
    ] {
        let made = literal(&db.value(&format!("SELECT {}", instead(sql))));
        for call in ["prov_diff", "prov_aborting", "prov_undo"] {
            let report = clerk.fails(&format!("SELECT * FROM {call}({made}::jsonb)"), DENIED);
            assert!(!report.mentions("4711"), "{report:?}");
        }
    }
    clerk.fails("SELECT prov_diff(prov_keeping('private'))", DENIED);
    db.labelled("rise", "UPDATE products SET price = 2");
    let report = clerk.fails(
        "SELECT prov_undo(prov_without('rise') || prov_keeping('takings'))",
        DENIED,
    );
    assert!(report.mentions("takings"), "{report:?}");
    assert_eq!(live(&db), "{2,2}|{1,1}|2");
}

#[test]
fn it_runs_as_the_current_role_and_cannot_leave_that() {
    let db = shop(Tracking::WithColumn);
    let (role, _) = clerk(&db, "UPDATE ON products");
    db.run(&format!("SET ROLE {role}"));
    let who = instead(&format!(
        "UPDATE products SET price = (current_user = '{role}')::int * 7"
    ));
    assert_eq!(world(&db, &who), "{7,7}|{7,7}|14");
    for change in ["RESET ROLE", "PERFORM set_config('role', 'none', true)"] {
        let valuation = instead(&format!(
            "DO $$ BEGIN {change}; DELETE FROM takings; END $$"
        ));
        let report = db.error(&format!("SELECT prov_diff({valuation})"));
        assert!(
            [DENIED, "0A000"].contains(&report.code.as_str()),
            "{report:?}"
        );
    }
    assert_eq!(db.value("SELECT current_user"), role);
}

#[test]
fn it_is_refused_with_borrowed_rights() {
    let db = shop(Tracking::WithColumn);
    db.run(
        "CREATE FUNCTION preview(v jsonb) RETURNS bigint SECURITY DEFINER LANGUAGE sql AS
         'SELECT count(*) FROM prov_diff(v)'",
    );
    let (_, clerk) = clerk(&db, "UPDATE ON products");
    assert_eq!(clerk.value("SELECT preview(prov_without('tx#1.2'))"), "5");
    let report = clerk.fails(&format!("SELECT preview({MEANT})"), DENIED);
    assert!(report.mentions("SECURITY DEFINER"), "{report:?}");
}

#[test]
fn once_stored_it_runs_as_the_role_of_its_undo() {
    let db = shop(Tracking::WithColumn);
    db.labelled("base", "UPDATE products SET stock = 5");
    db.labelled("typo", "UPDATE products SET price = 0");
    let (role, clerk) = clerk(&db, "UPDATE ON products");
    let sql = format!("UPDATE products SET price = stock + (current_user = '{role}')::int * 100");
    undo(
        &clerk,
        "repair",
        &format!("prov_instead('typo', {})", literal(&sql)),
    );
    assert_eq!(world(&db, "prov_without('base')"), "{101,102}|{1,1}|2");
    let shown = "SELECT sql FROM prov_statements WHERE transaction = 'repair'";
    assert!(db.value(shown).contains("current_user"));
    assert!(!clerk.value(shown).contains("current_user"));
}
