//! `pg_upgrade` keeps every answer.

use upprov_tests::shop::{self, Answers};
use upprov_tests::{Cluster, output_of};

/// Upgrades from the server in `UPPROV_OLD_PG_BIN`, or else between two of the same version.
#[test]
fn pg_upgrade_keeps_every_answer() {
    // Both clusters must agree on checksums, and the default differs between versions.
    let options = || Cluster::options().initdb_argument("--data-checksums");
    let old = match std::env::var_os("UPPROV_OLD_PG_BIN") {
        Some(bin) => options().bin(bin).start(),
        None => options().start(),
    };
    let session = old.create_database("shop");
    shop::create(&session);
    let before = Answers::of(&session);
    old.stop();

    let new = options().init();
    output_of(
        new.server_command("pg_upgrade")
            .env_remove("PGHOST")
            .arg("--no-sync")
            .arg("--socketdir")
            .arg(new.directory())
            .arg("--old-bindir")
            .arg(old.bin())
            .arg("--new-bindir")
            .arg(new.bin())
            .arg("--old-datadir")
            .arg(old.data_directory())
            .arg("--new-datadir")
            .arg(new.data_directory()),
    );
    new.start();

    let upgraded = new.connect("shop");
    before.assert_same_in(&upgraded);
    shop::assert_tracking_goes_on(&upgraded);
}
