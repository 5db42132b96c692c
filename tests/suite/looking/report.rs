//! `prov_report`.

use crate::rights::with_secret;
use crate::{ACCOUNTS, accounts, both, browser, tracked};
use upprov_tests::{Db, Session, Tracking, literal};

fn report(session: &Session, valuation: &str) -> String {
    session.value(&format!("SELECT prov_report({valuation})"))
}

/// Without tags, and with single spaces.
fn text(html: &str) -> String {
    let html = html.split_once("<body>").unwrap().1.replace("&nbsp;", " ");
    let pieces = html
        .split('<')
        .filter_map(|own| Some(own.split_once('>')?.1));
    let words: Vec<&str> = pieces.flat_map(str::split_whitespace).collect();
    unescaped(&words.join(" "))
}

fn unescaped(html: &str) -> String {
    let entities = [
        ("&quot;", "\""),
        ("&lt;", "<"),
        ("&gt;", ">"),
        ("&amp;", "&"),
    ];
    (entities.iter()).fold(html.into(), |own, (from, to)| own.replace(from, to))
}

fn sql(page: &str) -> String {
    let (_, rest) = page
        .split_once("<pre id=sql>")
        .expect("the page has the SQL");
    unescaped(rest.split_once("</pre>").unwrap().0)
}

#[track_caller]
fn assert_says(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "no {phrase:?} in {text}");
    }
}

fn balances(db: &Db) -> String {
    db.value("SELECT string_agg(id || '=' || balance, ' ' ORDER BY id) FROM accounts")
}

#[test]
fn it_tells_the_whole_incident_and_changes_nothing() {
    for db in both(ACCOUNTS, &["accounts"]) {
        db.labelled(
            "oops",
            "SET LOCAL upprov.actor = 'night shift'; UPDATE accounts SET balance = 0; DELETE FROM accounts WHERE id = 3",
        );
        db.labelled(
            "save",
            "UPDATE accounts SET owner = 'anne', balance = 0 WHERE id = 1",
        );
        db.labelled(
            "paid",
            "UPDATE accounts SET balance = balance + 20 WHERE id = 2",
        );
        db.run("BEGIN READ ONLY");
        let page = report(&db, "prov_without('oops')");
        assert_says(
            &text(&page),
            &[
                "Without oops",
                "Check the overwrites first. The repair changes 2 rows in 1 table, but keeps 1 value",
                "Actor night shift",
                "tx#1.1 wrote 3 rows of accounts UPDATE accounts SET balance = 0 tx#1.2",
                "accounts 1 1 0 balance (1)",
                "id = 2 balance 20 220",
                "id = 3 inserted id no row 3 owner no row \"eve\"",
                "1 later transaction affected",
                "accounts . balance id = 1 write-back by save 0 100 0",
                "0 caveats",
            ],
        );
        assert!(!page.contains("public."), "{page}");
        let bars: Vec<_> = page
            .split("<div class=")
            .filter_map(|own| own.split_once(" title="))
            .map(|own| own.0)
            .collect();
        assert_eq!(bars, ["culprit", "other", "affected"]);
        assert_eq!(sql(&page), "SELECT * FROM prov_undo(prov_without('oops'));");
        assert_eq!(balances(&db), "1=0 2=20");
    }
}

#[test]
fn its_sql_applies_each_kind_of_hypothesis_from_another_session() {
    let setup = format!("{ACCOUNTS} CREATE TABLE paid (amount int); CREATE SCHEMA other");
    let instead = "prov_instead('tx#1.1', $$UPDATE accounts SET balance = extract(hour FROM timestamptz '2020-01-01 00:00Z') WHERE owner = 'bob'$$)";
    for (valuation, says, expected, paid) in [
        ("'{}'", "There is nothing to repair", "1=0 2=1 3=2", "0"),
        (
            "prov_without('tx#1.2')",
            "tx#1.2 a command of oops left out",
            "1=0 2=0 3=1",
            "0",
        ),
        (
            "prov_without('oops') || '{\"save\": true}'",
            "Without oops",
            "1=0 2=200 3=301",
            "100",
        ),
        (
            "prov_without('oops') || prov_keeping('paid')",
            "keeping public.paid",
            "1=0 2=200 3=301",
            "0",
        ),
        (
            "prov_ignoring_write_backs(prov_without('oops'))",
            "Ready to apply",
            "1=100 2=200 3=301",
            "100",
        ),
        (
            "prov_aborting(prov_without('tx#1.1', 'save'))",
            "Without save, tx#1.1",
            "1=100 2=201 3=302",
            "100",
        ),
        (
            instead,
            "In its place UPDATE accounts SET balance = extract",
            "1=0 2=10 3=302",
            "100",
        ),
    ] {
        let db = tracked(Tracking::WithoutColumn, &setup, &["accounts", "paid"]);
        db.labelled("oops", "UPDATE accounts SET balance = 0; UPDATE accounts SET balance = balance + 1 WHERE id > 1");
        db.run("INSERT INTO paid SELECT balance FROM accounts WHERE id = 1");
        db.labelled(
            "save",
            "UPDATE accounts SET owner = 'anne', balance = 0 WHERE id = 1",
        );
        db.run("UPDATE accounts SET balance = balance + 1 WHERE id = 3");
        db.run("SET TimeZone = 'Asia/Tokyo'");
        let page = report(&db, valuation);
        assert_says(&text(&page), &[says]);
        let reader = db.connect();
        if valuation == instead {
            reader.run("SET TimeZone = 'UTC'; SET search_path = other");
        }
        reader.run(&sql(&page));
        assert_eq!(
            [&balances(&db), &db.value("SELECT amount FROM paid")],
            [expected, paid],
            "{valuation}"
        );
    }
}

