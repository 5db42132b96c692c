//! Deletion propagation, transaction abortion, access control and certification.

use rand::Rng;
use serde_json::json;
use std::collections::BTreeMap;
use upprov_tests::Tracking;
use upprov_tests::cases::check_each;
use upprov_tests::examples::paper_example;
use upprov_tests::history::{History, Layout, TABLES, Valuation, World};
use upprov_tests::{Db, literal, seeds};

const COUNTRIES: [&str; 4] = ["DE", "FR", "IL", "US"];

/// Each case is an expression, a valuation and the value of `call` with them as `$1` and `$2`.
fn check_cases(call: &str, cases: &[(&str, &str, &str)]) {
    let db = Db::new();
    check_each(cases, |(e, valuation, value)| {
        let call = call
            .replace("$1", &literal(e))
            .replace("$2", &literal(valuation));
        assert_eq!(db.value(&format!("SELECT {call}")), *value, "{call}");
    });
}

#[test]
fn booleans() {
    check_cases(
        "prov_eval($1, $2)",
        &[
            ("0", "{}", "f"),
            ("a", r#"{"unrelated": false}"#, "t"),
            ("a - p", "{}", "f"),
            ("a - p", r#"{"p": false}"#, "t"),
            ("a +I p", r#"{"a": false}"#, "t"),
            ("a +I p", r#"{"a": false, "p": false}"#, "f"),
            ("a +M ((b + c) *M p)", r#"{"a": false, "b": false}"#, "t"),
            ("a +M ((b + c) *M p)", r#"{"a": false, "p": false}"#, "f"),
            ("a", r#"{"A": false}"#, "t"),
        ],
    );
}

#[test]
fn sets() {
    check_cases(
        "prov_eval_set($1, $2, '{US,DE,FR}')",
        &[
            ("0", "{}", "{}"),
            ("a", "{}", "{DE,FR,US}"),
            ("a - p", r#"{"p": ["FR"]}"#, "{DE,US}"),
            ("a +I p", r#"{"a": ["US", "US"], "p": ["DE"]}"#, "{DE,US}"),
            (
                "(a + b) *M p",
                r#"{"a": [], "b": ["US", "FR"], "p": ["DE", "FR"]}"#,
                "{FR}",
            ),
        ],
    );
}

#[test]
fn the_universe_may_change_from_row_to_row() {
    let db = Db::new();
    let sql = r#"SELECT prov_eval_set('a - p', '{"p": ["DE"]}', universe::text[])
                 FROM (VALUES ('{DE,FR}'), ('{DE,FR}'), ('{DE,US}'), ('{DE}')) AS v(universe)"#;
    assert_eq!(db.rows(sql), ["{FR}", "{FR}", "{US}", "{}"]);
    db.fails("SELECT prov_eval_set('a', '{}', '{DE,NULL}')", "22004");
}

#[test]
fn trust() {
    check_cases(
        "prov_eval_trust($1, $2, 0.5)",
        &[
            ("a", "{}", "t"),
            ("a", r#"{"a": 0.5}"#, "f"),
            ("a", r#"{"a": 0.51}"#, "t"),
            ("a - p", r#"{"a": true, "p": 0.2}"#, "t"),
            ("a *M p", r#"{"a": 0.9, "p": false}"#, "f"),
        ],
    );
    let at_the_top = [
        ("a", "{}", "t"),
        ("a", r#"{"a": true}"#, "t"),
        ("a", r#"{"a": 1}"#, "f"),
    ];
    check_cases("prov_eval_trust($1, $2, 1)", &at_the_top);
}

#[test]
fn a_valuation_from_a_spreadsheet_means_what_the_clean_one_does() {
    let db = paper_example();
    let asked = |value: &str| {
        format!(
            r#"SELECT * FROM prov_what_if(NULL::products, '{{"p": {value}}}');
               SELECT price, prov_eval(prov, '{{"p": {value}}}') FROM products"#
        )
    };
    let spellings = [
        (
            "false",
            [r#""false""#, r#""f""#, r#""FALSE""#, "0", r#""0""#],
        ),
        ("true", [r#""true""#, r#""t""#, r#"" True ""#, "1", "1.0"]),
    ];
    for (clean, others) in spellings {
        for other in others {
            assert_eq!(db.bag(&asked(other)), db.bag(&asked(clean)), "{other}");
        }
    }
    let scores = r#"'{"a": "0.7", "b": "0.2", "c": "false"}'"#;
    let trusted = format!(
        "SELECT prov_eval_trust('(a - b) - c', {scores}, 0.5),
                prov_eval('(a - b) - c', prov_trusted({scores}, 0.5))"
    );
    assert_eq!(db.value(&trusted), "t|t");
}

#[test]
fn one_query_may_use_a_new_valuation_for_each_row() {
    let verdicts = "SELECT off, count(*) FILTER (WHERE prov_eval(prov, prov_without(off)))
                    FROM products, unnest('{p,p4,q,nobody}'::text[]) off GROUP BY 1";
    let db = paper_example();
    assert_eq!(db.bag(verdicts), ["nobody|4", "p4|3", "p|2", "q|3"]);
}

/// Tries `check` on random histories, every other one with undos. It gets the names to give values
/// to, and the ways to write a row's annotation that know those names.
fn on_random_histories(check: impl Fn(&mut History, &[String], &[&str])) {
    for seed in seeds(8) {
        let mut history = History::tracked(seed, Layout::Heap, Tracking::WithColumn);
        for step in 0..10 {
            if seed % 2 == 1 && step % 4 == 3 {
                history.undo();
            } else {
                history.write();
            }
        }
        let (names, variables) = (history.names(), history.variables());
        check(&mut history, &names, &["prov"]);
        check(&mut history, &variables, &["prov", "prov_expand(prov)"]);
        assert_eq!(history.db.warnings(), []);
    }
}

fn check_view(history: &History, valuation: &str, world: &World) {
    for table in TABLES {
        let view = format!("SELECT a, b, c FROM prov_what_if(NULL::{table}, {valuation})");
        history.expect(&view, &world.bag(table));
    }
}

#[test]
fn a_countrys_view_equals_a_replay_of_what_it_admits() {
    on_random_histories(|history, names, annotations| {
        let mut admitted: BTreeMap<&String, Vec<&str>> = BTreeMap::new();
        for name in names {
            let mut countries = COUNTRIES.to_vec();
            countries.retain(|_| history.generator.chance(60));
            if history.generator.chance(40) {
                admitted.insert(name, countries);
            }
        }
        let json = literal(&json!(admitted).to_string());
        let worlds = COUNTRIES.map(|country| {
            let barred = admitted.iter().filter(|(_, set)| !set.contains(&country));
            let world = history.world(&Valuation::without(barred.map(|(&name, _)| name.clone())));
            check_view(
                history,
                &format!("prov_visible_to({json}, '{country}')"),
                &world,
            );
            (country, world)
        });
        let seen_by = |id: &str, values: &str| {
            let seeing = worlds.iter().filter(|(_, world)| world.holds(id, values));
            seeing
                .map(|(country, _)| *country)
                .collect::<Vec<_>>()
                .join(",")
        };
        let today = history.today();
        for table in TABLES {
            for e in annotations {
                let set = format!("prov_eval_set({e}, {json}, '{{US,IL,FR,DE}}')");
                let sql = format!("SELECT a, b, c, array_to_string({set}, ',') FROM {table}");
                history.expect(&sql, &today.bag_with(table, seen_by));
            }
        }
    });
}

#[test]
fn a_trust_levels_view_equals_a_replay_of_what_it_admits() {
    on_random_histories(|history, names, annotations| {
        let mut score = |name| {
            (
                name,
                f64::from(history.generator.rng.random_range(0..=10)) / 10.0,
            )
        };
        let scores: BTreeMap<&String, f64> = names.iter().step_by(2).map(&mut score).collect();
        let json = literal(&json!(scores).to_string());
        let today = history.today();
        for level in [0.0, 0.3, 0.7] {
            let distrusted = scores.iter().filter(|&(_, &score)| score <= level);
            let world = history.world(&Valuation::without(
                distrusted.map(|(&name, _)| name.clone()),
            ));
            check_view(history, &format!("prov_trusted({json}, {level})"), &world);
            for table in TABLES {
                for e in annotations {
                    let sql = format!(
                        "SELECT a, b, c, prov_eval_trust({e}, {json}, {level}) FROM {table}"
                    );
                    history.expect(&sql, &today.verdicts(table, &world));
                }
            }
        }
    });
}

#[test]
fn an_own_structure_of_bits_evaluates_three_worlds_at_once() {
    on_random_histories(|history, names, annotations| {
        let valuations = [(); 3].map(|()| history.valuation_over(names));
        let bits = |is_on: &dyn Fn(usize) -> bool| -> u32 {
            (0..3).filter(|&bit| is_on(bit)).map(|bit| 1 << bit).sum()
        };
        let mask = |name| {
            (
                name,
                bits(&|bit| !valuations[bit].switches_off(name)).to_string(),
            )
        };
        let mut masks: BTreeMap<&str, String> =
            names.iter().map(String::as_str).map(mask).collect();
        masks.retain(|_, mask| mask != "7");
        let json = literal(&json!(masks).to_string());
        let worlds = valuations
            .each_ref()
            .map(|valuation| history.world(valuation));
        let held = |id: &str, values: &str| bits(&|bit| worlds[bit].holds(id, values)).to_string();
        history
            .db
            .run("CREATE OR REPLACE FUNCTION clear(a int, b int) RETURNS int RETURN a & ~b");
        for table in TABLES {
            for e in annotations {
                let sql = format!(
                    "SELECT a, b, c, prov_eval_in({e}, {json}, 0, 7, 'int4or(int, int)',
                                                  'int4and(int, int)', 'clear(int, int)')
                     FROM {table}"
                );
                history.expect(&sql, &history.today().bag_with(table, held));
            }
        }
    });
}
