//! ActiveRecord's migrations, and its dump and load of `schema.rb`.

use crate::trial::assert_same_and_undoable;
use upprov_tests::{Db, output_of};

const EXTENSION: &str = "  enable_extension \"upprov\"\n";

fn blog(db: &Db, steps: &[&str]) -> String {
    let mut ruby = db.command("ruby");
    output_of(ruby.args(["-e", include_str!("blog.rb")]).args(steps))
}

#[test]
fn schema_dump_load_and_migration() {
    let tracked = assert_same_and_undoable(|site| {
        // Loading drops the tables, and creates them anew.
        let mut printed = blog(site, &["create", "dump", "load", "dump", "seed"]);
        site.mistake(
            "UPDATE posts SET likes = 0, title = 'oops'; DELETE FROM posts WHERE id = 2;
             DELETE FROM posts_users",
        );
        printed += &blog(site, &["migrate", "write", "dump"]);
        assert_eq!(printed.matches("create_table \"posts\"").count(), 3);
        printed.replace(EXTENSION, "")
    });

    // The dump brings the extension to a new database, and tracks nothing there.
    let fresh = Db::bare("");
    let schema = blog(&tracked, &["dump"]);
    assert!(schema.contains(EXTENSION), "{schema}");
    let file = |db: &Db| db.cluster().directory().join(format!("{}.rb", db.name()));
    std::fs::copy(file(&tracked), file(&fresh)).unwrap();
    assert_eq!(blog(&fresh, &["load", "dump"]), schema);
    assert_eq!(fresh.value("SELECT count(*) FROM prov_tables"), "0");
}
