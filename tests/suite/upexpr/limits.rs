//! Deep and heavily shared expressions work, and one that is too large is refused.

use upprov_tests::Db;

#[test]
fn a_chain_of_100_000_operators_needs_no_deep_stack() {
    let db = Db::new();
    db.run("SET max_stack_depth = '200kB'");
    let chains = [
        "'a' || string_agg(' - p' || i, '' ORDER BY i)",
        "'a' || string_agg(' - (p' || i, '' ORDER BY i) || repeat(')', 100000)",
    ];
    for chain in chains {
        db.run(&format!(
            "DROP TABLE IF EXISTS t;
             CREATE TABLE t AS SELECT ({chain})::upexpr AS e FROM generate_series(1, 100000) i"
        ));
        let facts = "SELECT prov_size(e), cardinality(prov_variables(e)), e::text::upexpr = e,
                            e < prov_delete(e, 'z') OR e > prov_delete(e, 'z'),
                            prov_normalize(e) = e, length(prov_dot(e)) > 200001 FROM t";
        assert_eq!(db.value(facts), "200001|100001|t|t|t|t");
        let values =
            "SELECT prov_eval(e, prov_without(VARIADIC array_remove(prov_variables(e), 'a'))),
                             prov_eval(e, prov_without('a')) FROM t";
        assert_eq!(db.value(values), "t|f");
    }
}

#[test]
fn a_shared_expression_with_a_tree_of_2_to_the_60_nodes_stays_small() {
    let facts = "
        WITH RECURSIVE doubled (level, e) AS (
          SELECT 0, 'a'::upexpr
          UNION ALL
          SELECT level + 1, prov_modify(prov_delete(e, prov_var('d' || level)), e, prov_var('m' || level))
          FROM doubled WHERE level < 60)
        SELECT prov_size(e) > 2::numeric ^ 60, length(e::text) < 10000, e::text::upexpr = e,
               prov_normalize(e) = e, cardinality(prov_variables(e)), length(prov_dot(e)) < 100000,
               prov_eval(e, prov_without('m7', 'd7')), prov_eval(e, prov_without('m7'))
        FROM doubled WHERE level = 60";
    assert_eq!(Db::new().value(facts), "t|t|t|t|121|t|t|f");
}

#[test]
fn an_expression_past_the_size_limit_is_refused() {
    let error = Db::new().fails("SELECT ('a' || repeat(' - p', 2100000))::upexpr", "54000");
    assert!(
        error.mentions("2000000") || error.mentions("2,000,000"),
        "{error:#?}"
    );
}
