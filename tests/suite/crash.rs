//! Crashes under load and a full disk leave history sound.

use rand::Rng;
use upprov_tests::pgbench::{assert_only_its_transfer_goes, track_tables};
use upprov_tests::{Background, Cluster, assert_sound, output_of, seeded};

#[test]
fn twenty_kills_under_pgbench() {
    let cluster = Cluster::options().start();
    cluster.tool("pgbench", &["--initialize", "--quiet"]);
    let mut session = cluster.connect("postgres");
    session.run("CREATE EXTENSION upprov");
    track_tables(&session);

    let mut rng = seeded(1);
    let transfers = "SELECT count(*) FROM pgbench_history";
    for round in 0..20 {
        let mode = ["simple", "extended", "prepared"][round % 3];
        let arguments = [
            "--no-vacuum",
            "--client=3",
            "--time=600",
            "--protocol",
            mode,
        ];
        let earlier = session.value(transfers);
        let _load = Background::spawn(cluster.command("pgbench").args(arguments));
        if rng.random_bool(0.3) {
            session.run("CHECKPOINT");
        }
        let more = rng.random_range(20..200);
        session.wait_for(&format!("SELECT ({transfers}) > {earlier} + {more}"));
        cluster.kill();
        cluster.start();

        session = cluster.connect("postgres");
        assert_sound(&session);
        let names = session.rows("SELECT name FROM prov_transactions ORDER BY committed_at");
        assert_eq!(names.len().to_string(), session.value(transfers));
        for index in [rng.random_range(0..names.len()), names.len() - 1] {
            assert_only_its_transfer_goes(&session, &names[index]);
        }
        assert_eq!(session.warnings(), []);
    }
}

/// A limit on one backend's file size stands in for a full disk, and needs no privileges.
#[test]
fn a_full_disk_fails_the_statement() {
    // WAL segments must fit under the limit: PostgreSQL panics when it cannot write those.
    let cluster = Cluster::options()
        .initdb_argument("--wal-segsize=1")
        .start();
    let session = cluster.create_database("app");
    session.run("CREATE TABLE t (n, filler) AS VALUES (0, ''); SELECT prov_track('t')");
    let limit_files = |bytes: &str| {
        let limit = [
            format!("--pid={}", session.backend_pid()),
            format!("--fsize={bytes}:"),
        ];
        output_of(cluster.server_command("prlimit").args(limit));
    };

    // The table's one row is updated in place, so that it is history that fills the disk.
    let mut rng = seeded(2);
    let mut write = || {
        let filler: String = (0..900).map(|_| rng.random_range('a'..='z')).collect();
        session.try_run(&format!("UPDATE t SET n = n + 1, filler = '{filler}'"))
    };
    limit_files("1572864");
    let (written, error) = (0..100_000)
        .find_map(|written| Some((written, write().err()?)))
        .expect("the disk fills");
    assert!(
        error.message.starts_with("could not extend file"),
        "{error:#?}"
    );
    assert!(!error.mentions(&session.value("SELECT pg_relation_filepath('t')")));

    limit_files("unlimited");
    assert_eq!(write(), Ok(1));
    let counts = "SELECT n, (SELECT count(*) FROM prov_transactions) FROM t";
    assert_eq!(session.value(counts), format!("{0}|{0}", written + 1));
    let without_the_first = "SELECT n FROM prov_what_if(NULL::t, prov_without(
        (SELECT name FROM prov_transactions ORDER BY committed_at LIMIT 1)))";
    assert_eq!(session.value(without_the_first), written.to_string());
    assert_sound(&session);
}
