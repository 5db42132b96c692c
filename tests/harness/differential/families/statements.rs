//! Single statements that run no user code.

use crate::differential::family::Idiom;

pub const PLAIN: &[Idiom] = &[
    Idiom::NONE,
    Idiom::new(
        "",
        &[
            "INSERT INTO log VALUES {row}, {row}, {row}",
            "INSERT INTO log SELECT i, {k}, {v} FROM generate_series(1, 2) i",
            "UPDATE t SET (k, v) = (v + 1, k - 1) WHERE {where} RETURNING id, v",
            "UPDATE {t|l} SET v = 3 / v WHERE {where}",
            "UPDATE {t|l} SET v = DEFAULT WHERE {where}",
            "DELETE FROM {t|l} WHERE {where} RETURNING k",
        ],
    ),
    Idiom {
        setup: "CREATE TABLE checked@ (id int PRIMARY KEY, k int NOT NULL, v int CHECK (v < 3))",
        tables: &["checked@", "checked@", "checked@"],
        refill: "INSERT INTO checked@ VALUES ({id}, {k}, 0), ({id}, {k}, 1) ON CONFLICT DO NOTHING",
        ..Idiom::NONE
    },
];

pub const SUBQUERIES: &[Idiom] = &[Idiom::new(
    "",
    &[
        "UPDATE t SET v = {lookup} WHERE {where}",
        "UPDATE t SET v = (SELECT v FROM l WHERE l.id = t.k) WHERE {where}",
        "UPDATE t SET v = (SELECT {max|min}(v) FROM t x WHERE x.k = t.k) WHERE {where}",
        "UPDATE t SET {set} WHERE k {|NOT} IN (SELECT {id|k} FROM {l|log} WHERE {where})",
        "UPDATE t SET {set} WHERE {lookup} {op} {v}",
        "UPDATE t SET {set} WHERE id = (SELECT id FROM t WHERE {where} ORDER BY v, id LIMIT 1 {|FOR UPDATE})",
        "UPDATE t SET v = CASE WHEN k = {k} THEN {lookup} ELSE v END",
        "UPDATE l SET v = (SELECT count(*) % 4 FROM t WHERE t.k = l.id)",
        "DELETE FROM t WHERE {|NOT} EXISTS (SELECT FROM l WHERE l.id = t.k AND {where})",
        "DELETE FROM t WHERE v {op} {ANY|ALL} (SELECT v FROM {l|log} WHERE {where})",
        "DELETE FROM log WHERE id = {id} AND {|NOT} EXISTS (SELECT FROM t WHERE {where})",
        "INSERT INTO {t|log} VALUES ({id}, {k}, {lookup})",
    ],
)];

pub const JOINS: &[Idiom] = &[Idiom::new(
    "",
    &[
        "UPDATE t SET v = l.v FROM l WHERE l.id = t.{k|id} {|AND l.v {op} {v}|AND t.v {op} l.v}",
        "UPDATE t SET v = x.v FROM t x WHERE x.id = t.k",
        "UPDATE t SET v = x.v FROM (VALUES (1, {v}), (2, {v}), (4, {v})) x (k, v) WHERE x.k = t.k",
        "UPDATE l SET v = x.n FROM (SELECT k, count(*) % 4 AS n FROM t GROUP BY k) x WHERE x.k = l.id",
        "UPDATE t SET v = coalesce(l.v, {v}) FROM t x LEFT JOIN l ON l.id = x.k WHERE x.id = t.id",
        "UPDATE t SET v = {v}
         FROM (SELECT id FROM l WHERE {current_user = 'nobody'|false|{where}}) a FULL JOIN l b ON a.id = b.id
         WHERE t.{id|k} = coalesce(a.id, b.id)",
        "UPDATE t SET k = {k}
         FROM (SELECT id FROM l WHERE current_user = 'nobody') a RIGHT JOIN l b ON a.id = b.id
         WHERE t.id = b.id AND a.id IS NULL",
        "UPDATE t SET v = y.v
         FROM t x, LATERAL (SELECT v FROM l WHERE l.k = x.k ORDER BY id LIMIT 1) y WHERE x.id = t.id",
        "DELETE FROM t USING l WHERE l.id = t.k AND l.v {op} {v}",
        "DELETE FROM log USING t LEFT JOIN l ON l.id = t.k WHERE log.id = t.id AND l.id IS NULL",
    ],
),
// Row assignment.
Idiom::new("", &[
        "UPDATE t SET (v) = (SELECT v FROM l WHERE l.id = t.k) WHERE {true|{where}}",
        "UPDATE t SET (k, v) = (SELECT {k|t.k}, v FROM l WHERE l.id = t.{k|v}) WHERE {where}",
        "UPDATE t SET (k, v) = (SELECT t.v + 1, t.k - 1) WHERE {where}",
]).after(&["UPDATE t SET k = {k}"])];