#[test]
fn its_sql_names_the_extensions_schema() {
    let db = Db::bare("");
    db.run("CREATE SCHEMA \"My Tools\"; CREATE EXTENSION upprov SCHEMA \"My Tools\"");
    db.run(&format!(
        "{ACCOUNTS} SET search_path = public, \"My Tools\"; SELECT prov_track('accounts')"
    ));
    db.labelled("prov_oops", "UPDATE accounts SET balance = 0");
    db.connect()
        .run(&sql(&report(&db, "prov_without('prov_oops')")));
    assert_eq!(balances(&db), "1=100 2=200 3=300");
}

#[test]
fn it_says_when_the_repair_needs_force_or_would_be_refused() {
    let db = accounts();
    db.labelled("typo", "UPDATE accounts SET balance = 9000 WHERE id = 1");
    db.run("CREATE TABLE prizes AS SELECT 10 AS amount");
    db.labelled(
        "prize",
        "UPDATE accounts SET balance = balance + amount FROM prizes WHERE balance > 5000",
    );
    db.labelled("gone", "DELETE FROM accounts WHERE id = 2");
    db.labelled("signup", "INSERT INTO accounts VALUES (2, 'joe', 0)");
    let page = report(&db, "prov_without('gone')");
    assert_says(
        &text(&page),
        &[
            "This repair would be refused. It would break",
            "switch off signup",
        ],
    );
    db.fails(&sql(&page), "23505");
    let page = report(&db, "prov_without('typo')");
    assert_says(
        &text(&page),
        &[
            "may be inexact",
            "by-effect on accounts in transaction prize",
        ],
    );
    assert_eq!(
        sql(&page),
        "SELECT * FROM prov_undo(prov_without('typo'), force => true);"
    );
    db.fails("SELECT prov_report(prov_without('none'))", "42704");
    db.fails("SELECT prov_report('[]')", "22023");
    db.fails("SELECT prov_report(NULL)", "22004");
}

#[test]
fn it_shows_only_what_the_caller_may_read() {
    let (db, reader) = with_secret("");
    let page = report(&reader, "prov_without('p')");
    assert_says(
        &text(&page),
        &[
            "This is only a part.",
            "id = 1 balance 1 101",
            "may not read, and who wrote them",
        ],
    );
    assert!(!page.contains("hush") && !page.contains("secret"), "{page}");
    assert!(report(&db, "prov_without('p')").contains("hush"));
    reader.fails("SELECT prov_report(prov_without('hush job'))", "42704");
}

#[test]
fn it_does_not_pass_on_a_secret() {
    let db = tracked(
        Tracking::WithColumn,
        &format!("CREATE EXTENSION pgcrypto; {ACCOUNTS}"),
        &["accounts"],
    );
    db.labelled(
        "oops",
        "UPDATE accounts SET owner = encode(hmac(owner, 'hush', 'md5'), 'hex')",
    );
    let page = report(
        &db,
        "prov_instead('oops', $$UPDATE accounts SET owner = encode(hmac(owner, 'hush', 'md5'), 'hex') WHERE id = 1$$)",
    );
    assert_says(&text(&page), &["The SQL could hold a secret."]);
    assert!(!page.contains("hush"), "{page}");
}

#[test]
fn it_holds_no_value_of_an_excluded_column() {
    for db in both(ACCOUNTS, &["accounts"]) {
        db.run("UPDATE accounts SET owner = 'hush'; SELECT prov_exclude('accounts', 'owner')");
        db.labelled("oops", "UPDATE accounts SET balance = 0 WHERE owner = 'hush'; DELETE FROM accounts WHERE id = 1");
        for valuation in [
            "prov_without('oops')",
            "prov_instead('oops', $$UPDATE accounts SET balance = 0 WHERE id = 2$$)",
        ] {
            let page = report(&db, valuation);
            assert_says(&text(&page), &["id = 3 balance 0 300"]);
            assert!(!page.contains("hush"), "{page}");
        }
        db.fails(
            "SELECT prov_report(prov_instead('oops', $$UPDATE accounts SET owner = 'hush'$$))",
            "0A000",
        );
    }
}

