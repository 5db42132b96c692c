//! Where a visit begins and ends: plans, savepoints, cursors and other sessions.

use crate::{CREDIT, ENTER, REAL, Shop, WITHOUT_SLIP};
use upprov_tests::{assert_sound, trigger};

const LEAVE: &str = "SELECT prov_leave()";
const WRITE: &str = "UPDATE customer SET name = 'New' WHERE id = 100";

#[test]
fn it_lasts_until_leaving_or_the_transactions_end() {
    let Shop { db, .. } = Shop::new();
    db.run(LEAVE);
    for end in [
        LEAVE,
        "COMMIT",
        "ROLLBACK",
        "COMMIT AND CHAIN",
        "ROLLBACK AND CHAIN",
    ] {
        db.run(&format!("BEGIN; {ENTER}"));
        assert_eq!(db.value(CREDIT), WITHOUT_SLIP);
        db.run(end);
        assert_eq!(db.value(CREDIT), REAL, "{end}");
        db.run(WRITE);
        assert_eq!(db.warnings(), []);
        db.run("COMMIT");
        db.notices();
    }
    db.run(ENTER);
    assert_eq!(db.value(CREDIT), REAL);
}

#[test]
fn entering_again_starts_from_the_real_world() {
    let shop = Shop::new();
    let (db, query) = (&shop.db, "SELECT id, credit FROM customer");
    db.run("BEGIN");
    for (enter, schema) in [shop.worlds(), shop.worlds()].concat() {
        db.run(&enter);
        assert_eq!(db.bag(query), shop.session_in(schema).bag(query));
    }
    db.run(LEAVE);
    assert_eq!(db.bag(query), db.connect().bag(query));
}

#[test]
fn cached_plans_follow() {
    let Shop { db, .. } = Shop::new();
    db.run(&format!("PREPARE credit AS {CREDIT}"));
    let bound = db
        .client()
        .prepare(&format!("SELECT ({CREDIT})::text"))
        .unwrap();
    let expect = |credit: &str| {
        for _ in 0..7 {
            assert_eq!(db.rows("EXECUTE credit; SELECT credit_of(1)"), [credit; 2]);
            assert_eq!(
                db.client()
                    .query_one(&bound, &[])
                    .unwrap()
                    .get::<_, &str>(0),
                credit
            );
        }
    };
    expect(REAL);
    for end in [LEAVE, "COMMIT"] {
        db.run(&format!("BEGIN; {ENTER}"));
        expect(WITHOUT_SLIP);
        db.run(end);
        expect(REAL);
    }
}

#[test]
fn a_routine_can_enter_and_leave() {
    let Shop { db, .. } = Shop::new();
    db.run(
        "CREATE FUNCTION both_worlds() RETURNS SETOF numeric LANGUAGE plpgsql AS $$
         BEGIN
             FOR n IN 1..2 LOOP
                 BEGIN PERFORM prov_enter(prov_without('slip')); EXCEPTION WHEN no_data_found THEN END;
                 RETURN NEXT credit_of(1);
                 BEGIN DELETE FROM sale; EXCEPTION WHEN read_only_sql_transaction THEN END;
                 BEGIN PERFORM prov_leave(); EXCEPTION WHEN no_data_found THEN END;
                 RETURN NEXT credit_of(1);
                 UPDATE customer SET name = 'New' WHERE id = 100;
             END LOOP;
         END $$",
    );
    let sales = db.bag("TABLE sale");
    assert_eq!(
        db.rows("SELECT both_worlds()"),
        [WITHOUT_SLIP, REAL, WITHOUT_SLIP, REAL]
    );
    assert_eq!(db.bag("TABLE sale"), sales);
    assert_sound(&db);
}

#[test]
fn a_plan_from_before_never_gives_real_rows() {
    let Shop { db, .. } = Shop::new();
    db.run(&format!(
        "CREATE FUNCTION early() RETURNS numeric LANGUAGE sql AS $$ {ENTER}; {CREDIT} $$"
    ));
    // Version 18 plans each of a function's statements when its turn comes.
    if db.major_version() >= 18 {
        assert_eq!(db.value("SELECT early()"), WITHOUT_SLIP);
    } else {
        db.fails("SELECT early()", "55000");
    }
}