pub const INSERT_SELECT: &[Idiom] = &[Idiom::new(
    "",
    &[
        "INSERT INTO log SELECT id, k, v FROM {t|l} WHERE {where}",
        "INSERT INTO log SELECT {id}, count(*), max(v) FROM {t|l|log} WHERE {where}",
        "INSERT INTO log SELECT t.id, t.k, l.v FROM t {|LEFT} JOIN l ON l.id = t.k",
        "INSERT INTO log SELECT id, k, v FROM t {EXCEPT|INTERSECT|UNION} SELECT id, k, v FROM l",
        "INSERT INTO log SELECT id, rank() OVER (ORDER BY v), {v} FROM t ORDER BY k, id LIMIT 2",
        "INSERT INTO log SELECT {id}, {k}, {v} FROM t WHERE {where}",
        "INSERT INTO t SELECT {ID}, {k}, {v} WHERE NOT EXISTS (SELECT FROM t WHERE id = {ID})",
        "INSERT INTO t SELECT id, k, v FROM l WHERE {where} AND id NOT IN (SELECT id FROM t)",
        "WITH RECURSIVE up AS (SELECT id, k, v FROM t WHERE id = {id}
             UNION SELECT t.id, t.k, t.v FROM t JOIN up ON t.id = up.k)
         INSERT INTO log TABLE up",
    ],
)];

/// Shifting a unique `k` in several rows would fail or not by their order, so `{plain}` will not do.
const WRITE_U: &str = "{UPDATE u@ SET {k = {k}|v = {v}|v = (v + 1) % 4|id = {id}} WHERE {where}|
    UPDATE u@ SET k = k % 4 + 1 WHERE k = {k}|INSERT INTO u@ VALUES {row}|DELETE FROM u@ WHERE {where}}";

pub const UPSERTS: &[Idiom] = &[
    Idiom::new(
        "",
        &[
            "INSERT INTO t VALUES {row} ON CONFLICT {|(id)} DO NOTHING",
            "INSERT INTO t VALUES {row} ON CONFLICT (id) DO UPDATE SET v = excluded.v",
            "INSERT INTO t VALUES {row} ON CONFLICT (id) DO UPDATE SET v = (t.{k|v} + excluded.v) % 4",
            "INSERT INTO t VALUES {row} ON CONFLICT (id) DO UPDATE SET k = {k} WHERE t.v {op} {excluded.v|{v}}",
            "INSERT INTO t VALUES {row} ON CONFLICT (id) DO UPDATE SET v = {lookup}",
            "INSERT INTO l VALUES (1, {cells}), (3, {cells}) ON CONFLICT ON CONSTRAINT l_pkey
             DO UPDATE SET (k, v) = (excluded.k, l.k - 1)",
            "INSERT INTO t SELECT id, k, v FROM l WHERE {where}
             ON CONFLICT (id) DO {NOTHING|UPDATE SET v = excluded.v}",
        ],
    ),
    Idiom {
        setup: "CREATE TABLE u@ (id int, k int UNIQUE NULLS NOT DISTINCT, v int)",
        refill: "DELETE FROM u@; INSERT INTO u@ VALUES ({id}, {k}, {v})",
        commands: &[
            "INSERT INTO u@ VALUES ({id}, {NULL|NULL|{k}}, {v}) ON CONFLICT {|(k)} DO NOTHING",
            "INSERT INTO u@ VALUES ({id}, {NULL|NULL|{k}}, {v}) ON CONFLICT (k) DO UPDATE SET v = excluded.v",
            WRITE_U,
        ],
        accidents: &[
            WRITE_U,
            "INSERT INTO u@ VALUES ({id}, NULL, {v})",
            "INSERT INTO u@ VALUES ({id}, NULL, {v})",
        ],
        ..Idiom::NONE
    },
    Idiom {
        setup: "CREATE TABLE u@ (id int PRIMARY KEY, k int UNIQUE, v int)",
        refill: "INSERT INTO u@ VALUES {row} ON CONFLICT DO NOTHING",
        commands: &[
            "INSERT INTO u@ VALUES {row} ON CONFLICT DO NOTHING",
            "INSERT INTO u@ VALUES {row} ON CONFLICT ({id|k}) DO UPDATE SET v = excluded.v",
            WRITE_U,
        ],
        accidents: &[WRITE_U, WRITE_U],
        ..Idiom::NONE
    },
];

