//! Schema changes between the writes. Each leaves a table with numbers in `id`, `k` and `v`.

use crate::differential::family::Idiom;

const MIGRATED: Idiom = Idiom {
    tables: &["m@"; 18],
    refill: "DELETE FROM m@ WHERE id > 2 OR id IN (SELECT id FROM m@ GROUP BY id HAVING count(*) > 2);
        INSERT INTO m@ (id, k, v) VALUES (1, {cells}), (2, {cells}), {row}, {row} ON CONFLICT DO NOTHING",
    commands: &["{plain}", "UPDATE m@ SET v = {lookup} WHERE {where}"],
    accidents: &["UPDATE m@ SET {set}", "DELETE FROM m@ WHERE {where}"],
    ..Idiom::NONE
};

/// Any table can have these. No replay draws what the rows drew, so that is only kept unique.
macro_rules! with_columns {
    ($($more:expr),* $(,)?) => {
        &[
            "ALTER TABLE m@ ALTER {k|v} TYPE {int|bigint|smallint|numeric}",
            "ALTER TABLE m@ ALTER v TYPE {int|bigint} USING {(v + 1) % 4|coalesce(v, k - 1)|v / 2}",
            "ALTER TABLE m@ ALTER k TYPE text; ALTER TABLE m@ ALTER k TYPE int USING k::int",
            "ALTER TABLE m@ DROP v, ADD v int {DEFAULT {v}|}",
            "ALTER TABLE m@ ADD g int GENERATED ALWAYS AS ((k + v) % 4) STORED;
             ALTER TABLE m@ ALTER g DROP EXPRESSION; ALTER TABLE m@ DROP v; ALTER TABLE m@ RENAME g TO v",
            "ALTER TABLE m@ RENAME k TO z; ALTER TABLE m@ RENAME v TO k; ALTER TABLE m@ RENAME z TO v",
            "ALTER TABLE m@ DROP IF EXISTS n; ALTER TABLE m@ ADD n {int DEFAULT 7|serial|uuid DEFAULT gen_random_uuid()}",
            $($more),*
        ]
    };
}

const RETYPED_KEY: &str = "ALTER TABLE m@ ALTER id TYPE {int|bigint|numeric} {USING id % 5 + 1|}";
const REWRITE: &str = "CREATE INDEX o ON m@ ({k|v|id DESC}); CLUSTER m@ USING o; DROP INDEX o";
const IDENTITY: &str =
    "ALTER TABLE m@ DROP IF EXISTS n; ALTER TABLE m@ ADD n int GENERATED ALWAYS AS IDENTITY UNIQUE";

pub const MIGRATIONS: &[Idiom] = &[
    Idiom {
        setup: "CREATE TABLE m@ (id int PRIMARY KEY, k int, v int)",
        migrations: with_columns![
            RETYPED_KEY,
            RETYPED_KEY,
            REWRITE,
            IDENTITY,
            "ALTER TABLE m@ DROP CONSTRAINT IF EXISTS m@_pkey, ALTER k DROP NOT NULL, ALTER v DROP NOT NULL",
            "ALTER TABLE m@ DROP CONSTRAINT IF EXISTS m@_pkey, ADD CONSTRAINT m@_pkey PRIMARY KEY (id)",
            "ALTER TABLE m@ DROP CONSTRAINT IF EXISTS m@_pkey, DROP IF EXISTS n;
             ALTER TABLE m@ ADD n serial CONSTRAINT m@_pkey PRIMARY KEY",
        ],
        ..MIGRATED
    },
    Idiom {
        setup: "CREATE TABLE m@ (id int, k int, v int)",
        migrations: with_columns![RETYPED_KEY, REWRITE, REWRITE, IDENTITY],
        ..MIGRATED
    },
    Idiom {
        setup: "CREATE TABLE m@ (id int {PRIMARY KEY|}, k int, v int) PARTITION BY RANGE (id);
            CREATE TABLE m@_low PARTITION OF m@ FOR VALUES FROM (0) TO (3);
            CREATE TABLE m@_high PARTITION OF m@ FOR VALUES FROM (3) TO (9)",
        migrations: with_columns![
            "DROP TABLE m@_low; CREATE TABLE m@_low PARTITION OF m@ FOR VALUES FROM (0) TO (3)",
            "DROP TABLE m@_high; CREATE TABLE m@_high PARTITION OF m@ FOR VALUES FROM (3) TO (9)",
            "ALTER TABLE m@ DETACH PARTITION m@_low;
             ALTER TABLE m@ ATTACH PARTITION m@_low FOR VALUES FROM (0) TO (3)",
            "DROP TABLE m@_low; CREATE TABLE m@_low (LIKE m@ INCLUDING DEFAULTS);
             INSERT INTO m@_low (id, k, v) VALUES (1, {cells}), (2, {cells});
             ALTER TABLE m@ ATTACH PARTITION m@_low FOR VALUES FROM (0) TO (3)",
            "CREATE INDEX o ON m@_low (k); CLUSTER m@_low USING o; DROP INDEX o",
        ],
        ..MIGRATED
    },
    Idiom {
        setup: "CREATE TYPE e@ AS ENUM ('a', 'b', 'c');
            CREATE TABLE m@ (id int {PRIMARY KEY|}, k int, v int, e e@ DEFAULT 'a',
                g int GENERATED ALWAYS AS ((k + v) % 4) STORED)",
        commands: &[
            "UPDATE m@ SET e = '{a|b|c}' WHERE {where}",
            "UPDATE m@ SET v = ascii(e::text) % 4 WHERE {where}",
            "UPDATE m@ SET {set} WHERE {e = '{a|b}'|g {op} {v}}",
            "UPDATE m@ SET v = g WHERE {where}",
        ],
        accidents: &["UPDATE m@ SET {set}", "UPDATE m@ SET e = '{b|c}'"],
        migrations: &[
            "ALTER TYPE e@ RENAME VALUE 'a' TO 'z'; ALTER TYPE e@ RENAME VALUE 'b' TO 'a';
             ALTER TYPE e@ RENAME VALUE 'z' TO 'b'",
            "ALTER TABLE m@ ALTER e DROP DEFAULT, ALTER e TYPE text;
             ALTER TABLE m@ ALTER e TYPE e@ USING e::e@, ALTER e SET DEFAULT 'a'",
            "ALTER TABLE m@ DROP g, ADD g int GENERATED ALWAYS AS ({k|id} * v % 4) STORED",
            REWRITE,
        ],
        ..MIGRATED
    },
];
