//! Tracking gives no role more than it has on the tables, and takes nothing from it.

mod constants;
mod foreign_code;
mod forging;
mod installing;
mod reading;
mod writing;

use upprov_tests::{Db, Session};

/// A role, and a connection of its own.
struct User {
    name: String,
    session: Session,
}

impl User {
    /// `$user` in `grants` stands for the new role.
    fn new(db: &Db, grants: &str) -> Self {
        let name = db.role("user");
        db.run(&grants.replace("$user", &name));
        let session = db.connect_as(&name);
        Self { name, session }
    }
}

impl std::ops::Deref for User {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

/// Table `t`, which a superuser owns and tracks. Without `p`, its first row has `k = 1`.
fn tracked() -> Db {
    let db = Db::new();
    db.run(
        "CREATE TABLE t (id int PRIMARY KEY, k int, note text);
         INSERT INTO t VALUES (1, 1, 'a'), (2, 2, 'b'); SELECT prov_track('t')",
    );
    db.labelled("p", "UPDATE t SET k = 0 WHERE id = 1");
    db
}
