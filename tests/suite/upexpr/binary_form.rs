//! `upexpr` as binary clients send and receive it.

use std::io::{Read, Write};
use upprov_tests::Db;

const SAMPLES: &str = r#"
    CREATE TABLE sent (e upexpr); CREATE TABLE received (e upexpr);
    INSERT INTO sent VALUES ('0'), ('@3.1'), ('(row#2 *M tx#7) @2.1'), ('"é "" x" +I p'),
      ('(a - p) +M (((a - p) + b + c) *M q)')"#;

/// The length of a binary `COPY`'s header, and of a row's field count.
const HEADER: usize = 19 + 2;

fn send(db: &Db, query: &str) -> Vec<u8> {
    let mut stream = Vec::new();
    let mut client = db.client();
    let copy = format!("COPY ({query}) TO STDOUT (FORMAT binary)");
    let mut reader = client.copy_out(&copy).unwrap();
    reader.read_to_end(&mut stream).unwrap();
    stream
}

/// Returns the SQLSTATE if the server refuses the stream.
fn receive(db: &Db, stream: &[u8]) -> Option<String> {
    let mut client = db.client();
    let copy = "COPY received FROM STDIN (FORMAT binary)";
    let mut writer = client.copy_in(copy).unwrap();
    writer.write_all(stream).unwrap();
    let error = writer.finish().err()?;
    Some(error.code().expect("the server is alive").code().into())
}

#[test]
fn values_read_back_equal() {
    let db = Db::new();
    db.run(SAMPLES);
    db.run("INSERT INTO sent SELECT ('a' || repeat(' - p', 1000))::upexpr");
    assert_eq!(receive(&db, &send(&db, "TABLE sent")), None);
    assert_eq!(db.rows("TABLE received"), db.rows("TABLE sent"));
    assert_eq!(
        db.value("SELECT count(*) FROM sent JOIN received USING (e)"),
        "6"
    );
}

#[test]
fn damaged_bytes_are_refused_or_make_a_sound_value() {
    let db = Db::new();
    db.run(SAMPLES);
    let stream = send(&db, "SELECT e FROM sent ORDER BY prov_size(e) DESC LIMIT 1");
    let (header, value) = (&stream[..HEADER], &stream[HEADER + 4..stream.len() - 2]);
    let refusal = |value: &[u8]| {
        let length = i32::try_from(value.len()).unwrap().to_be_bytes();
        receive(&db, &[header, &length, value, &[0xff, 0xff]].concat())
    };
    assert_eq!(refusal(value), None);
    for length in 0..value.len() {
        assert_eq!(
            refusal(&value[..length]).as_deref(),
            Some("22P03"),
            "{length} bytes"
        );
    }
    assert_eq!(refusal(&[value, &[0]].concat()).as_deref(), Some("22P03"));
    for position in 0..value.len() {
        for flipped in [0x01, 0x10, 0x80] {
            let mut damaged = value.to_vec();
            damaged[position] ^= flipped;
            // A damaged version number reads as a later release's.
            let code = refusal(&damaged);
            assert!(
                matches!(code.as_deref(), None | Some("22P03" | "0A000")),
                "{code:?}"
            );
        }
    }
    let unsound = "SELECT count(*) FROM received WHERE e::text::upexpr <> e";
    assert_eq!(db.value(unsound), "0");
}
