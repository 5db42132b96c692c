//! History commits and rolls back with the work that it describes.

mod rollback;
mod two_phase;

const ACCOUNTS: &str = "CREATE TABLE t (id int PRIMARY KEY, v int CHECK (v < 1000000));
    INSERT INTO t VALUES (1, 10), (2, 20), (3, 30);";
const WRITES: [&str; 6] = [
    "INSERT INTO t VALUES (4, 40)",
    "UPDATE t SET v = v + 1",
    "UPDATE t SET v = 5 WHERE v = 77",
    "COPY t (id, v) FROM PROGRAM 'echo 5,50' (FORMAT csv)",
    "DELETE FROM t WHERE id = 2",
    "TRUNCATE t",
];
