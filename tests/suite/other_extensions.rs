//! upprov works beside other extensions.

use upprov_tests::{Cluster, shop};

#[test]
fn hooks_chain_beside_pg_stat_statements_and_auto_explain() {
    for (preloaded, loaded_last) in [
        ("pg_stat_statements, auto_explain", ""),
        ("upprov, pg_stat_statements, auto_explain", ""),
        ("pg_stat_statements", "LOAD 'upprov'; LOAD 'auto_explain'"),
    ] {
        let cluster = Cluster::options()
            .setting("shared_preload_libraries", preloaded)
            .setting("pg_stat_statements.track", "all")
            .setting("pg_stat_statements.track_planning", "on")
            .setting("auto_explain.log_min_duration", "0")
            .setting("auto_explain.log_analyze", "on")
            .setting("auto_explain.log_triggers", "on")
            .setting("auto_explain.log_nested_statements", "on")
            .start();
        cluster
            .create_database("shop")
            .run("CREATE EXTENSION pg_stat_statements");
        let session = cluster.connect("shop");
        session.run(loaded_last);
        shop::create(&session);

        let counted = "SELECT plans, calls, rows FROM pg_stat_statements
                       WHERE query LIKE 'UPDATE visits SET day%'";
        assert_eq!(session.rows(counted), ["1|1|2"], "{preloaded}");
        let utility = "SELECT calls FROM pg_stat_statements
                       WHERE query LIKE 'ALTER TABLE visits RENAME%'";
        assert_eq!(session.rows(utility), ["1"], "{preloaded}");
        assert!(cluster.log().contains("Delete on visits"), "{preloaded}");
        shop::assert_exact(&session);
    }
}