pub const MERGE: &[Idiom] = &[Idiom::new(
    "",
    &[
        "MERGE INTO t USING l ON t.id = l.id
         WHEN MATCHED {|AND t.v {op} l.v} THEN UPDATE SET v = l.v
         WHEN NOT MATCHED THEN INSERT (id, k, v) VALUES (l.id, l.k, l.v)",
        "MERGE INTO t USING (VALUES ({id}, {k}, {v})) s (id, k, v) ON t.id = s.id
         WHEN MATCHED AND t.v = {v} THEN {DELETE|DO NOTHING}
         WHEN MATCHED THEN UPDATE SET v = (t.v + s.v) % 4
         WHEN NOT MATCHED THEN INSERT (id, k, v) VALUES (s.id, s.k, s.v)",
        "MERGE INTO t USING l ON t.k = l.id
         WHEN MATCHED AND l.v {op} {v} THEN {DELETE|UPDATE SET v = l.k - 1}",
        "MERGE INTO t USING (SELECT {k} AS k) s ON t.k = s.k WHEN MATCHED THEN UPDATE SET v = {{v}|{lookup}}",
        "MERGE INTO log USING t ON log.id = t.id AND log.v = t.v
         WHEN NOT MATCHED THEN INSERT (id, k, v) VALUES (t.id, t.k, t.v)",
        "MERGE INTO log USING (SELECT {k} AS k) s ON log.k = s.k
         WHEN NOT MATCHED THEN INSERT (id, k, v) VALUES ({id}, s.k, {v})",
        "MERGE INTO l USING (SELECT k, max(v) AS v FROM t WHERE k > 0 GROUP BY k) s ON l.id = s.k
         WHEN MATCHED THEN UPDATE SET v = s.v WHEN NOT MATCHED THEN DO NOTHING",
    ],
)];

pub const WRITING_CTES: &[Idiom] = &[Idiom::new(
    "",
    &[
        "WITH u AS (UPDATE t SET v = {V} WHERE id = {ID} RETURNING 1)
         INSERT INTO t SELECT {ID}, {k}, {V} WHERE NOT EXISTS (SELECT FROM u)",
        "WITH a AS (UPDATE t SET {set} WHERE id <= {K}) UPDATE t SET {set} WHERE id > {K}",
        "WITH a AS (UPDATE t SET k = {k} WHERE id = {K}) UPDATE t SET v = {v} WHERE id = {K} + 1",
        "WITH a AS (DELETE FROM t WHERE id = {K}) UPDATE t SET {set} WHERE id > {K}",
        "WITH d AS (DELETE FROM {t|l} WHERE {where} RETURNING id, k, v) INSERT INTO log TABLE d",
        "WITH u AS (UPDATE {t|l} SET {set} WHERE {where} RETURNING v)
         INSERT INTO log SELECT {id}, count(*), max(v) FROM u",
        "WITH u AS (UPDATE t SET {set} WHERE {where} RETURNING id) DELETE FROM log WHERE id IN (TABLE u)",
        "WITH u AS (UPDATE t SET {set} WHERE id = {ID} RETURNING k)
         UPDATE t SET v = {v} FROM u WHERE t.id = u.k AND t.id <> {ID}",
        "WITH u AS ({write_t} RETURNING id) SELECT count(*) FROM u",
        "WITH a AS ({note}), b AS ({note}) {write_t}",
    ],
)];