#[test]
fn it_stays_under_a_megabyte_and_says_what_it_left_out() {
    let db = Db::new();
    let columns: Vec<String> = (0..14)
        .map(|at| format!("c{at} text DEFAULT repeat('\u{1f600}', 300)"))
        .collect();
    let mut accident = String::new();
    for table in (0..8).map(|at| format!("t{at}")) {
        db.run(&format!(
            "CREATE TABLE {table} (id int PRIMARY KEY, {}); INSERT INTO {table} SELECT generate_series(1, 30); {}",
            columns.join(", "),
            Tracking::WithoutColumn.sql(&table)
        ));
        accident += &format!(
            "UPDATE {table} SET c0 = '{}'; DELETE FROM {table};",
            "\u{1f600}".repeat(2000)
        );
    }
    db.labelled("oops", &accident);
    (0..12).for_each(|_| db.labelled("oops", &accident));
    let page = report(&db, "prov_without('oops')");
    assert!(page.len() < 1_000_000, "{}", page.len());
    assert_says(
        &text(&page),
        &[
            "240 rows to change",
            "of 240 changed rows. prov_diff has them all",
            "of 13 switched-off transactions",
            "Some statements.",
        ],
    );
    let long = format!(
        "prov_instead('tx#1', $$UPDATE t0 SET c0 = '{}' WHERE false$$)",
        "<".repeat(300_000)
    );
    let page = report(&db, &long);
    assert!(page.len() < 1_000_000, "{}", page.len());
    assert_says(&text(&page), &["The SQL is too long for this page."]);
}

#[test]
fn in_a_browser_text_stays_text_and_the_sql_can_be_copied() {
    const MARKUP: &str = "</title></pre><script>a()</script><img src=x>&lt;";
    const ALLOWED: &str = "html head meta title style body header main nav section article figure figcaption h1 h2 h3 \
        p pre code span strong bdi time a b i br div dl dt dd ul li table thead tbody tr th td \
        lang charset name content http-equiv class id href role aria-label scope rowspan colspan";
    let (name, value) = (format!("\"{MARKUP}\""), literal(MARKUP));
    let db = Db::new();
    db.run(&format!(
        "CREATE TABLE {name} (id text PRIMARY KEY, {name} text, n int);
         INSERT INTO {name} VALUES ({value}, {value}, 0), ('long', repeat('w', 500), 0); {}",
        Tracking::WithColumn.sql(&name)
    ));
    let label = format!("{MARKUP}\" onclick='a()' \\ \u{17c}");
    db.run(&format!(
        "SET upprov.actor = {value}; SET application_name = {value}"
    ));
    db.labelled(&label, &format!("UPDATE {name} SET {name} = {value} || 1"));
    db.labelled(
        MARKUP,
        &format!("UPDATE {name} SET {name} = {value} || 1, n = 1 WHERE id = {value}"),
    );
    db.labelled("<i>", &format!("UPDATE {name} SET n = length({name})"));
    let odd = literal("a\r\nb\t\u{a0}\u{202e}\u{85}'  \u{1f600}");
    let instead = literal(&format!("UPDATE {name} SET {name} = {odd}"));
    let valuations = [
        format!("prov_without({})", literal(&label)),
        format!("prov_instead({}, {instead})", literal(&label)),
    ];
    let seen = browser::load(&valuations.map(|own| report(&db, &own)));
    for page in &seen {
        for own in page["markup"].as_array().unwrap() {
            assert!(ALLOWED.split_whitespace().any(|it| own == it), "{own}");
        }
        assert_eq!(
            [&page["dead_links"], &page["fetched"], &page["overflow"]],
            [0, 0, 0]
        );
        assert_says(
            page["text"].as_str().unwrap(),
            &[&label, &format!("id = \"{MARKUP}\""), "by </title>"],
        );
    }
    db.run(&format!("BEGIN; {}", seen[0]["sql"].as_str().unwrap()));
    assert_eq!(
        db.value(&format!("SELECT n FROM {name} WHERE id = 'long'")),
        "500"
    );
    db.run("ROLLBACK");
    db.run(seen[1]["sql"].as_str().unwrap());
    assert_eq!(
        db.value(&format!(
            "SELECT {name} = {odd} FROM {name} WHERE id = 'long'"
        )),
        "t"
    );
}