#[test]
fn savepoints_take_back_entering_and_leaving() {
    let Shop { db, .. } = Shop::new();
    let expect = |credit, can_write: bool| {
        assert_eq!(db.value(CREDIT), credit);
        db.run("SAVEPOINT attempt");
        assert_eq!(db.try_run("CREATE TABLE made ()").is_ok(), can_write);
        db.run("ROLLBACK TO attempt; RELEASE attempt");
        assert_eq!(db.value(CREDIT), credit);
    };
    db.run(&format!("BEGIN; SAVEPOINT a; {ENTER}"));
    expect(WITHOUT_SLIP, false);
    db.run("ROLLBACK TO a");
    expect(REAL, true);
    db.run(&format!("{ENTER}; RELEASE a"));
    expect(WITHOUT_SLIP, false);
    db.run(&format!("SAVEPOINT b; {LEAVE}"));
    expect(REAL, true);
    db.run("ROLLBACK TO b");
    expect(WITHOUT_SLIP, false);
    db.fails("SELECT prov_enter(prov_without('unknown'))", "42704");
    db.run("ROLLBACK TO b");
    expect(WITHOUT_SLIP, false);
    db.run(&format!("{LEAVE}; RELEASE b"));
    expect(REAL, true);
    db.run("COMMIT");
    assert_eq!(db.warnings(), []);
}

#[test]
fn a_read_only_transaction_stays_so() {
    let Shop { db, .. } = Shop::new();
    for start in [
        format!("BEGIN READ ONLY; {ENTER}"),
        format!("BEGIN; {ENTER}; SET TRANSACTION READ ONLY"),
    ] {
        db.run(&start);
        assert_eq!(db.value(CREDIT), WITHOUT_SLIP);
        db.run(LEAVE);
        db.fails(WRITE, "25006");
        db.run("ROLLBACK");
    }
}

#[test]
fn a_cursor_keeps_the_world_in_which_it_was_opened() {
    let Shop { db, .. } = Shop::new();
    let query = "SELECT credit, credit_of(1) FROM customer, generate_series(1, 5) WHERE id = 1";
    let [real, other] = [REAL, WITHOUT_SLIP].map(|credit| format!("{credit}|{credit}"));
    db.run(&format!(
        "BEGIN; DECLARE outside CURSOR FOR {query}; {ENTER}; DECLARE inside CURSOR WITH HOLD FOR {query}"
    ));
    for (step, credit) in [("", WITHOUT_SLIP), (LEAVE, REAL)] {
        db.run(step);
        assert_eq!(db.value("FETCH outside"), real);
        assert_eq!(db.value("FETCH inside"), other);
        assert_eq!(db.value(CREDIT), credit);
    }
    db.run("COMMIT");
    assert_eq!(db.rows("FETCH ALL inside"), [other.as_str(); 3]);
    assert_eq!(db.warnings(), []);
}

#[test]
fn what_others_commit_meanwhile_does_not_show() {
    for world in 0..2 {
        let shop = Shop::new();
        let (enter, schema) = &shop.worlds()[world];
        let (db, other, copy) = (&shop.db, shop.db.connect(), shop.session_in(schema));
        db.run(&format!("BEGIN; {enter}; {CREDIT}"));
        other.run("UPDATE customer SET id = -id - 5; DELETE FROM sale WHERE id > 500");
        other.run("VACUUM");
        for query in [
            "SELECT id, credit FROM customer",
            "SELECT id, amount FROM sale",
        ] {
            assert_eq!(db.bag(query), copy.bag(query), "{schema}: {query}");
        }
    }
}

#[test]
fn a_table_that_is_truncated_meanwhile_is_refused() {
    let shop = Shop::new();
    shop.db.run(&format!("BEGIN; {}", shop.enter_past()));
    shop.db.connect().run("TRUNCATE customer");
    shop.db.fails(CREDIT, "40001");
}

#[test]
fn earlier_writes_count_and_their_deferred_triggers_see_the_real_world() {
    let Shop { db, .. } = Shop::new();
    db.run("CREATE TABLE seen (credit numeric); CREATE TABLE note (id int REFERENCES customer INITIALLY DEFERRED)");
    db.run(
        "CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN INSERT INTO seen VALUES (credit_of(1)); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER look AFTER INSERT ON note INITIALLY DEFERRED
             FOR EACH ROW EXECUTE FUNCTION look()",
    );
    // Customer -1 exists only in the real world.
    db.run(&format!(
        "BEGIN; INSERT INTO note VALUES (-1); UPDATE customer SET credit = credit * 10 WHERE id = 1; {ENTER}"
    ));
    assert_eq!(db.value("SELECT credit_of(1)"), "20");
    db.run("COMMIT");
    assert_eq!(db.value("TABLE seen"), "10");
    assert_sound(&db);

    db.run(&trigger(
        "enters",
        "AFTER INSERT ON seen",
        "PERFORM prov_enter('{}'); RETURN NULL",
    ));
    db.fails("INSERT INTO seen VALUES (0)", "0A000");
}

#[test]
fn a_subquery_reads_an_untracked_table_as_it_is_now() {
    let Shop { db, .. } = Shop::new();
    db.run("CREATE TABLE pick AS SELECT min(id) AS id FROM customer");
    db.run(&format!("BEGIN; {ENTER}"));
    db.connect().run("UPDATE pick SET id = 100");
    let picked = "SELECT id FROM customer WHERE id = (SELECT id FROM pick)";
    assert_eq!(db.bag(picked), ["100"]);
}
