//! The worked examples of Bourhis, Deutch and Moskovitch.

use upprov_tests::Db;
use upprov_tests::examples::{PAPER_P, PAPER_Q, paper_example, paper_input};

const BIKE_TO_BICYCLES: &str = "
    UPDATE products SET category = 'Bicycles' WHERE product = 'Kids mnt bike' AND category = 'Kids';
    UPDATE products SET category = 'Bicycles' WHERE product = 'Kids mnt bike' AND category = 'Sport'";

fn annotated(db: &Db) -> Vec<String> {
    db.rows("SELECT * FROM prov_annotated(NULL::products) ORDER BY 1, 2, 3")
}

fn naive(db: &Db, filter: &str) -> String {
    db.value(&format!(
        "SELECT prov FROM prov_annotated(NULL::products, normal_form => false) WHERE {filter}"
    ))
}

#[test]
fn the_running_example_prints_its_annotated_relation() {
    let db = paper_example();
    assert_eq!(
        annotated(&db),
        [
            "Children sneakers|Fashion|40|p4",
            "Kids mnt bike|Bicycles|120|(p1 + p3) *M p",
            "Kids mnt bike|Kids|120|p3 - p",
            "Kids mnt bike|Sport|50|(p1 - p) *M q",
            "Kids mnt bike|Sport|120|(p1 - p) - q",
            "Tennis Racket|Sport|50|p2 *M q",
            "Tennis Racket|Sport|70|p2 - q",
        ]
    );
    assert_eq!(db.warnings(), []);
}

#[test]
fn the_table_holds_live_rows_with_the_paths_they_took() {
    let db = paper_example();
    assert_eq!(
        db.bag("SELECT category, price, split_part(prov::text, ' @', 1) FROM products"),
        [
            "Bicycles|120|(p1 *M p)",
            "Bicycles|120|(p3 *M p)",
            "Fashion|40|p4",
            "Sport|50|(p2 *M q)",
        ]
    );
    let anchors = r"SELECT count(DISTINCT substring(prov::text, '@(\d+)\.\d+$')) FROM products";
    assert_eq!(db.value(anchors), "4");
}

#[test]
fn aborting_a_transaction_gives_a_row_that_never_existed() {
    assert_eq!(
        paper_example().what_if("products", &["p"]),
        [
            "Children sneakers|Fashion|40",
            "Kids mnt bike|Kids|120",
            "Kids mnt bike|Sport|50",
            "Tennis Racket|Sport|50",
        ]
    );
}

#[test]
fn deleting_an_input_row_propagates() {
    let kept = r#"SELECT product FROM products WHERE prov_eval(prov, '{"p2": false}')"#;
    assert_eq!(
        paper_example().bag(kept),
        ["Children sneakers", "Kids mnt bike", "Kids mnt bike"]
    );
}

#[test]
fn an_insertion_a_deletion_and_a_modification_give_the_updated_table() {
    let db = paper_input();
    db.labelled(
        "p",
        "INSERT INTO products VALUES ('Lego bricks', 'Kids', 90);
         DELETE FROM products WHERE category = 'Fashion';
         UPDATE products SET category = 'Bicycles' WHERE product = 'Kids mnt bike'",
    );
    assert_eq!(
        annotated(&db),
        [
            "Children sneakers|Fashion|40|p4 - p",
            "Kids mnt bike|Bicycles|120|(p1 + p3) *M p",
            "Kids mnt bike|Kids|120|p3 - p",
            "Kids mnt bike|Sport|120|p1 - p",
            "Lego bricks|Kids|90|p",
            "Tennis Racket|Sport|70|p2",
        ]
    );
}

#[test]
fn a_disequality_is_part_of_a_hyperplane() {
    let db = paper_input();
    db.labelled(
        "p",
        "DELETE FROM products WHERE product <> 'Kids mnt bike' AND category = 'Sport'",
    );
    assert_eq!(db.value("SELECT class FROM prov_statements"), "hyperplane");
    let deleted = "SELECT * FROM prov_annotated(NULL::products) WHERE NOT prov_eval(prov, '{}')";
    assert_eq!(db.value(deleted), "Tennis Racket|Sport|70|p2 - p");
}

#[test]
fn the_naive_construction_follows_the_definitions() {
    let db = paper_input();
    db.labelled("p", PAPER_P);
    assert_eq!(naive(&db, "category = 'Kids'"), "p3 - p");
    assert_eq!(
        naive(&db, "category = 'Sport' AND price = 120"),
        "(p1 +M (p3 *M p)) - p"
    );
    assert_eq!(
        naive(&db, "category = 'Bicycles'"),
        "0 +M ((p1 +M (p3 *M p)) *M p)"
    );
    db.labelled("q", PAPER_Q);
    assert_eq!(
        naive(&db, "product = 'Kids mnt bike' AND price = 50"),
        "0 +M (((p1 +M (p3 *M p)) - p) *M q)"
    );
    assert_eq!(
        naive(&db, "product = 'Tennis Racket' AND price = 50"),
        "0 +M (p2 *M q)"
    );
    let normalised = "SELECT product, category, price, prov_normalize(prov)
                      FROM prov_annotated(NULL::products, false) ORDER BY 1, 2, 3";
    assert_eq!(db.rows(normalised), annotated(&db));
}

#[test]
fn equivalent_sequences_differ_only_in_the_naive_construction() {
    let db = paper_input();
    db.labelled("p", BIKE_TO_BICYCLES);
    db.labelled("q", PAPER_Q);
    assert_eq!(annotated(&db), annotated(&paper_example()));
    assert_eq!(
        naive(&db, "category = 'Bicycles'"),
        "(0 +M (p3 *M p)) +M (p1 *M p)"
    );
}

#[test]
fn modifying_and_then_deleting_equals_deleting_both() {
    let [modified, deleted] = [
        "UPDATE products SET category = 'Sport'",
        "DELETE FROM products",
    ]
    .map(|first| {
        let db = paper_input();
        db.labelled(
            "p",
            &format!(
                "{first} WHERE category = 'Kids'; DELETE FROM products WHERE category = 'Sport'"
            ),
        );
        annotated(&db)
    });
    assert_eq!(modified, deleted);
    assert!(deleted.contains(&"Kids mnt bike|Sport|120|p1 - p".into()));
}

#[test]
fn the_normal_form_is_kept_after_each_statement() {
    let db = paper_input();
    let (first, second) = PAPER_P.split_once(';').unwrap();
    let bikes = "SELECT category, prov FROM prov_annotated(NULL::products) WHERE price = 120";
    db.run("BEGIN; SET LOCAL upprov.label = 'p'");
    db.run(first);
    assert_eq!(db.bag(bikes), ["Kids|p3 - p", "Sport|p1 +M (p3 *M p)"]);
    db.run(second);
    assert_eq!(
        db.bag(bikes),
        ["Bicycles|(p1 + p3) *M p", "Kids|p3 - p", "Sport|p1 - p"]
    );
}
