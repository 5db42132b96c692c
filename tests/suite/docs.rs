//! The SQL of the README and of each page under `docs/` runs, and prints what the page says.
//!
//! A page's `sql` blocks run in order, in one `psql` session on an empty database. A `text` block
//! that directly follows one holds its output, without command tags. A block may raise an error
//! only if its output shows that. A block marked `sql no-run` is skipped.

use std::fs;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use upprov_tests::Db;
use upprov_tests::cases::check_each;

const END_OF_EXAMPLE: &str = "-- end of example --";

struct Block {
    language: String,
    line: usize,
    body: String,
    /// Whether only blank lines part it from the block before.
    adjoins: bool,
}

fn blocks(page: &str) -> Vec<Block> {
    let mut blocks = Vec::new();
    let mut lines = page.lines().zip(1..);
    let mut adjoins = false;
    while let Some((text, line)) = lines.next() {
        let Some(language) = text.trim().strip_prefix("```") else {
            adjoins &= text.trim().is_empty();
            continue;
        };
        let indent = &text[..text.len() - text.trim_start().len()];
        let body = (lines.by_ref())
            .take_while(|(text, _)| text.trim() != "```")
            .map(|(text, _)| text.strip_prefix(indent).unwrap_or(text).to_owned() + "\n")
            .collect();
        blocks.push(Block {
            language: language.into(),
            line,
            body,
            adjoins,
        });
        adjoins = true;
    }
    blocks
}

/// What a terminal would show, results and messages in their order.
fn run_in_psql(script: &str) -> String {
    let db = Db::bare("");
    let mut input = tempfile::tempfile().unwrap();
    input.write_all(script.as_bytes()).unwrap();
    input.rewind().unwrap();
    let mut screen = tempfile::tempfile().unwrap();
    let mut psql = db.command("psql");
    psql.args(["--no-psqlrc", "--quiet"])
        .env("PGCLIENTENCODING", "UTF8")
        .stdin(input);
    psql.stdout(screen.try_clone().unwrap())
        .stderr(screen.try_clone().unwrap());
    let status = psql.status().expect("psql starts");
    let mut output = String::new();
    screen.rewind().unwrap();
    screen.read_to_string(&mut output).unwrap();
    assert!(status.success(), "{output}");
    output
}

/// Editors drop the spaces that psql leaves at the ends of lines.
fn trimmed(output: &str) -> String {
    let lines: Vec<&str> = output.lines().map(str::trim_end).collect();
    lines.join("\n").trim_matches('\n').into()
}

fn check_page(path: &Path) {
    let blocks = blocks(&fs::read_to_string(path).unwrap());
    let examples: Vec<usize> = (0..blocks.len())
        .filter(|&i| blocks[i].language == "sql")
        .collect();
    let script: String = (examples.iter())
        .map(|&i| format!("{}\\echo '{END_OF_EXAMPLE}'\n", blocks[i].body))
        .collect();
    let output = run_in_psql(&script);
    let outputs: Vec<String> = output.split(END_OF_EXAMPLE).map(trimmed).collect();
    assert_eq!(outputs.len(), examples.len() + 1, "{output}");
    assert_eq!(
        outputs[examples.len()],
        "",
        "a statement lacks its semicolon"
    );
    for (&i, printed) in examples.iter().zip(&outputs) {
        let place = format!("{}:{}", path.display(), blocks[i].line);
        let is_right = match blocks.get(i + 1) {
            Some(next) if next.adjoins && next.language == "text" => {
                *printed == trimmed(&next.body)
            }
            _ => !printed.lines().any(|line| line.starts_with("ERROR:")),
        };
        assert!(is_right, "{place} printed:\n{printed}");
    }
}

#[test]
fn every_page_prints_what_it_says() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let entries = fs::read_dir(root.join("docs")).unwrap();
    let mut pages: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    pages.retain(|path| path.extension().is_some_and(|extension| extension == "md"));
    pages.push(root.join("README.md"));
    check_each(&pages, |page| check_page(page));
}
